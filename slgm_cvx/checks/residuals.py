"""The feasibility and optimality conditions, each as one number that is zero when it holds.

Residuals are in standardised units, and relative to the size of their matrix where it exceeds 1.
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
