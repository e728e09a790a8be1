"""The inverse spectrum X = S − GG* at some frequencies, with its log det and its inverse Σ.

S is sparse, and G has a column for each hidden driver. With many channels and few edges, most
channels are eliminated cheaply, as in a sparse Cholesky factorisation, and Woodbury's identity adds
G. The matrices of all frequencies then form one sparse block-diagonal matrix. Each step eliminates
a "level": a set of channels with no edge among them. The solvers' certificate uses none of this.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, cholesky_roots, diagonals, inverse_from_roots
from slgm_cvx.core.circulant import combine, symbol_at
from slgm_cvx.core.workers import across, enclosing_workers

# Dense algebra is as fast on few channels: the count where elimination stops, and the least to try.
_LEAST_LEFT, _LEAST_CHANNELS = 80, 200
# Eliminating a channel joins all its neighbours (fill-in), so it may have at most this many.
_MOST_NEIGHBOURS = 8
# A level that has a smaller share of the remaining channels costs more than it saves.
_LEAST_SHARE = 0.06
# Up to this size, blockwise inversion saves no time.
_LEAST_HALVED = 32


def elimination_order(sparse: Array) -> tuple[tuple[Array, Array], list[Array]] | None:
    """The rows and columns of the support of S, and the levels; None if elimination would not help.

    Each level is a boolean mask over the channels that the earlier levels have left.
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
        # Break ties quasi-randomly. By index, a path graph would lose only one channel per level.
        ranks = degrees + np.arange(count) * (5**0.5 - 1) / 2 % 1
        lowest = np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
        if (level := (ranks == lowest) & (degrees <= _MOST_NEIGHBOURS)).mean() < _LEAST_SHARE:
            break
        levels.append(level)
        links = graph[~level][:, level]
        graph = (graph[~level][:, ~level] + links @ links.T).sign().tocsr()
    return levels


def entries_at(phases: Array, blocks: Array, rows: Array, columns: Array) -> Array:
    """These entries of the `blocks`' Fourier sum (their symbol) at each frequency."""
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

    `matrix` has S at each frequency as its blocks. Raises LinAlgError unless positive definite.
    """
    from scipy.sparse import diags_array, eye_array, vstack  # as in `block_diagonal`

    count, channels = matrix.shape[0] // len(levels[0]), len(levels[0])
    # Throughout, `matrix` = TST*, where T = `operations` has the row operations for the rows left.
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


def precision_of(
    phases: Array, sparse: Array, factor: Array | None = None, *, quick: bool = False
) -> "Precision":
    """X, from the blocks of S and G, at the frequencies whose e^{−ijθ} are the rows of `phases`.

    Dense results have the floating-point precision of `phases`. With `quick`, they are faster and
    may have a larger rounding error. Raises LinAlgError unless X is positive definite.
    """
    factor = np.empty((*sparse.shape[:2], 0)) if factor is None else factor
    if levels := elimination_order(sparse):
        return _Eliminated(phases, sparse, factor, *levels)
    return _Dense(phases, sparse, factor, quick)


class Precision:
    """X and Σ = X⁻¹, with the frequency as each array's first axis. `response` is G(θ)."""

    logdets: Array
    is_sparse = False

    def __init__(self, phases: Array, sparse: Array, factor: Array) -> None:
        self._phases, self._sparse, self.response = phases, sparse, combine(phases, factor)

    @cached_property
    def symbol(self) -> Array:
        """X at each frequency."""
        symbol = symbol_at(self._phases, self._sparse.astype(self._phases.real.dtype, copy=False))
        if self.response.size:
            response = self.response.astype(symbol.dtype, copy=False)
            symbol -= across(np.matmul, response, adjoint(response))
        return symbol

    @property
    def diagonal(self) -> Array:
        """The diagonal of X."""
        own = np.arange(self._sparse.shape[1])
        entries = entries_at(self._phases, self._sparse, own, own).real
        diagonal: Array = entries - (np.abs(self.response) ** 2).sum(axis=2)
        return diagonal

    @cached_property
    def covariance(self) -> Array:
        """Σ."""
        raise NotImplementedError

    @cached_property
    def variances(self) -> Array:
        """The diagonal of Σ."""
        own = np.arange(self._sparse.shape[1])
        return self.covariances(own, own).real

    def covariances(self, rows: Array, columns: Array) -> Array:
        """These entries of Σ."""
        return self.covariance[:, rows, columns]

    def times(self, matrices: Array) -> Array:
        """X times each matrix."""
        return across(np.matmul, self.symbol, matrices.astype(self.symbol.dtype, copy=False))

    def solved(self, matrices: Array) -> Array:
        """Σ times each matrix."""
        return across(np.matmul, self.covariance, matrices.astype(self.symbol.dtype, copy=False))


class _Dense(Precision):
    def __init__(self, phases: Array, sparse: Array, factor: Array, quick: bool) -> None:
        super().__init__(phases, sparse, factor)
        if quick:
            self.covariance, self.logdets = inverses_and_logdets(self.symbol)
        else:
            self._roots = cholesky_roots(self.symbol)
            pivots = np.real([root.diagonal() for root in self._roots])
            self.logdets = 2 * np.log(pivots).sum(axis=1)

    @cached_property
    def covariance(self) -> Array:
        return inverse_from_roots(self._roots)


class _Eliminated(Precision):
    """Σ = P + YY*, with P sparse. Y has a column for each driver and each uneliminated channel."""

    is_sparse = True

    def __init__(
        self,
        phases: Array,
        sparse: Array,
        factor: Array,
        places: tuple[Array, Array],
        levels: list[Array],
    ) -> None:
        super().__init__(phases, sparse, factor)
        self._matrix = block_diagonal(*places, entries_at(phases, sparse, *places), len(sparse[0]))
        self._near, self._far, self.logdets = eliminated(self._matrix, levels)
        if self.response.size:
            spread = self.solved(self.response)
            root = np.linalg.cholesky(np.eye(factor.shape[2]) - adjoint(self.response) @ spread)
            self._far = np.concatenate([self._far, spread @ adjoint(np.linalg.inv(root))], axis=2)
            self.logdets += 2 * np.log(diagonals(root).real).sum(axis=1)

    @cached_property
    def covariance(self) -> Array:
        far, near = self._far.astype(self._phases.dtype, copy=False), self._near.tocoo()
        result = across(lambda some: some @ adjoint(some), far)
        result.reshape(-1, far.shape[1])[near.row, near.col % far.shape[1]] += near.data
        return result

    def covariances(self, rows: Array, columns: Array) -> Array:
        if not len(rows):
            return np.zeros((len(self._far), 0), self._far.dtype)
        offsets = self._far.shape[1] * np.arange(len(self._far))[:, None]
        near = self._near[(offsets + rows).ravel(), (offsets + columns).ravel()]
        far = across(lambda some: np.vecdot(some[:, columns], some[:, rows]), self._far)
        entries: Array = far + near.reshape(far.shape)
        return entries

    def times(self, matrices: Array) -> Array:
        product = _stacked_product(self._matrix, matrices)
        product -= across(lambda one, some: one @ (adjoint(one) @ some), self.response, matrices)
        return product

    def solved(self, matrices: Array) -> Array:
        product = _stacked_product(self._near, matrices)
        product += self._far @ adjoint(adjoint(matrices) @ self._far)
        return product


def _stacked_product(blocks: Any, matrices: Array) -> Array:
    product: Array = blocks @ matrices.reshape(blocks.shape[1], matrices.shape[2])
    return product.reshape(matrices.shape)


def inverses_and_logdets(matrices: Array) -> tuple[Array, Array]:
    """Invert by recursive 2 × 2 blocks. That is mostly matrix products, so threads run in parallel.

    It is twice as quick as LAPACK's inverse, and has a larger rounding error. Raises LinAlgError
    unless all are positive definite.
    """
    pool, inverses = enclosing_workers(), np.empty_like(matrices)
    shares = pool.shares(len(matrices), matrices[0].size)
    logdets = pool.each(lambda some: _invert(matrices[some], inverses[some]), shares)
    return inverses, np.concatenate(logdets)


def _invert(matrices: Array, out: Array) -> Array:
    """Invert the leading half, then its Schur complement. The result has the log dets."""
    # Real matrices come from order 0, where they may be ill-conditioned, so LAPACK inverts them.
    if matrices.shape[1] <= _LEAST_HALVED or np.isrealobj(matrices):
        pivots = diagonals(np.linalg.cholesky(matrices)).real.astype(float)
        out[:] = np.linalg.inv(matrices)
        logdets: Array = 2 * np.log(pivots).sum(axis=1)
        return logdets
    one, two = slice(matrices.shape[1] // 2), slice(matrices.shape[1] // 2, None)
    logdets = _invert(matrices[:, one, one], out[:, one, one])
    slopes = matrices[:, two, one] @ out[:, one, one]
    logdets += _invert(matrices[:, two, two] - slopes @ matrices[:, one, two], out[:, two, two])
    np.negative(out[:, two, two] @ slopes, out=out[:, two, one])
    out[:, one, two] = adjoint(out[:, two, one])
    out[:, one, one] -= out[:, one, two] @ slopes
    return logdets
