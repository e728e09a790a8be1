"""Changes to a recording that should leave its graph as it is, or nearly so."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from slgm_cvx.selection.stability import overlap
from validation.recovery.methods import graphical_lasso

_REORDERED, _TWO_THREADS = "columns reordered", "two threads"


def _other_units(series: Array) -> Array:
    rng, channels = np.random.default_rng(0), series.shape[1]
    scaled: Array = series * rng.choice([-1, 1], channels) * 10 ** rng.uniform(-3, 3, channels)
    return scaled


CHANGES: dict[str, Callable[[Array], Array]] = {
    _REORDERED: lambda series: series[:, _permutation(series)],
    "float32": lambda series: series.astype(np.float32).astype(float),
    "other units and signs": _other_units,
    _TWO_THREADS: lambda series: series,
    "last row dropped": lambda series: series[:-1],
}


@dataclass(frozen=True)
class Outcome:
    """How one change moved the results. `warned` is whether the first fit called them unstable."""

    overlap: float
    same_drivers: bool
    same_order: bool
    warned: bool
    lasso_overlap: float


def outcomes(series: Array) -> dict[str, Outcome]:
    """For each of the `CHANGES`, how the estimator and the graphical lasso respond."""
    first, lasso = _fits(series, threads=1)
    warned, found = any("not stable" in warning for warning in first.warnings_), {}
    for name, change in CHANGES.items():
        model, other = _fits(change(series), threads=2 if name == _TWO_THREADS else 1)
        channels = _permutation(series) if name == _REORDERED else np.arange(series.shape[1])
        pairs = np.ix_(channels, channels)
        found[name] = Outcome(
            overlap=overlap(first.adjacency_[pairs], model.adjacency_),
            same_drivers=model.n_latent_ == first.n_latent_,
            same_order=model.order_ == first.order_,
            warned=warned,
            lasso_overlap=np.nan
            if lasso is None or other is None
            else overlap(lasso[pairs], other),
        )
    return found


def summary(found: list[Outcome]) -> dict[str, Any]:
    overlaps = np.array([one.overlap for one in found])
    lasso = [one.lasso_overlap for one in found if not np.isnan(one.lasso_overlap)]
    return {
        "runs": len(found),
        "same drivers": sum(one.same_drivers for one in found),
        "same order": sum(one.same_order for one in found),
        "same edges": int((overlaps == 1).sum()),
        "mean overlap": float(overlaps.mean()),
        "least": float(overlaps.min()),
        "under 0.7": int((overlaps < 0.7).sum()),
        "of those unwarned": sum(one.overlap < 0.7 and not one.warned for one in found),
        "GraphicalLassoCV mean": float(np.mean(lasso or np.nan)),
        "GraphicalLassoCV least": float(min(lasso, default=np.nan)),
    }


def _permutation(series: Array) -> Array:
    return np.random.default_rng(0).permutation(series.shape[1])


def _fits(series: Array, threads: int) -> tuple[LatentGraphicalModel, Array | None]:
    """The estimator, and the graphical lasso's graph unless that fails."""
    with threadpool_limits(threads):
        model = LatentGraphicalModel(progress=False).fit(series)
        try:
            return model, graphical_lasso(series)[0]
        except FloatingPointError:  # it gives up on nearly singular recordings
            return model, None
