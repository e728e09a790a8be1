"""The nearest lags that have a positive definite completion, by projection onto a cone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, from_eigenpairs, lifted
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.shared.anderson import Anderson

_MOST_ITERATIONS = 20_000
_CHECK_EVERY = 10
_MEMORY = 10
_ACCURACY = 1e-6


@dataclass(frozen=True, eq=False)
class Repair:
    """`distance` is in the norm of ⟨·, ·⟩. No lags with the margin are nearer than `bound`."""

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
    """Those of a spectrum that is at least `margin`·I: at `period` frequencies, or at all."""
    shifted = lifted(lags, -margin)
    channels, count = lags.shape[1], len(lags)
    if period is None:
        repeats = np.arange(count, 0, -1.0)[:, None, None]
        cone = _Cone(block_toeplitz, lambda matrix: diagonal_sums(matrix, channels), repeats)
        target = shifted
    else:
        # The bands of semidefinite symbols are the dual cone of the semidefinite banded symbols.
        grid = FrequencyGrid(count - 1, period)
        cone, target = _Cone(grid.symbol, grid.band, 1.0), -shifted
    state, rho = cone.lift(target), 1 / np.mean(cone.repeats)
    anderson = Anderson(_flat(state).size, _MEMORY, Workers(1))
    for iteration in range(_MOST_ITERATIONS):
        values, vectors = np.linalg.eigh(state)
        excess = from_eigenpairs(np.maximum(-values, 0), vectors)
        blocks = (target + rho * cone.adjoint(state + 2 * excess)) / (1 + rho * cone.repeats)
        if iteration % _CHECK_EVERY == 0:
            inside = lifted(blocks, -min(np.linalg.eigvalsh(cone.lift(blocks)).min(), 0))
            normal = rho * cone.adjoint(excess)
            near, witness = (inside, normal) if period is None else (normal, inside)
            repair = Repair(lifted(near, margin), _norm(near - shifted), _bound(witness, shifted))
            if repair.is_nearest:
                break
        following, _ = anderson.advance(_flat(state), _flat(cone.lift(blocks) - state - excess))
        state = following.view(state.dtype).reshape(state.shape)
    return repair


def _bound(witness: Array, lags: Array) -> float:
    """The distance to the half-space ⟨witness, ·⟩ ≥ 0, which holds all completable lags."""
    return max(-inner(witness, lags), 0) / max(_norm(witness), 1e-300)


def _norm(blocks: Array) -> float:
    return float(np.sqrt(inner(blocks, blocks)))


def _flat(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices).view(float).ravel()
