"""The directions in which a solution's L lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from slgm_cvx.core.arrays import Array, adjoint, from_eigenpairs
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import across

# So small a share of V only puts in order the directions in which L is zero.
_TIE_BREAK = 0.01


@dataclass(frozen=True, eq=False)
class Directions:
    """At each frequency, the solutions of L d = share · S d with d*Sd = 1, strongest first.

    `sparse` is the symbol of S, `vectors` has the d as columns, and `shares` has one row for each
    frequency.
    """

    grid: FrequencyGrid
    sparse: Array
    vectors: Array
    shares: Array

    @property
    def ratios(self) -> Array:
        """Each direction's signal-to-noise ratio."""
        ratios: Array = self.shares / (1 - self.shares)
        return ratios

    def gains(self, length: int) -> Array:
        """The deviance that would be lost without each direction, if S stayed as it is."""
        gains: Array = length * self.grid.weights @ (self.ratios - np.log1p(self.ratios))
        return gains

    def weighted(self, weights: Array | float) -> Array:
        """The symbol Σ weight · dd*. It is S⁻¹ for weights of 1, and S⁻¹LS⁻¹ for the shares."""
        weights = np.broadcast_to(weights, self.shares.shape)
        return across(lambda vectors, some: from_eigenpairs(some, vectors), self.vectors, weights)


def directions_of(solution: Solution, period: int | None = None) -> Directions:
    """The directions at the solution's own frequencies, or at those of another `period`.

    Where L is zero, the direction with the least multiplier V is the nearest to a driver.
    """
    grid = FrequencyGrid(solution.problem.order, period or solution.problem.period)
    sparse, low_rank = grid.symbol(solution.sparse), grid.symbol(solution.low_rank)
    # V is known at the solution's own frequencies only.
    multiplier = np.zeros_like(sparse) if period else np.nan_to_num(solution.multiplier_symbol)
    vectors = across(_eigenvectors, sparse, low_rank, multiplier)
    shares = across(lambda d, part: np.vecdot(d.mT, (part @ d).mT).real, vectors, low_rank)
    return Directions(grid, sparse, vectors, shares.clip(0, 1 - 1e-9))


def _eigenvectors(sparse: Array, low_rank: Array, multiplier: Array) -> Array:
    roots = np.linalg.cholesky(sparse)
    invert: Any = get_lapack_funcs("trtri", (roots,))
    whitener = np.array([invert(root, lower=True)[0] for root in roots])
    ranking = _TIE_BREAK * adjoint(roots) @ multiplier @ roots
    ranking -= whitener @ low_rank @ adjoint(whitener)
    vectors: Array = adjoint(whitener) @ np.linalg.eigh(ranking)[1]
    return vectors
