"""An answer's arrays in standardised units, and every quantity that follows from them.

This restates the problem and its norms from their definitions, by FFT and on full matrices, so that
a mistake in the solvers' algebra cannot also pass the checks.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, adjoint, diagonals, real_array
from slgm_cvx.core.problem import Problem

# Each norm is an ℓp norm. This is 1/p, so that 1 − it belongs to the dual norm.
_RECIPROCAL_EXPONENTS = {"max": 0.0, "l2": 0.5, "l1": 1.0}
_EPSILON = float(np.finfo(float).eps)


class PairNorm:
    """The norm of v = (S_0[p,q], 2 S_j[p,q], 2 S_j[q,p]), and the dual norm of u.

    Here u = (2 Z_0[p,q], Z_j[p,q], Z_j[q,p]), so that u·v is the pair's share of ⟨Z, S⟩.
    """

    def __init__(self, problem: Problem) -> None:
        self._reciprocal = _RECIPROCAL_EXPONENTS[problem.sparse_norm]
        self._counts = np.r_[1.0, np.full(2 * problem.order, 2.0)]

    def sizes(self, sparse: Array) -> Array:
        """‖v‖ for each pair, as a symmetric matrix."""
        now, lagged = np.maximum(np.abs(sparse[0]), np.abs(sparse[0].T)), 2 * sparse[1:]
        return _norm(np.concatenate([now[None], lagged, lagged.mT]), self._reciprocal)

    def dual_sizes(self, deviation: Array) -> Array:
        """The dual norm of u for each pair, as a symmetric matrix."""
        now, lagged = np.abs(deviation[0]) + np.abs(deviation[0].T), deviation[1:]
        return _norm(np.concatenate([now[None], lagged, lagged.mT]), 1 - self._reciprocal)

    @property
    def largest_size(self) -> float:
        """The most that ‖v‖ can be if none of the pair's entries is above 1."""
        return float(_norm(self._counts, self._reciprocal))

    @property
    def largest_length(self) -> float:
        """The most that the Euclidean length of those entries can be if ‖v‖ is 1, by Hölder."""
        return float(_norm(1 / self._counts, max(0.5 - self._reciprocal, 0)))


def _norm(entries: Array, reciprocal: float) -> Array:
    norms: Array = np.linalg.norm(entries, 1 / reciprocal if reciprocal else np.inf, axis=0)
    return norms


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
        self.problem, self.norm = problem, PairNorm(problem)
        self.channels, self.period = problem.n_channels, problem.period
        variances = np.diag(problem.lags[0])
        self.units = units = np.outer(np.sqrt(variances), np.sqrt(variances))
        self._offset = float(np.log(variances).sum())
        self.lags = problem.lags / units
        self.pair_penalties = problem.sparse_penalty / units
        np.fill_diagonal(self.pair_penalties, 0)
        self.rank_weight = _rank_weight(problem) / units
        self.has_low_rank = bool(np.isfinite(self.rank_weight).all())
        self.sparse = checked_blocks(sparse, "sparse", problem) * units
        self.low_rank = checked_blocks(low_rank, "low_rank", problem) * units
        covariance = _checked_symbol(covariance_symbol, "covariance_symbol", problem) / units
        multiplier = _checked_symbol(multiplier_symbol, "multiplier_symbol", problem) / units
        self.has_dual = bool(np.isfinite(covariance).all() and np.isfinite(multiplier).all())
        # Zeros stand in for a missing dual point: they are infeasible, and safe to compute with.
        self.covariance: Array = covariance if self.has_dual else np.zeros(covariance.shape)
        self.multiplier: Array = multiplier if self.has_dual else np.zeros(multiplier.shape)

    def symbol(self, blocks: Array) -> Array:
        column = np.zeros((self.period, self.channels, self.channels))
        column[: len(blocks)] = blocks
        column[0] = (blocks[0] + blocks[0].T) / 2
        for lag in range(1, len(blocks)):
            column[-lag] = blocks[lag].T
        return (
            np.fft.rfft(column, axis=0)
            if self.problem.order
            else column[[0] * (self.period // 2 + 1)]
        )

    def lowest_points(self, blocks: Array) -> Array:
        """Values of the symbol that are all semidefinite only if the symbol is."""
        return self.symbol(blocks)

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
        """Z = band(Σ) − R, less any excess over its bounds that is as small as rounding error."""
        deviation: Array = self.fitted_lags() - self.lags
        used = self.norm.dual_sizes(deviation)
        kept = np.divide(
            self.pair_penalties, used, out=np.ones_like(used), where=used > self.pair_penalties
        )
        noise = 16 * _EPSILON * max(np.abs(diagonals(self.covariance)).max(), 1)
        deviation -= np.clip((1 - kept) * deviation, -noise, noise)
        return deviation

    def fitted_lags(self) -> Array:
        return self.band(self.covariance)

    @cached_property
    def band_error(self) -> Array:
        """W + Z − band(V)."""
        error: Array = self.rank_weight + self.deviation - self.band(self.multiplier)
        return error

    def multiplier_cones(self, units: Array) -> Array:
        """The matrices that must be semidefinite for V, once it is divided by `units`."""
        return self.multiplier / units

    def overlap(self, low_rank: Array) -> float:
        """The mean of |tr(VL)|, for these blocks of L."""
        return float(self.mean(np.abs(traces(self.multiplier, self.symbol(low_rank)))))

    @cached_property
    def rounding(self) -> float:
        """About how far rounding can move either objective. It grows with the condition number."""
        return self._rounding(self.covariance_levels)

    @cached_property
    def excusable(self) -> float:
        """The rounding that an optimum would have, at which Σ and S−L are equally conditioned."""
        return min(self.rounding, self._rounding(self.precision_levels))

    def _rounding(self, levels: Array) -> float:
        condition = inner(np.abs(self.lags), np.abs(self.sparse - self.low_rank))
        if levels.min() > 0:
            condition += float(self.mean(levels[:, -1] / levels[:, 0]))
        return 16 * _EPSILON * condition

    @cached_property
    def sizes(self) -> Array:
        """Each pair's term of h(S), as a symmetric matrix with a zero diagonal."""
        sizes = self.norm.sizes(self.sparse)
        np.fill_diagonal(sizes, 0)
        return sizes

    @cached_property
    def pair_costs(self) -> Array:
        """Each pair's term of a·h(S), as a symmetric matrix. Forbidden pairs count as zero."""
        return np.where(np.isinf(self.pair_penalties), 0, self.pair_penalties) * self.sizes

    @cached_property
    def slacks(self) -> Array:
        """How far each pair of Z is inside its constraint, as a symmetric matrix."""
        slacks: Array = self.pair_penalties - self.norm.dual_sizes(self.deviation)
        np.fill_diagonal(slacks, 0)
        return slacks

    @cached_property
    def objective(self) -> float:
        """In the data's units; inf unless S−L is positive definite."""
        if self.precision_levels.min() <= 0:
            return np.inf
        return float(
            self.linear_cost - self.mean(np.log(self.precision_levels).sum(axis=1)) + self._offset
        )

    @cached_property
    def penalties(self) -> float:
        """a·h(S) + ⟨W, L⟩."""
        drivers = inner(self.rank_weight, self.low_rank) if self.has_low_rank else 0
        return float(self.pair_costs.sum() / 2 + drivers)

    @cached_property
    def linear_cost(self) -> float:
        """The objective without its log det."""
        return float(self.mean(traces(self.symbol(self.lags), self.precision))) + self.penalties

    @cached_property
    def dual_objective(self) -> float:
        """In the data's units; −inf unless Σ is positive definite."""
        if self.covariance_levels.min() <= 0:
            return -np.inf
        entropy = self.mean(np.log(self.covariance_levels).sum(axis=1))
        return float(entropy) + self.channels + self._offset

    @cached_property
    def gap(self) -> float:
        """The difference of the objectives.

        If S−L is ill-conditioned it is summed from its parts, which rounding moves far less.
        """
        plain = self.objective - self.dual_objective
        if np.isinf(plain) or self.rounding < 1e-12 * self.channels:
            return plain
        levels, axes = np.linalg.eigh(self.precision)
        root = axes * np.sqrt(np.abs(levels))[:, None, :]
        ratios = np.linalg.eigvalsh(adjoint(root) @ self.covariance @ root)
        if ratios.min() <= 0:
            return plain
        mismatch = float(self.mean((ratios - 1 - np.log(ratios)).sum(axis=1)))
        return mismatch + self.penalties - inner(self.deviation, self.sparse - self.low_rank)

    def distance_to(self, precision: Array) -> float:
        """√(mean ‖X^{−1/2} (X' − X) X^{−1/2}‖²) from X = S−L to X' = `precision`."""
        if self.precision_levels.min() <= 0:
            return np.inf
        change = np.linalg.solve(self.precision, precision - self.precision)
        return float(np.sqrt(abs(self.mean(traces(change, change)))))


def _rank_weight(problem: Problem) -> Array:
    """The blocks of W, from a number, a diagonal, the first block, or all of them."""
    weight = np.asarray(problem.rank_penalty)
    if weight.ndim < 2:
        weight = np.diag(np.broadcast_to(weight, problem.n_channels))
    if weight.ndim == 2:
        weight = np.pad(weight[None], ((0, problem.order), (0, 0), (0, 0)))
    return weight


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


def traces(first: Array, second: Array) -> Array:
    """tr(AB) at each frequency."""
    products: Array = np.einsum("kpq,kqp->k", first, second).real
    return products


def inner(first: Array, second: Array) -> float:
    """⟨A, B⟩ for blocks, in which the lags j ≥ 1 count twice."""
    return float(2 * (first * second).sum() - (first[0] * second[0]).sum())


def asymmetry(matrices: Array) -> float:
    """The largest entry of A − A*, relative to the largest of A, or to 1 if that is more."""
    return float(np.abs(matrices - adjoint(matrices)).max() / max(np.abs(matrices).max(), 1))
