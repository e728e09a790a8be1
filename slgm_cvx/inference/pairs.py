"""The values that are tested, and the two ways in which each pair is looked at."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from slgm_cvx.core.arrays import Array

#: What stands in for zero in a denominator.
TINY = 1e-200


@dataclass(frozen=True, eq=False)
class Pairs:
    """`values` has the shape (parts, pairs, lags), and `rows` has the length of each part.

    Most differences make an edge stronger or weaker. So half of a test's level goes to the pairs
    that are linked on average, along the direction of that average. The other half goes to all
    pairs and lags alike. Neither half depends on which part is on which side.
    """

    values: Array
    rows: Array

    def part(self, first: int, last: int) -> "Pairs":
        return Pairs(self.values[first:last], self.rows[first:last])

    @cached_property
    def _mean(self) -> Array:
        # Weighted by their rows, the parts' mean is uncorrelated with their differences.
        mean: Array = np.tensordot(self.rows / max(self.rows.sum(), 1), self.values, 1)
        return mean

    @cached_property
    def _shares(self) -> Array:
        """For each view and pair, its share of the level."""
        count, width = self._mean.shape
        chances = chdtrc(width, self.rows.sum() * (self._mean**2).sum(axis=1))
        linked = 1 / (1 + count * chances)
        return np.array([np.full(count, 0.5 / count), 0.5 * linked / linked.sum()])

    @cached_property
    def views(self) -> list[Array]:
        """All lags, and their part along the mean."""
        # The lags at which the mean is mostly noise count for less.
        squares = self.rows.sum() * self._mean**2
        direction = self._mean * squares / (1 + squares)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + TINY
        return [self.values, np.vecdot(self.values, direction)[:, :, None]]

    def combined(self, p_values: list[Array]) -> Array:
        """The harmonic sum of the views' p-values, each over its share. Pairs are the last axis."""
        evidence = sum(w / np.maximum(p, TINY) for w, p in zip(self._shares, p_values, strict=True))
        nominal: Array = 1 / np.asarray(evidence)
        return nominal


def dimensions(centred: Array) -> Array:
    """In how many directions each pair's lags vary: Box's (tr V)² / tr V², for their covariance."""
    covariance = centred.transpose(1, 2, 0) @ centred.transpose(1, 0, 2)
    squares = np.maximum((covariance**2).sum(axis=(1, 2)), TINY)
    counts: Array = np.maximum(np.trace(covariance, 0, 1, 2) ** 2 / squares, 1)
    return counts


def squared_sums(weights: Array, values: Array) -> Array:
    """For each row of weights on the parts, and each pair, the squared length of their sum."""
    # The lags go first, since NumPy is slow to sum over a short last axis.
    sums = weights @ np.ascontiguousarray(values.transpose(2, 0, 1))
    squares: Array = np.einsum("lkp,lkp->kp", sums, sums)
    return squares
