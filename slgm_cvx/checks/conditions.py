"""The conditions of feasibility and optimality, and what a gap proves. docs/verify.md has both.

Each condition is a residual that is zero when it holds. It is in standardised units, and relative
to the size of its matrix where that exceeds 1. A gap bounds the distance from the optimum, and so
decides some of the support and the rank.
"""

import numpy as np

from slgm_cvx.checks.answer import Answer, asymmetry, inner, traces
from slgm_cvx.core.arrays import Array, diagonals

#: The slope along a ray may be this share of its terms, by rounding in the lags and here.
RAY_ROUNDING = 6e-15
CONDITIONS = {
    "primal_symmetry": "S_0 and L_0 are symmetric",
    "precision_definite": "S−L is positive definite at every frequency",
    "low_rank_semidefinite": "L is positive semidefinite at every frequency",
    "forbidden_entries": "whatever has an infinite penalty is zero",
    "dual_symmetry": "Σ and V are Hermitian, and real at θ = 0 and π",
    "covariance_definite": "Σ is positive definite at every frequency",
    "lag_diagonal": "band(Σ) has the diagonals of R",
    "penalty_ball": "each pair of Z = band(Σ) − R is within its penalty",
    "multiplier_semidefinite": "V is positive semidefinite at every frequency",
    "multiplier_band": "band(V) = W + Z",
    "reported_objectives": "the reported objectives and gap are those of the arrays",
    "stationarity": "Σ is the inverse of S−L",
    "complementarity": "V(θ) L(θ) = 0",
    "subgradient": "Z is a subgradient of a·h at S",
    "gap": "the objectives are equal",
    "ray_semidefinite": "S−L is positive semidefinite at every frequency, and not zero",
    "ray_cost": "without its log det, the objective does not rise along (S, L)",
}
# Objectives are only known to about this, per channel.
_ROUNDING = 1e-13


def primal_feasibility(answer: Answer) -> dict[str, float]:
    forbidden = answer.sizes[np.isinf(answer.pair_penalties)].max(initial=0)
    if not answer.has_low_rank:
        forbidden = max(forbidden, np.abs(answer.low_rank).max())
    return {
        "primal_symmetry": max(asymmetry(answer.sparse[0]), asymmetry(answer.low_rank[0])),
        "precision_definite": 0.0 if answer.precision_levels.min() > 0 else np.inf,
        "low_rank_semidefinite": _negativity(answer.lowest_points(answer.low_rank)),
        "forbidden_entries": float(forbidden),
    }


def ray(answer: Answer) -> dict[str, float]:
    """For (S, L) as a direction along which the objective falls without end."""
    direction = answer.sparse - answer.low_rank
    size = float(np.trace(direction[0]))
    if not size > 0:
        return {"ray_semidefinite": np.inf, "ray_cost": np.inf}
    # A direction has no scale of its own.
    unit = answer.channels / size
    values, spread = primal_feasibility(answer), inner(np.abs(answer.lags), np.abs(direction))
    del values["precision_definite"]
    return values | {
        "low_rank_semidefinite": _negativity(answer.lowest_points(unit * answer.low_rank)),
        "forbidden_entries": unit * values["forbidden_entries"],
        "ray_semidefinite": _negativity(answer.lowest_points(unit * direction)),
        # A penalty that is lost in the rounding of the lags would still end the ray.
        "ray_cost": max(
            answer.linear_cost / spread + 1.5 * RAY_ROUNDING * (answer.penalties > 0), 0
        ),
    }


def dual_feasibility(answer: Answer) -> dict[str, float]:
    multiplier, missing = np.zeros_like(answer.multiplier), np.zeros(1)
    cones = multiplier
    if answer.has_low_rank:
        sizes = np.sqrt(np.maximum(np.diag(answer.rank_weight[0]), 1))
        units = np.outer(sizes, sizes)
        multiplier, missing = answer.multiplier / units, answer.band_error / units
        cones = answer.multiplier_cones(units)
    real_at = 2 * np.arange(len(multiplier)) % answer.period == 0
    allowed = np.isfinite(answer.pair_penalties)
    excess = -answer.slacks[allowed] / np.maximum(answer.pair_penalties[allowed], 1)
    return {
        "dual_symmetry": max(
            max(asymmetry(symbol), float(np.abs(symbol[real_at].imag).max()))
            for symbol in (answer.covariance, multiplier)
        ),
        "covariance_definite": 0.0 if answer.covariance_levels.min() > 0 else np.inf,
        "lag_diagonal": float(np.abs(diagonals(answer.deviation)).max()),
        "penalty_ball": abs(float(excess.max())),
        "multiplier_semidefinite": _negativity(cones),
        "multiplier_band": float(np.abs(missing).max()),
    }


def optimality(answer: Answer) -> dict[str, float]:
    """The KKT residuals and the gap, each per channel."""
    channels = answer.channels
    mismatch = answer.covariance @ answer.precision - np.eye(channels)
    lag_weights = np.r_[1, np.full(answer.problem.order, 2)][:, None, None]
    products = lag_weights * answer.deviation * answer.sparse
    attained = products.sum(axis=0)
    np.fill_diagonal(attained, 0)
    # A violation too small to fail on its own still matters where S or L is huge, so each is
    # counted at what it adds to the gap, without a sign that could cancel.
    subgradient = np.abs(answer.pair_costs - attained - attained.T).sum() / 2
    subgradient += np.abs(diagonals(products)).sum()
    overlap = 0.0
    if answer.has_low_rank:
        overlap = answer.overlap(answer.low_rank)
        overlap += np.abs(lag_weights * answer.band_error * answer.low_rank).sum()
    return {
        "stationarity": float(np.sqrt(abs(answer.mean(traces(mismatch, mismatch))) / channels)),
        "complementarity": float(overlap) / channels,
        "subgradient": float(subgradient) / channels,
        "gap": abs(answer.gap) / channels,
    }


def _negativity(symbol: Array) -> float:
    levels = np.linalg.eigvalsh(symbol)
    return float(max(0, -levels.min()) / max(levels.max(), 1))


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
