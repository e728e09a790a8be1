"""The group penalty h, its dual norm, and the projection onto that norm's ball."""

import numpy as np

from slgm_cvx.core.arrays import Array


class Pairs:
    """The off-diagonal entries of blocks, as one row for each pair of channels p < q.

    A row is (C_0[p,q], C_1[p,q]..C_n[p,q], C_1[q,p]..C_n[q,p]). On blocks with zero diagonals,
    ⟨A, B⟩ is twice the dot product of the rows, so Euclidean projections carry over.
    """

    def __init__(self, channels: int, order: int) -> None:
        self.first, self.second = np.triu_indices(channels, 1)
        self._shape = (order + 1, channels, channels)
        self._upper = self.first * channels + self.second
        self._lower = self.second * channels + self.first
        offsets = np.arange(order + 1) * channels**2
        self._positions = np.hstack(
            [self._upper[:, None] + offsets, self._lower[:, None] + offsets[1:]]
        )
        self._weights = np.r_[2.0, np.ones(2 * order)]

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
        """Each pair's term of h: max(|S_0[p,q]|, 2|S_j[p,q]|, 2|S_j[q,p]|)."""
        norms: Array = (np.abs(rows) * (2 / self._weights)).max(axis=1)
        return norms

    def dual_norms(self, rows: Array) -> Array:
        """For each pair, 2|Z_0[p,q]| + Σ_j (|Z_j[p,q]| + |Z_j[q,p]|)."""
        norms: Array = np.abs(rows) @ self._weights
        return norms

    def project(self, rows: Array, radii: Array, metric: Array | None = None) -> Array:
        """The nearest rows whose dual norms are at most `radii`. Rows inside are unchanged.

        `metric`, of the rows' shape, weighs each entry's square in the distance.
        """
        outside = np.flatnonzero(self.dual_norms(rows) > radii)
        values = rows[outside]
        rates = self._weights if metric is None else self._weights / metric[outside]
        ratios = np.abs(values) / rates
        ranking = np.argsort(-ratios, axis=1)
        squares = self._weights * rates
        squares = squares[ranking] if metric is None else np.take_along_axis(squares, ranking, 1)
        descending = np.sort(ratios, axis=1)[:, ::-1]
        # The threshold is the largest of those that each leading set of entries would need.
        excess = (descending * squares).cumsum(axis=1) - radii[outside, None]
        threshold = (excess / squares.cumsum(axis=1)).max(axis=1, keepdims=True)
        projected = rows.copy()
        projected[outside] = np.copysign(np.maximum(ratios - threshold, 0) * rates, values)
        return projected
