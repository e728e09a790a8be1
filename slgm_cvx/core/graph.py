"""The graph that the blocks of S describe."""

import numpy as np

from slgm_cvx.core.arrays import Array


def adjacency(sparse: Array) -> Array:
    linked: Array = (sparse != 0).any(axis=0)
    np.fill_diagonal(linked, False)
    return linked | linked.T


def edges(sparse: Array) -> list[tuple[int, int]]:
    return [(p, q) for p, q in np.argwhere(np.triu(adjacency(sparse))).tolist()]


class HasGraph:
    """For a result whose `sparse` holds the blocks of S."""

    sparse: Array

    @property
    def adjacency(self) -> Array:
        """m × m booleans: True where two channels have a non-zero entry in some block of S."""
        return adjacency(self.sparse)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The linked pairs (p, q) with p < q, in order."""
        return edges(self.sparse)
