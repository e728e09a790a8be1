"""Nearest valid autocovariances, and the least shift that makes them valid, by one small ADMM."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, from_eigenpairs, lifted
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.iteration import Anderson
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.workers import Workers

_MOST_ITERATIONS = 20_000
_CHECK_EVERY = 10
_MEMORY = 10
_ACCURACY = 1e-6
_SHIFT_STEP = 3


@dataclass(frozen=True, eq=False)
class Repair:
    """Repaired autocovariances, their distance from the given ones, and a lower bound on it."""

    lags: Array
    distance: float
    bound: float

    @property
    def is_nearest(self) -> bool:
        return self.distance - self.bound <= _ACCURACY * max(self.distance, 1e-3)


@dataclass(frozen=True)
class _Cone:
    """The blocks C for which `lift`(C) ⪰ 0. `adjoint`(`lift`(C)) is `repeats`·C."""

    lift: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    repeats: Array | float


def nearest_lags(lags: Array, period: int | None, margin: float) -> Repair:
    """The nearest autocovariances of a spectrum ⪰ `margin`·I, at `period` frequencies or at all."""
    shifted = lifted(lags, -margin)
    channels, count = lags.shape[1], len(lags)
    if period is None:
        repeats = np.arange(count, 0, -1.0)[:, None, None]
        cone = _Cone(block_toeplitz, lambda matrix: diagonal_sums(matrix, channels), repeats)
        target = shifted
    else:
        # Valid lags are the dual cone of the banded matrices ⪰ 0, so use Moreau's decomposition.
        grid = FrequencyGrid(count - 1, period)
        cone, target = _Cone(grid.symbol, grid.band, 1.0), -shifted
    rho = 1 / np.mean(cone.repeats)

    def step(pull: Array) -> Array:
        blocks: Array = (target + rho * pull) / (1 + rho * cone.repeats)
        return blocks

    for blocks, excess in _splitting(cone, step, target):
        inside = lifted(blocks, -min(np.linalg.eigvalsh(cone.lift(blocks)).min(), 0))
        normal = rho * cone.adjoint(excess)
        near, witness = (inside, normal) if period is None else (normal, inside)
        repair = Repair(lifted(near, margin), _norm(near - shifted), _bound(witness, shifted))
        if repair.is_nearest:
            break
    return repair


def least_shift(deviation: Array, period: int | None, accuracy: float) -> float:
    """The least b ≥ 0 for which Z = `deviation`, plus b·I at lag 0, are the lags of some V(θ) ⪰ 0.

    If `period` is None, b is minus the least eigenvalue of Z's block-Toeplitz matrix. On `period`
    frequencies it can be larger: the maximum of −⟨Z, L⟩ over banded L ⪰ 0 with tr L_0 = 1. The
    ADMM's L and its multiplier bound that from both sides, to the relative `accuracy`.
    """
    unit = max(0.0, -float(np.linalg.eigvalsh(block_toeplitz(deviation))[0]))
    if period is None or len(deviation) == 1 or not unit:
        return unit
    grid, channels = FrequencyGrid(len(deviation) - 1, period), deviation.shape[1]
    deviation, lower, upper = deviation / unit, 1.0, np.inf

    def step(pull: Array) -> Array:
        low_rank = pull - deviation / _SHIFT_STEP
        return lifted(low_rank, (1 - np.trace(low_rank[0])) / channels)

    for low_rank, excess in _splitting(_Cone(grid.symbol, grid.band, 1.0), step, 0 * deviation):
        lift = max(-np.linalg.eigvalsh(grid.symbol(low_rank)).min(), 0)
        lower = max(lower, -inner(deviation, low_rank) / (1 + channels * lift))
        # Correct the multiplier to have the lags Z. Minus its least eigenvalue bounds b from above.
        multiplier = _SHIFT_STEP * excess + grid.symbol(deviation - _SHIFT_STEP * grid.band(excess))
        upper = min(upper, -float(np.linalg.eigvalsh(multiplier).min()))
        if upper <= (1 + accuracy) * lower:
            return unit * upper
    raise FloatingPointError(
        f"the least rank penalty that gives L = 0 is only known to lie between {unit * lower:.3g} "
        f"and {unit * upper:.3g}"
    )


def _splitting(
    cone: _Cone, step: Callable[[Array], Array], start: Array
) -> Iterator[tuple[Array, Array]]:
    """The ADMM for minimising a convex function of the matrices at lags 0..n over the `cone`.

    `step` is the function's proximal step, given `cone.adjoint` of the Douglas–Rachford reflection.
    Every few iterations this yields the matrices, and the multiplier divided by the step size.
    """
    state = cone.lift(start)
    anderson = Anderson(_flat(state).size, _MEMORY, Workers(1))
    for iteration in range(_MOST_ITERATIONS):
        values, vectors = np.linalg.eigh(state)
        excess = from_eigenpairs(np.maximum(-values, 0), vectors)
        blocks = step(cone.adjoint(state + 2 * excess))
        if iteration % _CHECK_EVERY == 0:
            yield blocks, excess
        following, _ = anderson.advance(_flat(state), _flat(cone.lift(blocks) - state - excess))
        state = following.view(state.dtype).reshape(state.shape)


def _bound(witness: Array, lags: Array) -> float:
    """The distance to the half-space ⟨witness, ·⟩ ≥ 0, which contains all valid autocovariances."""
    return max(-inner(witness, lags), 0) / max(_norm(witness), 1e-300)


def _norm(blocks: Array) -> float:
    return float(np.sqrt(inner(blocks, blocks)))


def _flat(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices).view(float).ravel()
