"""The directions of the hidden drivers: the generalised eigenvectors of L(θ) against S(θ).

The inverse spectrum of the m channels is S − L, with S sparse and L of low rank. V is the Lagrange
multiplier of L ⪰ 0, and G is a factor with L = GG*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import LinearOperator, eigs

from slgm_cvx.core.arrays import Array, adjoint, from_eigenpairs
from slgm_cvx.core.circulant import FrequencyGrid, combine, factor_blocks
from slgm_cvx.core.precision import Precision, precision_of
from slgm_cvx.core.solution import Estimate, Solution
from slgm_cvx.core.workers import across

# The weight of V in the eigenproblem. It is small, since V should only order the null space of L.
_TIE_BREAK = 0.01
# Up to this many channels, a full eigendecomposition is as quick as a partial one.
_MOST_DENSE = 64
# A generalised eigenvalue below this may be rounding error.
_LEAST_SHARE = 1e-8


@dataclass(frozen=True, eq=False)
class Directions:
    """At each frequency, the solutions of L d = share · S d with d*Sd = 1, strongest first.

    `sparse` is S, `vectors` has the d as columns, and `shares` has the eigenvalues, in [0, 1), with
    one row for each frequency. Directions whose share is 0 may be left out.
    """

    grid: FrequencyGrid
    sparse: Precision
    vectors: Array
    shares: Array

    @property
    def ratios(self) -> Array:
        """Each direction's signal-to-noise ratio."""
        ratios: Array = self.shares / (1 - self.shares)
        return ratios

    @property
    def _left_out(self) -> int:
        return int(self.vectors.shape[1] - self.vectors.shape[2])

    def gains(self, length: int) -> Array:
        """For each of the m directions, the rise in deviance on removing it from L, S fixed."""
        gains = length * self.grid.weights @ (self.ratios - np.log1p(self.ratios))
        return np.pad(gains, (0, self._left_out))

    def weighted(self, weights: Array, rest: float) -> Array:
        """Lags 0..n of the sum of weight · dd*. Directions not in `vectors` get weight `rest`."""
        if not self._left_out:
            return self.grid.band(across(lambda d, w: from_eigenpairs(w, d), self.vectors, weights))
        # With weights of 1, the sum is S⁻¹.
        own = self.grid.band_of_product(self.vectors * (weights - rest)[:, None], self.vectors)
        return own + rest * self.grid.band(self.sparse.covariance)

    def largest_ratio_beyond(self, count: int, residuals: Array) -> float:
        """The largest signal-to-noise ratio of `residuals` outside the first `count` directions.

        `residuals` are the sample autocovariances minus the fitted ones.
        """
        if not self._left_out:
            others = self.sparse.times(self.vectors[:, :, count:])
            ratios = np.linalg.eigvalsh(adjoint(others) @ self.grid.symbol(residuals) @ others)
            return float(ratios.max(initial=0))
        loadings, shape = self.sparse.times(self.vectors[:, :, :count]), self.vectors.shape[:2]
        single = residuals.astype(np.float32)

        def product(vector: Array) -> Array:
            columns = vector.reshape(*shape, 1)
            columns = self.sparse.times(columns) - loadings @ (adjoint(loadings) @ columns)
            return self.grid.symbol_times(single, columns).ravel()

        size = shape[0] * shape[1]
        operator = LinearOperator((size, size), matvec=product, dtype=self.grid.phases.dtype)
        found = eigs(operator, 1, which="LR", v0=np.ones(size), tol=1e-5, return_eigenvectors=False)
        return max(float(found[0].real), 0)


def directions_of(
    solution: Solution | Estimate, count: int = 0, period: int | None = None
) -> Directions:
    """At least `count` directions at each frequency 2πk/N, where N is `period` or the problem's.

    In the null space of L, those with the least V come first, as they are nearest to entering L.
    """
    problem = solution.problem
    grid = FrequencyGrid(problem.order, period or problem.period)
    sparse = precision_of(grid.phases, solution.sparse)
    if solution.factor is not None and problem.n_channels > max(
        _MOST_DENSE, solution.factor.shape[2]
    ):
        # Each direction with a non-zero eigenvalue is S⁻¹G times an eigenvector of G*S⁻¹G.
        spread = sparse.solved(response := combine(grid.phases, solution.factor))
        shares, axes = (one[..., ::-1] for one in np.linalg.eigh(adjoint(response) @ spread))
        if (shares > _LEAST_SHARE).sum(axis=1).min() >= count:
            vectors = spread @ axes / np.sqrt(shares.clip(min=_LEAST_SHARE))[:, None]
            return Directions(grid, sparse, vectors, shares.clip(0, 1 - 1e-9))
    if isinstance(solution, Estimate):
        low_rank = grid.symbol(factor_blocks(solution.factor))
        multiplier = grid.symbol(solution.deviation)
    else:
        low_rank = grid.symbol(solution.low_rank)
        # V is known at the solution's own frequencies only.
        multiplier = 0 * low_rank if period else np.nan_to_num(solution.multiplier_symbol)
    vectors = across(_eigenvectors, sparse.symbol, low_rank, multiplier)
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
