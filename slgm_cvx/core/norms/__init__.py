"""The norms of a pair's entries that the sparse penalty can take. docs/method.md defines them."""

from typing import Protocol

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.norms import l1, l2, maximum


class Norm(Protocol):
    """A module with three functions of rows. The norm of one entry must be its absolute value."""

    def value(self, rows: Array) -> Array:
        """Each row's norm."""

    def dual_value(self, rows: Array) -> Array:
        """Each row's dual norm."""

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """For rows outside the dual balls of these radii, the nearest points inside.

        `metric` has the rows' shape, and weighs each entry's square in the distance. By Moreau's
        identity, what the projection removes is the prox of the norm.
        """


NORMS: dict[str, Norm] = {"max": maximum, "l2": l2, "l1": l1}
