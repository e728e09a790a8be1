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
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.scaling import StandardForm

_NEWTON_STEPS = 40
_CONJUGATE_GRADIENT_STEPS = 25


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
    variances, combinations = np.linalg.eigh(form.lags[0])
    if variances[0] > 1e-9 * variances[-1]:
        return None
    combination = combinations[:, 0]
    combination[np.abs(combination) < 1e-9] = 0
    blocks = np.zeros_like(form.lags)
    blocks[0] = np.outer(combination, combination)
    return feasible_primal(form, blocks, 0 * blocks)


def shrunken_deviation(form: StandardForm) -> Array:
    """The Z that shrinks R's cross-covariances as far as the sparse penalty allows."""
    rows = form.pairs.gather(form.lags)
    norms = form.pairs.dual_norms(rows)
    beyond = norms > form.radii
    # One share for all pairs keeps the lags a valid covariance sequence; free pairs cannot move.
    shares = form.radii[beyond] / norms[beyond]
    share = shares[shares > 0].min(initial=1)
    return form.pairs.scatter(form.pairs.project(-share * rows, form.radii))


def simple_dual(form: StandardForm, may_go_on: Callable[[], bool]) -> DualPoint | None:
    """A dual point found without a solver, by completing the shrunken lags."""
    deviation = shrunken_deviation(form)
    multiplier = form.grid.symbol(np.zeros_like(deviation))
    deviation, multiplier = feasible_deviation(form, deviation, multiplier)
    covariance = complete(form.grid, form.lags + deviation, independent_precision(form), may_go_on)
    return feasible_dual(form, covariance, multiplier, deviation)


def complete(
    grid: FrequencyGrid, lags: Array, precision: Array, may_go_on: Callable[[], bool]
) -> Array:
    """A symbol whose band is near `lags`, and which is positive definite if one was found.

    Takes damped Newton steps on −mean logdet X + ⟨lags, X⟩ from the blocks X = `precision`.
    After a full step D, Σ − ΣDΣ has the wanted band, where Σ = X⁻¹.
    """
    value = inner(lags, precision) - grid.mean_logdet(grid.symbol(precision))
    for _ in range(_NEWTON_STEPS):
        symbol = grid.symbol(precision)
        covariance = np.linalg.inv(symbol)
        residual = grid.band(covariance) - lags
        direction = _newton_direction(grid, symbol, covariance, residual)
        decrement = inner(residual, direction)
        if decrement < 1e-8 or inner(lags, precision) <= 0 or not may_go_on():
            break
        for step in 0.5 ** np.arange(30):
            trial = precision + step * direction
            trial_value = inner(lags, trial) - grid.mean_logdet(grid.symbol(trial))
            if trial_value <= value - 0.1 * step * decrement:
                precision, value = trial, trial_value
                break
        else:
            break
    completion: Array = covariance - covariance @ grid.symbol(direction) @ covariance
    return completion


def _newton_direction(
    grid: FrequencyGrid, precision: Array, covariance: Array, residual: Array
) -> Array:
    """Solve band(ΣDΣ) = residual by conjugate gradients, preconditioned by band(X·X)."""
    direction = np.zeros_like(residual)
    search = grid.band(precision @ grid.symbol(residual) @ precision)
    size = initial = inner(residual, search)
    for _ in range(_CONJUGATE_GRADIENT_STEPS):
        image = grid.band(covariance @ grid.symbol(search) @ covariance)
        curvature = inner(search, image)
        if size <= 1e-3 * initial or curvature <= 0:
            break
        direction += size / curvature * search
        residual = residual - size / curvature * image
        scaled = grid.band(precision @ grid.symbol(residual) @ precision)
        previous, size = size, inner(residual, scaled)
        search = scaled + size / previous * search
    return direction
