"""Answers to the exact AR problem, and the choice between them and those for a period."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.checks.answer import Answer, inner
from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution

# The integral over frequencies is a mean over a grid, of at most this many matrix entries.
_MOST_ENTRIES = 2**23
_POINTS_PER_LAG = 32


class ExactAnswer(Answer):
    """(S, L) and the lags R + Z, on a grid of `period` frequencies.

    Σ is the spectrum of the AR process with those lags. V is known only by its band W + Z, which
    some V ⪰ 0 has if and only if its block-Toeplitz matrix is semidefinite.
    """

    def __init__(
        self, problem: Problem, sparse: ArrayLike, low_rank: ArrayLike, fitted: Array, period: int
    ) -> None:
        missing = np.full((period // 2 + 1, *problem.lags.shape[1:]), np.nan)
        super().__init__(replace(problem, period=period), sparse, low_rank, missing, missing)
        deviations = np.sqrt(np.diag(problem.lags[0]))
        self.has_dual = bool(np.isfinite(fitted).all())
        self._fitted: Array = np.nan_to_num(fitted) / np.outer(deviations, deviations)
        self.covariance = _spectrum(self._fitted, period)
        if self.has_low_rank:
            self._multiplier_band = self.rank_weight + self.deviation
            self.multiplier = self.symbol(self._multiplier_band)

    def lowest_points(self, blocks: Array) -> Array:
        """Those on the grid, and one in each interval on which no eigenvalue changes its sign."""
        if not blocks[1:].any():
            return self.symbol(blocks)
        crossings = np.unique(np.r_[0, _singular_angles(blocks), np.pi])
        phases = np.exp(-1j * np.outer((crossings[1:] + crossings[:-1]) / 2, range(len(blocks))))
        phases[:, 0] /= 2
        half = np.tensordot(phases, blocks, 1)
        return np.concatenate([self.symbol(blocks), half + adjoint(half)])

    def fitted_lags(self) -> Array:
        return self._fitted

    def multiplier_cones(self, units: Array) -> Array:
        return _toeplitz(self._multiplier_band / units)[None]

    def overlap(self, low_rank: Array) -> float:
        return abs(inner(self._multiplier_band, low_rank)) if self.has_low_rank else 0


def answer_of(
    solution: Solution, problem: Problem | None = None, period: int | None = None
) -> Answer:
    """The solution's arrays as an answer to `problem`, by default its own.

    `period` is the grid for an exact problem. By default it is refined until the integrals settle.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"expected a Solution, not {type(solution).__name__}")
    problem, blocks = problem or solution.problem, (solution.sparse, solution.low_rank)
    if not (problem.exact or solution.problem.exact):
        return Answer(problem, *blocks, solution.covariance_symbol, solution.multiplier_symbol)
    if problem.exact:
        return _exact_answer(problem, *blocks, solution.problem.lags + solution.deviation, period)
    # The exact problem's dual point bounds no other problem.
    missing = np.full((problem.period // 2 + 1, *problem.lags.shape[1:]), np.nan)
    return Answer(problem, *blocks, missing, missing)


def answer_from(problem: Problem, *arrays: ArrayLike) -> Answer:
    """From S, L, Σ and V. For the exact problem, only the band of Σ counts, and V follows."""
    answer = Answer(problem, *arrays)
    if not problem.exact:
        return answer
    fitted = np.fft.irfft(np.asarray(arrays[2]), problem.period, axis=0)[: problem.order + 1]
    return _exact_answer(problem, arrays[0], arrays[1], fitted, None)


def _exact_answer(
    problem: Problem, sparse: ArrayLike, low_rank: ArrayLike, fitted: Array, period: int | None
) -> ExactAnswer:
    first = _POINTS_PER_LAG * problem.order or 1
    answer = ExactAnswer(problem, sparse, low_rank, fitted, period or first)
    while not period and 1 < answer.period <= _MOST_ENTRIES // max(problem.n_channels**2, 256):
        finer = ExactAnswer(problem, sparse, low_rank, fitted, 2 * answer.period)
        before, after = ([one.objective, one.dual_objective] for one in (answer, finer))
        if np.allclose(before, after, rtol=0, atol=1e-11 + answer.rounding):
            break
        answer = finer
    return answer


def _singular_angles(blocks: Array) -> Array:
    """The angles in [0, π] at which the symbol, raised by a trace of I, may be singular.

    They are those of the eigenvalues of its companion pencil that lie near the unit circle.
    """
    from scipy.linalg import eigvals  # slow to load, and needed only here

    blocks, channels = blocks / np.abs(blocks).max(), blocks.shape[1]
    # Without this, the determinant of a symbol of low rank would vanish everywhere.
    middle = (blocks[0] + blocks[0].T) / 2 + 1e-12 * np.eye(channels)
    powers = np.concatenate([blocks[:0:-1], middle[None], blocks[1:].mT])
    leading, others = powers[0], list(powers[1:])
    size = channels * len(others)
    companion, weights = np.eye(size, k=-channels), np.eye(size)
    companion[:channels], weights[:channels, :channels] = -np.hstack(others), leading
    above, below = eigvals(companion, weights, homogeneous_eigvals=True)
    near = np.abs(np.abs(above) - np.abs(below)) < 0.1 * np.abs(below)
    angles: Array = np.abs(np.angle(above[near] * below[near].conj()))
    return angles


def _toeplitz(blocks: Array) -> Array:
    """The covariance of (y(t), y(t−1), ..., y(t−n)), if the blocks are its lags."""
    steps = range(len(blocks))
    return np.block([[blocks[j - i] if j >= i else blocks[i - j].T for j in steps] for i in steps])


def _spectrum(lags: Array, period: int) -> Array:
    """That of the AR process with these lags, from Yule and Walker's equations; zero if none."""
    count, channels = lags.shape[:2]
    try:
        root = np.linalg.cholesky(_toeplitz(lags)[::-1, ::-1])
    except np.linalg.LinAlgError:
        return np.zeros((period // 2 + 1, channels, channels))
    # The last rows of the inverse factor give the present's standardised innovation.
    rows = np.linalg.solve(root.T, np.eye(len(root))[:, -channels:]).T
    taps = rows[:, ::-1].reshape(channels, count, channels).swapaxes(0, 1)
    response = np.linalg.inv(np.fft.rfft(taps, period, axis=0))
    spectrum: Array = response @ adjoint(response)
    return spectrum
