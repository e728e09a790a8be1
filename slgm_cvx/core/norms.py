"""The norms of a pair's entries that the sparse penalty can take. docs/method.md defines them."""

from typing import Protocol

import numpy as np

from slgm_cvx.core.arrays import Array

_MOST_STEPS = 50


class Norm(Protocol):
    """Three functions of rows. The norm of one entry must be its absolute value."""

    def value(self, rows: Array) -> Array:
        """Each row's norm."""

    def dual_value(self, rows: Array) -> Array:
        """Each row's dual norm."""

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """For rows outside the dual balls of these radii, the nearest points inside.

        `metric` has the rows' shape, and weighs each entry's square in the distance. By Moreau's
        identity, what the projection removes is the prox of the norm.
        """


class Maximum:
    """The paper's norm: a pair is penalised by its largest entry. The dual norm is ℓ1."""

    def value(self, rows: Array) -> Array:
        norms: Array = np.abs(rows).max(axis=1)
        return norms

    def dual_value(self, rows: Array) -> Array:
        return np.abs(rows) @ np.ones(rows.shape[1])

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """Each entry is lowered by one threshold over its metric, or to zero."""
        levels = np.abs(rows) * metric
        ranking = np.argsort(-levels, axis=1) + rows.shape[1] * np.arange(len(rows))[:, None]
        descending, rates = levels.take(ranking), 1 / metric.take(ranking)
        # The threshold is the largest of those that each leading set of entries would need.
        excess = (descending * rates).cumsum(axis=1) - radii[:, None]
        threshold = (excess / rates.cumsum(axis=1)).max(axis=1, keepdims=True)
        projected: Array = np.copysign(np.maximum(levels - threshold, 0) / metric, rows)
        return projected


class Euclidean:
    """The group lasso's norm: a pair is penalised by its length. It is its own dual."""

    def value(self, rows: Array) -> Array:
        norms: Array = np.sqrt(np.einsum("pi,pi->p", rows, rows))
        return norms

    dual_value = value

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """The nearest point is metric·row / (metric + λ), for the λ that puts it on the sphere.

        Its length's reciprocal is concave in λ and nearly linear, so Newton's steps rise to that λ
        (Moré and Sorensen, 1983).
        """
        # The floor keeps λ finite at a radius of zero, where the last line gives the exact answer.
        targets, pulled = np.maximum(radii, 1e-50 * self.value(rows)), metric * rows
        shifted = metric
        for _ in range(_MOST_STEPS):
            point = pulled / shifted
            lengths = self.value(point)
            excess = lengths / targets - 1
            if not (excess > 1e-14).any():
                break
            unit = point / lengths[:, None]
            shifted = shifted + (excess / np.einsum("pi,pi->p", unit, unit / shifted))[:, None]
        projected: Array = point * (radii / lengths)[:, None]
        return projected


class Lasso:
    """Each entry is penalised alone, so an edge may use few lags. The dual norm is ℓ∞."""

    def value(self, rows: Array) -> Array:
        return Maximum().dual_value(rows)

    def dual_value(self, rows: Array) -> Array:
        return Maximum().value(rows)

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        return np.clip(rows, -radii[:, None], radii[:, None])


NORMS: dict[str, Norm] = {"max": Maximum(), "l2": Euclidean(), "l1": Lasso()}
