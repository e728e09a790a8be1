"""Simple feasible points: where solvers start, and what a run cut short falls back on."""

from collections.abc import Callable

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import (
    DualPoint,
    PrimalPoint,
    feasible_deviation,
    feasible_dual,
    feasible_primal,
)
from slgm_cvx.core.entropy import complete
from slgm_cvx.core.scaling import StandardForm

# If every pair has a greater penalty, collinear channels give no ray that is nearly free.
_TELLING_PENALTY = 1e-8


def independent_precision(form: StandardForm) -> Array:
    """The blocks of the inverse spectrum when each channel is its own AR process."""
    order = form.grid.order
    steps = np.arange(order + 1)
    toeplitz = diagonals(form.lags).T[:, np.abs(steps[:, None] - steps)]
    values, vectors = np.linalg.eigh(toeplitz)
    # Lags that no process has still need a positive definite start.
    values = np.maximum(values, 1e-7 * values[:, -1:])
    filters = np.einsum("cij,cj->ci", vectors, vectors[:, 0] / values)
    blocks = np.zeros_like(form.lags)
    for lag in steps:
        products = filters[:, lag:] * filters[:, : order + 1 - lag]
        diagonals(blocks)[lag] = products.sum(axis=1) / filters[:, 0]
    diagonals(blocks)[0] *= 1 + 1e-9
    return blocks


def collinear_point(form: StandardForm) -> PrimalPoint | None:
    """S = vvᵀ, if a combination v of channels has no variance. It may prove unboundedness."""
    if form.radii.min(initial=np.inf) > _TELLING_PENALTY:
        return None
    variances, combinations = np.linalg.eigh(form.lags[0])
    if variances[0] > 1e-9 * variances[-1]:
        return None
    combination = combinations[:, 0]
    combination[np.abs(combination) < 1e-9] = 0
    blocks = np.zeros_like(form.lags)
    blocks[0] = np.outer(combination, combination)
    return feasible_primal(form, blocks, 0 * blocks)


def shrinking_share(form: StandardForm) -> float:
    """The largest share of R's cross-covariances that the sparse penalty lets all pairs give up.

    One share for all keeps the lags a valid covariance sequence. Free pairs are not counted.
    """
    norms = form.pairs.dual_norms(form.pairs.gather(form.lags))
    limiting = (norms > form.radii) & (form.radii > 0)
    return float((form.radii[limiting] / norms[limiting]).min(initial=1))


def shrunken_deviation(form: StandardForm) -> Array:
    """The Z that shrinks R's cross-covariances as far as the sparse penalty allows."""
    rows = -shrinking_share(form) * form.pairs.gather(form.lags)
    return form.pairs.scatter(form.pairs.project(rows, form.radii))


def simple_dual(form: StandardForm, may_go_on: Callable[[], bool]) -> DualPoint | None:
    """A dual point found without a solver, by completing the shrunken lags."""
    deviation = shrunken_deviation(form)
    multiplier = form.grid.symbol(np.zeros_like(deviation))
    deviation, multiplier = feasible_deviation(form, deviation, multiplier)
    start = independent_precision(form)
    covariance = complete(form.grid, form.lags + deviation, start, lambda _: not may_go_on())
    return feasible_dual(form, covariance, multiplier, deviation)
