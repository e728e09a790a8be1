"""A problem restated in well-scaled units."""

from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.entropy import definite_symbol
from slgm_cvx.core.penalty import Pairs
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.rank_penalty import weight_blocks


class StandardForm:
    """The same problem after dividing each channel by about its standard deviation.

    Solvers and the certificate work here, so nothing they do depends on the data's units.
    S and L are multiplied by `units`, and R, W, Σ and V divided by it. The sparse penalty becomes
    one radius for each pair, and both objectives drop by `offset`. At order 0 all frequencies are
    alike, so the grid keeps one.
    """

    def __init__(self, problem: Problem) -> None:
        weight = weight_blocks(problem.rank_penalty, problem.lags.shape)
        variances = _working_variances(np.diag(problem.lags[0]), np.diag(weight[0]))
        self.problem = problem
        self.channels = problem.n_channels
        self.grid = FrequencyGrid(problem.order, problem.period if problem.order else 1)
        self.pairs = Pairs(self.channels, problem.order, problem.sparse_norm)
        self.units: Array = np.outer(np.sqrt(variances), np.sqrt(variances))
        self.offset = float(np.log(variances).sum())
        self.lags: Array = problem.lags / self.units
        self.radii: Array = (problem.sparse_penalty / self.units)[
            self.pairs.first, self.pairs.second
        ]
        self.rank_weight: Array = weight / self.units
        self.trace_weights: Array = np.diag(self.rank_weight[0])
        self.has_low_rank = bool(np.isfinite(problem.rank_penalty).all())

    @cached_property
    def rank_symbol(self) -> Array:
        """A positive definite V whose band is W. With Z = 0, it is strictly feasible."""
        return self.rank_units * definite_symbol(self.grid, self.rank_weight / self.rank_units)

    @cached_property
    def rank_whitener(self) -> Array:
        """The inverse of the Cholesky factor of `rank_symbol`: only one if they are all alike."""
        count = None if self.rank_weight[1:].any() else 1
        return np.linalg.inv(np.linalg.cholesky(self.rank_symbol[:count]))

    @cached_property
    def rank_units(self) -> Array:
        """The scaling of entries under which W_0 has a unit diagonal."""
        units: Array = np.sqrt(np.outer(self.trace_weights, self.trace_weights))
        return units

    @cached_property
    def allowed(self) -> Array:
        """m × m booleans: False where a pair is forbidden."""
        own = np.eye(self.channels, dtype=bool)
        return np.isfinite(self.problem.sparse_penalty) | own

    @property
    def typical_penalty(self) -> float:
        """The lower of a pair's and a channel's median penalty, which may be inf."""
        finite = self.radii[(self.radii > 0) & (self.radii < np.inf)]
        return float(
            min(np.median(finite) if len(finite) else np.inf, np.median(self.trace_weights))
        )

    def linear_cost(self, sparse: Array, low_rank: Array) -> float:
        """⟨R, S−L⟩ + a·h(S) + ⟨W, L⟩: the primal objective without its log det."""
        return inner(self.lags, sparse - low_rank) + self.penalties(sparse, low_rank)

    def penalties(self, sparse: Array, low_rank: Array) -> float:
        """a·h(S) + ⟨W, L⟩."""
        norms = self.pairs.norms(self.pairs.gather(sparse))
        active = norms > 0  # a forbidden pair at zero costs nothing
        cost = float(self.radii[active] @ norms[active])
        if self.has_low_rank:
            cost += inner(self.rank_weight, low_rank)
        return cost

    def multiplier_band(self, deviation: Array) -> Array:
        """W + Z, the band that V must have when band(Σ) = R + Z."""
        return self.rank_weight + deviation


def _working_variances(variances: Array, trace_weights: Array) -> Array:
    """What each channel's variance is divided by.

    The log det is best conditioned at unit variances, and ⟨W, L⟩ where the diagonal of W_0 is
    constant. When those units differ, the ADMM converges fastest halfway between the two.
    """
    if np.isinf(trace_weights).any():
        return variances
    spread = np.log(variances) - np.log(trace_weights)
    spread -= spread.mean()
    balanced: Array = variances * np.exp(-np.clip(spread / 2, -9, 9))
    return balanced
