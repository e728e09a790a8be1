"""Gaussian elimination of the channels that have few neighbours, at all frequencies at once.

The matrices of all frequencies are the diagonal blocks of one sparse matrix. Channels that are not
neighbours of each other can be eliminated together, and are called a level.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.workers import across

# Dense algebra on so many channels takes about as long as one level, or as all that goes with them.
_LEAST_LEFT, _LEAST_CHANNELS = 80, 200
# Eliminating a channel joins all its neighbours, so it may have only so many.
_MOST_NEIGHBOURS = 8
# A level that has a smaller share of the remaining channels costs more than it saves.
_LEAST_SHARE = 0.06


def elimination_order(sparse: Array) -> tuple[tuple[Array, Array], list[Array]] | None:
    """The rows and columns of the support of S, and the levels; None if too few channels would go.

    Each level has a flag for each channel that the earlier levels have left.
    """
    if (channels := sparse.shape[1]) < _LEAST_CHANNELS:
        return None
    support = sparse.any(axis=0)
    support |= support.T | np.eye(channels, dtype=bool)
    if len(places := np.flatnonzero(support)) > _MOST_NEIGHBOURS * channels:
        return None
    levels = _levels(channels, places.tobytes())
    return (
        (np.divmod(places, channels), levels) if sum(map(np.sum, levels)) > channels / 2 else None
    )


@lru_cache(maxsize=4)
def _levels(channels: int, places: bytes) -> list[Array]:
    rows, columns = np.divmod(np.frombuffer(places, np.intp), channels)
    graph, levels = block_diagonal(rows, columns, np.ones((1, len(rows))), channels), list[Array]()
    while (count := graph.shape[0]) > _LEAST_LEFT:
        degrees = np.diff(graph.indptr) - 1
        # The fraction breaks ties, and does so unevenly, or a chain would lose one channel a level.
        ranks = degrees + np.arange(count) * (5**0.5 - 1) / 2 % 1
        lowest = np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
        if (level := (ranks == lowest) & (degrees <= _MOST_NEIGHBOURS)).mean() < _LEAST_SHARE:
            break
        levels.append(level)
        links = graph[~level][:, level]
        graph = (graph[~level][:, ~level] + links @ links.T).sign().tocsr()
    return levels


def entries_at(phases: Array, blocks: Array, rows: Array, columns: Array) -> Array:
    """These entries of the symbol at each frequency."""
    entries: Array = phases @ blocks[:, rows, columns]
    entries += phases[:, 1:].conj() @ blocks[1:, columns, rows]
    return entries


def block_diagonal(rows: Array, columns: Array, entries: Array, channels: int) -> Any:
    """The sparse matrix with one m × m block for each row of `entries`."""
    from scipy.sparse import csr_array  # slow to load, and most solves do without it

    offsets, size = channels * np.arange(len(entries))[:, None], channels * len(entries)
    places = (offsets + rows).ravel(), (offsets + columns).ravel()
    return csr_array((entries.ravel(), places), shape=(size, size))


def eliminated(matrix: Any, levels: list[Array]) -> tuple[Any, Array, Array]:
    """A sparse P and a stack of thin matrices Y such that S⁻¹ = P + YY*, and the log dets of S.

    `matrix` has the symbol of S as its blocks. Raises LinAlgError unless it is positive definite.
    """
    from scipy.sparse import diags_array, eye_array, vstack  # as in `block_diagonal`

    count, channels = matrix.shape[0] // len(levels[0]), len(levels[0])
    # `matrix` is always TST*, for these remaining rows T of the row operations so far.
    operations, finished = eye_array(matrix.shape[0], format="csr", dtype=matrix.dtype), []
    logdets = np.zeros(count)
    for level in levels:
        gone, kept = np.flatnonzero(flags := np.tile(level, count)), np.flatnonzero(~flags)
        if not (pivots := matrix.diagonal()[gone].real).min() > 0:
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        logdets += np.log(pivots).reshape(count, -1).sum(axis=1)
        scale, rest = diags_array(pivots**-0.5, format="csr"), matrix[kept]
        finished.append(scale @ operations[gone])
        links = rest[:, gone] @ scale
        matrix = rest[:, kept] - links @ links.conj().T
        operations = operations[kept] - links @ finished[-1]

    size, entries = matrix.shape[0] // count, matrix.tocoo()
    core = np.zeros((count * size, size), matrix.dtype)
    core[entries.row, entries.col % max(size, 1)] = entries.data
    roots = np.linalg.cholesky(core.reshape(count, size, size))
    logdets += 2 * np.log(diagonals(roots).real).sum(axis=1)
    inverses = adjoint(across(np.linalg.inv, roots)).reshape(count * size, size)
    far, whole = operations.conj().T @ inverses, vstack(finished, format="csr")
    near = (whole.conj().T @ whole).tocsr()
    near.sum_duplicates()
    return near, far.reshape(count, channels, size), logdets
