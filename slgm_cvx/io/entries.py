"""Checked access to a saved model's arrays, and its preprocessing to and from such arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, frozen
from slgm_cvx.recording.band import Band
from slgm_cvx.recording.corrections import Corrections, Reference
from slgm_cvx.recording.diagnostics import Overview
from slgm_cvx.recording.mean import Baseline, History, Terms
from slgm_cvx.recording.scaling import SCORES, Scaling
from slgm_cvx.recording.transform import Covariates, Transform


def damaged(finding: str) -> ValueError:
    return ValueError(f"the model is damaged: {finding}")


class Entries:
    """Named arrays, checked when read. In a shape, None is any length but 0, and ... any at all."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = arrays

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def under(self, prefix: str) -> "Entries":
        chosen = [name for name in self.arrays if name.startswith(prefix)]
        return Entries({name.removeprefix(prefix): self.arrays[name] for name in chosen})

    def of_kind(self, name: str, kinds: str, *shape: object) -> Array:
        """The array `name`, which must have this `shape`, and a `dtype.kind` among `kinds`."""
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            size is ... or (found > 0 if size is None else found == size)
            for size, found in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise damaged(f"{name} is {array.dtype} of shape {array.shape}")
        return frozen(array)

    def flags(self, name: str, *shape: object) -> Array:
        return self.of_kind(name, "b", *shape)

    def count(self, name: str) -> int:
        self._require(name, self.of_kind(name, "i") >= 0)
        return int(self.arrays[name])

    def numbers(
        self, name: str, *shape: object, above: float = -np.inf, may_lack: bool = False
    ) -> Array:
        """Finite floats greater than `above`. With `may_lack`, NaN is allowed too."""
        array = self.of_kind(name, "f", *shape)
        self._require(name, (array > above) & (array < np.inf) | (np.isnan(array) & may_lack))
        return array

    def shares(self, name: str, *shape: object, may_lack: bool = False) -> Array:
        """Numbers from 0 to 1."""
        array = self.numbers(name, *shape, may_lack=may_lack)
        self._require(name, ~((array < 0) | (array > 1)))
        return array

    def covariance(self, name: str, channels: int) -> Array:
        """A symmetric matrix that is positive semidefinite, up to rounding."""
        matrix = self.numbers(name, channels, channels)
        slack = 1e-9 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise damaged(f"{name} is no covariance")
        return matrix

    def _require(self, name: str, valid: Array) -> None:
        if not valid.all():
            raise damaged(f"{name} has the value {self.arrays[name][~valid].flat[0]}")


def _prefixed(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in arrays.items()}


def baseline_arrays(baseline: Baseline | None, prefix: str) -> dict[str, Any]:
    if baseline is None:
        return {}
    return _prefixed(
        prefix, vars(baseline) | {"gain": np.ones(len(baseline.slope)) * baseline.gain}
    )


def restored_baseline(entries: Entries, season: int | None, count: int) -> Baseline:
    frequencies = entries.numbers("frequencies", ...)
    return Baseline(
        entries.numbers("levels", season, count),
        entries.numbers("slope", count),
        frequencies,
        entries.numbers("waves", 2 * len(frequencies), count),
        entries.numbers("drift", ..., count),
        entries.count("length"),
        entries.count("start"),
        entries.numbers("gain", count, above=0),
    )


def transform_arrays(transform: Transform, prefix: str = "") -> dict[str, Any]:
    """Of the subjects' baselines (fitted means), only the last one and their average are saved."""
    arrays = {"scale": transform.scale, "response": transform.response}
    arrays |= _prefixed("scaling/", vars(transform.scaling))
    arrays |= _prefixed("terms/", vars(transform.terms))
    if history := transform.history:
        arrays |= baseline_arrays(history.last, "last/") | baseline_arrays(
            history.typical, "typical/"
        )
        arrays |= {} if history.spread is None else {"spread": history.spread}
        arrays["gain_spread"] = np.array(history.gain_spread)
    return _prefixed(prefix, arrays)


def restored_transform(entries: Entries, count: int, season: int) -> Transform:
    scaling, terms = entries.under("scaling/"), entries.under("terms/")
    log = scaling.of_kind("log", "i", count)
    history = None
    if "last/levels" in entries:
        last = restored_baseline(entries.under("last/"), season, count)
        history = History(last)
    if history and "spread" in entries:
        typical = restored_baseline(entries.under("typical/"), season, count)
        history = History(
            last,
            typical,
            entries.numbers("spread", count, above=-1e-300),
            float(entries.numbers("gain_spread", above=-1e-300)),
        )
    if history and "subjects" in entries:
        for number, name in enumerate(entries.of_kind("subjects", "U", ...).tolist()):
            own = entries.under(f"subjects/{number}/")
            history.named[name] = restored_baseline(own, season, count)
    return Transform(
        _restored_scaling(scaling, np.sign(log)),
        Terms(
            terms.flags("trend", count),
            season,
            terms.numbers("frequencies", ...),
            float(terms.shares("drift")),
            bool(terms.flags("response")),
            bool(terms.flags("scales")),
        ),
        entries.numbers("response", ..., count),
        entries.numbers("scale", count, above=0),
        history,
    )


def _restored_scaling(entries: Entries, log: Array) -> Scaling:
    scored = entries.flags("scored", len(log))
    return Scaling(
        log,
        entries.flags("difference", len(log)),
        scored,
        bool(entries.flags("aligned")),
        bool(entries.flags("shares")),
        entries.numbers("knots", len(SCORES), scored.sum()) if scored.any() else None,
        float(entries.numbers("total", above=0)),
        float(entries.numbers("least_share", above=-1e-300)),
    )


def covariate_arrays(covariates: Covariates | None) -> dict[str, Any]:
    if covariates is None:
        return {}
    arrays = transform_arrays(covariates.transform, "covariates/")
    return arrays | {"covariates/coefficients": covariates.coefficients}


def restored_covariates(
    entries: Entries, names: list[Any], channels: int, season: int
) -> Covariates | None:
    if not names:
        return None
    own = entries.under("covariates/")
    coefficients = own.numbers("coefficients", None, len(names), channels)
    return Covariates(names, restored_transform(own, len(names), season), coefficients)


def correction_arrays(corrections: Corrections) -> dict[str, Array | None]:
    reference = corrections.reference
    return {
        "band": np.array([corrections.band.low, corrections.band.high]),
        "reweighted": np.array(corrections.reweighted),
        "off_band": corrections.off_band,
        "reference": reference.signals if reference else None,
        "reference_nulls": reference.nulls if reference else None,
    }


def restored_corrections(entries: Entries, channels: int) -> Corrections:
    low, high = entries.numbers("band", 2).tolist()
    if not 0 <= low < high <= 0.5:
        raise damaged(f"its band is from {low} to {high}")
    reference = None
    if "reference_nulls" in entries:
        signals = entries.numbers("reference", channels, None)
        reference = Reference(signals, entries.numbers("reference_nulls", *signals.shape))
        if np.linalg.matrix_rank(reference.nulls.T @ signals) < signals.shape[1]:
            raise damaged("reference_nulls does not cancel its reference")
    band = Band(low, high)
    off_band = entries.covariance("off_band", channels) if band.share < 1 else None
    return Corrections(band, bool(entries.flags("reweighted")), reference, off_band)


def restored_overview(entries: Entries, channels: int) -> Overview | None:
    if "ranges" not in entries:
        return None
    ranges = entries.of_kind("ranges", "u", 2, None, channels)
    starts, splits = (entries.of_kind(name, "i", ...) for name in ("starts", "splits"))
    return Overview(ranges, entries.flags("masked", *ranges.shape[1:]), starts, splits)
