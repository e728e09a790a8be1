"""The inverse spectrum X = S − GG* at some frequencies, with its log det and its inverse Σ.

If the graph is wide and sparse, most channels are eliminated at next to no cost, as in a sparse
Cholesky factorisation, and Woodbury's identity adds the drivers. The certificate uses none of this.
"""

from functools import cached_property
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, cholesky_roots, diagonals, inverse_from_roots
from slgm_cvx.core.circulant import combine, symbol_at
from slgm_cvx.core.elimination import block_diagonal, eliminated, elimination_order, entries_at
from slgm_cvx.core.workers import across, enclosing_workers

# Up to this size, halving a matrix saves nothing.
_LEAST_HALVED = 32


def precision_of(
    phases: Array, sparse: Array, factor: Array | None = None, *, quick: bool = False
) -> "Precision":
    """X, from the blocks of S and G, at the frequencies whose e^{−ijθ} are the rows of `phases`.

    Dense results have the precision of `phases`. They may have a larger rounding error if they are
    to be `quick`. Raises LinAlgError unless X is positive definite.
    """
    factor = np.empty((*sparse.shape[:2], 0)) if factor is None else factor
    if levels := elimination_order(sparse):
        return _Eliminated(phases, sparse, factor, *levels)
    return _Dense(phases, sparse, factor, quick)


class Precision:
    """The first axis of each array is the frequency. `response` is the symbol of G."""

    logdets: Array
    is_sparse = False

    def __init__(self, phases: Array, sparse: Array, factor: Array) -> None:
        self._phases, self._sparse, self.response = phases, sparse, combine(phases, factor)

    @cached_property
    def symbol(self) -> Array:
        """X."""
        symbol = symbol_at(self._phases, self._sparse.astype(self._phases.real.dtype, copy=False))
        if self.response.size:
            response = self.response.astype(symbol.dtype, copy=False)
            symbol -= across(np.matmul, response, adjoint(response))
        return symbol

    @property
    def diagonal(self) -> Array:
        """That of X."""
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
    """Σ = P + YY*, where P is sparse. Y has a column for each driver and channel left over."""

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
    """By halving the matrices, which takes little but products, and so lets threads run.

    It is twice as quick as LAPACK's inverse, and has a larger rounding error. Raises LinAlgError
    unless all are positive definite.
    """
    pool, inverses = enclosing_workers(), np.empty_like(matrices)
    shares = pool.shares(len(matrices), matrices[0].size)
    logdets = pool.each(lambda some: _invert(matrices[some], inverses[some]), shares)
    return inverses, np.concatenate(logdets)


def _invert(matrices: Array, out: Array) -> Array:
    """Invert the leading half, then its Schur complement. The result has the log dets."""
    # A real symbol is that of a static problem, which may be ill-conditioned.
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
