"""The group penalty h, its dual norm, and the projection onto that norm's ball."""

from copy import copy

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.norms import NORMS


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
