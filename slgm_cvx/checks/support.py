"""What a gap proves about distance, support and rank. docs/verify.md derives it."""

import numpy as np

from slgm_cvx.checks.answer import Answer
from slgm_cvx.core.arrays import Array, diagonals

# Objectives are only known to about this, per channel.
_ROUNDING = 1e-13


def _worst_change(answer: Answer, gap: float) -> float:
    """s: at every frequency, Σ* is within a factor 1 − s of Σ, and likewise for S−L."""
    period = answer.period if answer.problem.order else 1
    return float(np.sqrt(2 * period * (abs(gap) + _ROUNDING * answer.channels)))


def distance_bound(answer: Answer, gap: float) -> float:
    """δ: a point within `gap` of the optimal value is within δ of the optimum, in its own norm."""
    worst = _worst_change(answer, gap)
    period = answer.period if answer.problem.order else 1
    return worst / float(np.sqrt(period)) / (1 - worst) if worst < 1 else np.inf


def mutual_distance_bound(answer: Answer, gap: float) -> float:
    """How far apart two primal points can be when each is within `gap` of the optimal value."""
    worst = _worst_change(answer, gap)
    return 2 * distance_bound(answer, gap) / (1 - worst) ** 2 if worst < 1 else np.inf


def proven_absent(answer: Answer, gap: float) -> Array:
    """The pairs that are zero in every optimal S, given a dual point within `gap` of optimal."""
    forbidden: Array = np.isinf(answer.pair_penalties)
    distance = distance_bound(answer, gap)
    if np.isinf(distance):
        return forbidden
    reach = answer.norm.largest_length * np.sqrt(2 * _pair_power(answer.covariance).max(axis=0))
    absent: Array = forbidden | (answer.slacks > distance * reach)
    return absent


def size_error(answer: Answer, gap: float) -> Array:
    """How far each pair's size can be from optimal, for a primal point within `gap`.

    That is a bound for S−L. What L could take over from S is only estimated.
    """
    distance = distance_bound(answer, gap)
    if np.isinf(distance):
        return np.full_like(answer.sizes, np.inf)
    errors = distance * np.sqrt(answer.mean(_pair_power(answer.precision)) / 2)
    if answer.has_low_rank:
        weights, of_pairs = np.diag(answer.rank_weight[0]), answer.pair_penalties
        penalties = np.minimum(
            np.sqrt(np.outer(weights, weights)), np.where(of_pairs, of_pairs, np.inf)
        )
        errors += np.sqrt((abs(gap) + _ROUNDING * answer.channels) / penalties)
    return np.asarray(answer.norm.largest_size * errors)


def estimated_ranks(answer: Answer, gap: float) -> Array:
    """For each frequency, the eigenvalues of L that are too large to be the solver's error."""
    penalty = min(np.diag(answer.rank_weight[0]).min(), 1)
    noise = np.sqrt((abs(gap) / answer.channels + _ROUNDING) / penalty)
    return np.asarray((np.linalg.eigvalsh(answer.low_rank_symbol) > noise).sum(axis=1))


def listed(pairs: Array) -> tuple[tuple[int, int], ...]:
    """The pairs p < q that are True in a symmetric matrix."""
    return tuple((p, q) for p, q in np.argwhere(np.triu(pairs, 1)).tolist())


def _pair_power(symbol: Array) -> Array:
    own = np.abs(diagonals(symbol))
    power: Array = own[:, :, None] * own[:, None, :] + np.abs(symbol) ** 2
    return power
