"""A problem as the solvers see it: in well-scaled units, with a row of entries for each pair."""

from copy import copy
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.entropy import definite_symbol
from slgm_cvx.core.penalty import NORMS, weight_blocks
from slgm_cvx.core.problem import Problem


class Pairs:
    """The off-diagonal entries of blocks, as one row for each pair of channels p < q.

    A row is (C_0[p,q], C_1[p,q]..C_n[p,q], C_1[q,p]..C_n[q,p]). On blocks with zero diagonals,
    ⟨A, B⟩ is twice the dot product of the rows, so Euclidean projections carry over.
    """

    def __init__(self, channels: int, order: int, norm: str = "max") -> None:
        # On one entry all the norms agree, and this one has the quickest projection.
        self._norm = NORMS[norm if order else "l1"]
        self.first, self.second = np.triu_indices(channels, 1)
        self._shape = (order + 1, channels, channels)
        upper = self.first * channels + self.second
        self._lower = self.second * channels + self.first
        offsets = np.arange(order + 1) * channels**2
        self._positions = np.hstack([upper[:, None] + offsets, self._lower[:, None] + offsets[1:]])
        #: A row of Z times these is the dual norm's argument. One of S has 2 over them instead.
        self.dual_weights: Array = np.r_[2.0, np.ones(2 * order)]

    def among(self, chosen: Array) -> "Pairs":
        """The same operations on the rows of some pairs only."""
        some = copy(self)
        for name in ("first", "second", "_lower", "_positions"):
            setattr(some, name, getattr(self, name)[chosen])
        return some

    def gather(self, blocks: Array) -> Array:
        """Rows of shape (m(m−1)/2, 2n+1)."""
        return blocks.take(self._positions)

    def scatter(self, rows: Array) -> Array:
        """The blocks with these rows and zero diagonals."""
        flat = np.zeros(self._shape).ravel()
        flat[self._positions] = rows
        flat[self._lower] = rows[:, 0]
        return flat.reshape(self._shape)

    def norms(self, rows: Array) -> Array:
        """Each pair's term of h: the norm of (S_0[p,q], 2 S_j[p,q], 2 S_j[q,p])."""
        return self._norm.value(rows * (2 / self.dual_weights))

    def dual_norms(self, rows: Array) -> Array:
        """For each pair, the dual norm of (2 Z_0[p,q], Z_j[p,q], Z_j[q,p])."""
        return self._norm.dual_value(rows * self.dual_weights)

    def project(self, rows: Array, radii: Array, metric: Array | None = None) -> Array:
        """The nearest rows whose dual norms are at most `radii`. Rows inside are unchanged.

        `metric`, of the rows' shape, weighs each entry's square in the distance.
        """
        weights, projected = self.dual_weights, rows.copy()
        outside = np.flatnonzero(self._norm.dual_value(values := rows * weights) > radii)
        values = values.take(outside, 0)
        metric = np.ones_like(values) if metric is None else metric[outside]
        inside = self._norm.project(values, radii[outside], metric / weights**2)
        projected[outside] = inside / weights
        return projected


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
