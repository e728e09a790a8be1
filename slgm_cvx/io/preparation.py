"""A fitted model's preparation as named arrays, and back. Every entry is checked as it is read."""

from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.band import Band
from slgm_cvx.estimation.preparation.corrections import Corrections
from slgm_cvx.estimation.preparation.covariates import Covariates
from slgm_cvx.estimation.preparation.history import History
from slgm_cvx.estimation.preparation.transform import Steps, Transform
from slgm_cvx.io.entries import Entries, damaged


def transform_arrays(transform: Transform, prefix: str = "") -> dict[str, Any]:
    steps = transform.steps
    arrays = {name: getattr(steps, name) for name in ("log", "difference", "detrend", "aligned")}
    arrays |= {"mean": transform.mean, "scale": transform.scale}
    if transform.history:
        arrays |= {f"history/{name}": value for name, value in vars(transform.history).items()}
    return {prefix + name: value for name, value in arrays.items()}


def restored_transform(entries: Entries, count: int, season: int) -> Transform:
    log, difference, detrend = (
        entries.flags(name, count) for name in ("log", "difference", "detrend")
    )
    aligned = "aligned" in entries and bool(entries.flags("aligned"))
    mean = entries.numbers("mean", count) if "mean" in entries else None
    scale = entries.numbers("scale", count, above=0)
    history = None
    if "history/lengths" in entries:
        lengths = entries.of_kind("history/lengths", "i", None)
        if (lengths < 1).any():
            raise damaged("history/lengths has a trial with no rows")
        history = History(
            entries.numbers("history/levels", len(lengths), season, count),
            entries.numbers("history/slopes", len(lengths), count),
            lengths,
            entries.of_kind("history/subjects", "U", len(lengths)),
            entries.of_kind("history/hashes", "u", int(lengths.sum())),
        )
    return Transform(Steps(log, difference, detrend, season, aligned), mean, scale, history)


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
    return {
        "band": np.array([corrections.band.low, corrections.band.high]),
        "reweighted": np.array(corrections.reweighted),
        "reference": corrections.reference,
    }


def restored_corrections(entries: Entries, channels: int) -> Corrections:
    low, high = entries.numbers("band", 2).tolist()
    if not 0 <= low < high <= 0.5:
        raise damaged(f"its band is from {low} to {high}")
    reference = entries.numbers("reference", channels, above=0) if "reference" in entries else None
    return Corrections(Band(low, high), bool(entries.flags("reweighted")), reference)
