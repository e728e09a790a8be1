"""An answer's arrays in standardised units, and every quantity that follows from them.

This restates the problem from its definition, by FFT and on full matrices, so that a mistake in
the solvers' algebra cannot also pass the checks.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, adjoint, real_array
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution


class Answer:
    """(S, L, Σ, V) for `problem`, rescaled to channels of unit variance."""

    def __init__(
        self,
        problem: Problem,
        sparse: ArrayLike,
        low_rank: ArrayLike,
        covariance_symbol: ArrayLike,
        multiplier_symbol: ArrayLike,
    ) -> None:
        self.problem = problem
        self.channels, self.period = problem.n_channels, problem.period
        variances = np.diag(problem.lags[0])
        units = np.outer(np.sqrt(variances), np.sqrt(variances))
        self._offset = float(np.log(variances).sum())
        self.lags = problem.lags / units
        self.pair_penalties = problem.sparse_penalty / units
        np.fill_diagonal(self.pair_penalties, 0)
        self.trace_penalties = problem.rank_penalty / variances
        self.has_low_rank = bool(np.isfinite(problem.rank_penalty))
        self.sparse = checked_blocks(sparse, "sparse", problem) * units
        self.low_rank = checked_blocks(low_rank, "low_rank", problem) * units
        covariance = _checked_symbol(covariance_symbol, "covariance_symbol", problem) / units
        multiplier = _checked_symbol(multiplier_symbol, "multiplier_symbol", problem) / units
        self.has_dual = bool(np.isfinite(covariance).all() and np.isfinite(multiplier).all())
        # Zeros stand in for a missing dual point: they are infeasible, and safe to compute with.
        self.covariance: Array = covariance if self.has_dual else np.zeros(covariance.shape)
        self.multiplier: Array = multiplier if self.has_dual else np.zeros(multiplier.shape)

    @classmethod
    def of(cls, solution: Solution, problem: Problem | None = None) -> "Answer":
        if not isinstance(solution, Solution):
            raise TypeError(f"expected a Solution, not {type(solution).__name__}")
        return cls(
            problem or solution.problem,
            solution.sparse,
            solution.low_rank,
            solution.covariance_symbol,
            solution.multiplier_symbol,
        )

    def symbol(self, blocks: Array) -> Array:
        column = np.zeros((self.period, self.channels, self.channels))
        column[: len(blocks)] = blocks
        column[0] = (blocks[0] + blocks[0].T) / 2
        for lag in range(1, len(blocks)):
            column[-lag] = blocks[lag].T
        return (
            np.fft.rfft(column, axis=0)
            if self.problem.order
            else column[[0] * len(self.covariance)]
        )

    def band(self, symbol: Array) -> Array:
        return np.fft.irfft(symbol, self.period, axis=0)[: len(self.lags)]

    def mean(self, values: Array) -> Array:
        """The mean over all N frequencies of real values, from those of the first N//2+1."""
        mean: Array = np.fft.irfft(values, self.period, axis=0)[0]
        return mean

    @cached_property
    def precision(self) -> Array:
        return self.symbol(self.sparse - self.low_rank)

    @cached_property
    def low_rank_symbol(self) -> Array:
        return self.symbol(self.low_rank)

    @cached_property
    def precision_levels(self) -> Array:
        return np.linalg.eigvalsh(self.precision)

    @cached_property
    def covariance_levels(self) -> Array:
        return np.linalg.eigvalsh(self.covariance)

    @cached_property
    def deviation(self) -> Array:
        """Z = band(Σ) − R."""
        deviation: Array = self.band(self.covariance) - self.lags
        return deviation

    @cached_property
    def sizes(self) -> Array:
        """Each pair's term of h(S), as a symmetric matrix with a zero diagonal."""
        entries = np.abs(self.sparse)
        entries[1:] *= 2
        sizes: Array = np.maximum(entries, entries.mT).max(axis=0)
        np.fill_diagonal(sizes, 0)
        return sizes

    @cached_property
    def pair_costs(self) -> Array:
        """Each pair's term of a·h(S), as a symmetric matrix. Forbidden pairs count as zero."""
        costs: Array = np.where(np.isinf(self.pair_penalties), 0, self.pair_penalties) * self.sizes
        return costs

    @cached_property
    def slacks(self) -> Array:
        """How far each pair of Z is inside its constraint, as a symmetric matrix."""
        used = np.abs(self.deviation).sum(axis=0)
        slacks: Array = self.pair_penalties - (used + used.T)
        np.fill_diagonal(slacks, 0)
        return slacks

    @cached_property
    def objective(self) -> float:
        """In the data's units; inf unless S−L is positive definite."""
        if self.precision_levels.min() <= 0:
            return np.inf
        fit = np.einsum("kpq,kqp->k", self.symbol(self.lags), self.precision).real
        value = (
            self.mean(fit - np.log(self.precision_levels).sum(axis=1)) + self.pair_costs.sum() / 2
        )
        if self.has_low_rank:
            value += self.trace_penalties @ np.diag(self.low_rank[0])
        return float(value) + self._offset

    @cached_property
    def dual_objective(self) -> float:
        """In the data's units; −inf unless Σ is positive definite."""
        if self.covariance_levels.min() <= 0:
            return -np.inf
        entropy = self.mean(np.log(self.covariance_levels).sum(axis=1))
        return float(entropy) + self.channels + self._offset

    def distance_to(self, precision: Array) -> float:
        """√(mean ‖X^{−1/2} (X' − X) X^{−1/2}‖²) from X = S−L to X' = `precision`."""
        if self.precision_levels.min() <= 0:
            return np.inf
        change = np.linalg.solve(self.precision, precision - self.precision)
        return float(np.sqrt(abs(self.mean(np.einsum("kpq,kqp->k", change, change).real))))


def checked_blocks(value: ArrayLike, name: str, problem: Problem) -> Array:
    blocks = real_array(value, name)
    if blocks.ndim == 2 and problem.order == 0:
        blocks = blocks[None]
    if blocks.shape != problem.lags.shape:
        raise ValueError(f"{name} must have shape {problem.lags.shape}, not {blocks.shape}")
    if not np.isfinite(blocks).all():
        index = np.argwhere(~np.isfinite(blocks))[0].tolist()
        raise ValueError(f"{name} must be finite, but {name}{index} is {blocks[tuple(index)]}")
    return blocks


def _checked_symbol(value: ArrayLike, name: str, problem: Problem) -> Array:
    symbol = np.asarray(value)
    shape = (problem.period // 2 + 1, problem.n_channels, problem.n_channels)
    if symbol.shape != shape or not np.issubdtype(symbol.dtype, np.number):
        raise ValueError(f"{name} must be numbers of shape {shape}, not {symbol.shape}")
    return symbol


def asymmetry(matrices: Array) -> float:
    """The largest entry of A − A*, relative to the largest of A, or to 1 if that is more."""
    return float(np.abs(matrices - adjoint(matrices)).max() / max(np.abs(matrices).max(), 1))
