"""A problem restated in well-scaled units."""

from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.penalty import Pairs
from slgm_cvx.core.problem import Problem


class StandardForm:
    """The same problem after dividing each channel by about its standard deviation.

    Solvers and the certificate work here, so nothing they do depends on the data's units.
    S and L are multiplied by `units`, and R, Σ and V divided by it. The penalties become one
    radius for each pair and one weight for each diagonal entry of L_0, and both objectives drop
    by `offset`. At order 0 all frequencies are alike, so the grid keeps one.
    """

    def __init__(self, problem: Problem) -> None:
        variances = _working_variances(problem)
        self.problem = problem
        self.channels = problem.n_channels
        self.grid = FrequencyGrid(problem.order, problem.period if problem.order else 1)
        self.pairs = Pairs(self.channels, problem.order)
        self.units: Array = np.outer(np.sqrt(variances), np.sqrt(variances))
        self.offset = float(np.log(variances).sum())
        self.lags: Array = problem.lags / self.units
        self.radii: Array = (problem.sparse_penalty / self.units)[
            self.pairs.first, self.pairs.second
        ]
        self.trace_weights: Array = problem.rank_penalty / variances
        self.has_low_rank = bool(np.isfinite(problem.rank_penalty))

    @cached_property
    def price(self) -> Array:
        """The scaling of entries under which the rank penalty is a plain trace."""
        price: Array = np.sqrt(np.outer(self.trace_weights, self.trace_weights))
        return price

    @cached_property
    def allowed(self) -> Array:
        """m × m booleans: False where a pair is forbidden."""
        own = np.eye(self.channels, dtype=bool)
        allowed: Array = np.isfinite(self.problem.sparse_penalty) | own
        return allowed

    def linear_cost(self, sparse: Array, low_rank: Array) -> float:
        """⟨R, S−L⟩ + a·h(S) + b·tr L_0: the primal objective without its log det."""
        return inner(self.lags, sparse - low_rank) + self.penalties(sparse, low_rank)

    def penalties(self, sparse: Array, low_rank: Array) -> float:
        """a·h(S) + b·tr L_0."""
        norms = self.pairs.norms(self.pairs.gather(sparse))
        active = norms > 0  # a forbidden pair at zero costs nothing
        cost = float(self.radii[active] @ norms[active])
        if self.has_low_rank:
            cost += float(self.trace_weights @ np.diag(low_rank[0]))
        return cost

    def multiplier_band(self, deviation: Array) -> Array:
        """b·I + Z, the band that V must have when band(Σ) = R + Z."""
        band = deviation.copy()
        band[0] += np.diag(self.trace_weights)
        return band


def _working_variances(problem: Problem) -> Array:
    """What each channel's variance is divided by.

    The log det is best conditioned at unit variances, and tr L_0 in the data's own units. When
    the channels' variances differ, the ADMM converges fastest halfway between the two.
    """
    variances: Array = np.diag(problem.lags[0])
    if np.isinf(problem.rank_penalty):
        return variances
    spread = np.log(variances) - np.log(variances).mean()
    balanced: Array = variances * np.exp(-np.clip(spread / 2, -9, 9))
    return balanced
