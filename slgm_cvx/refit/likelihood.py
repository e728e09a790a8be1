"""The loss of a structure as a smooth function of its free coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from slgm_cvx.core.arrays import Array, adjoint, cholesky_roots, diagonals, inverse_from_roots
from slgm_cvx.core.circulant import combine, sandwich
from slgm_cvx.refit.information import Links, fisher_information
from slgm_cvx.refit.structure import Structure


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients, with the symbols of S−L and of G, and LAPACK's Cholesky factors of S−L."""

    vector: Array
    loss: float
    precision: Array
    response: Array
    roots: list[Array]

    @cached_property
    def covariance(self) -> Array:
        """The symbol of (S−L)⁻¹."""
        return inverse_from_roots(self.roots)

    @cached_property
    def single(self) -> Array:
        """`precision` in single precision, which is enough for a preconditioner."""
        return self.precision.astype(
            np.complex64 if np.iscomplexobj(self.precision) else np.float32
        )


class Likelihood:
    """The loss on the graph of `start`, as a function of one vector of coefficients.

    The vector holds the edges at lags −n..n, half of S_0's diagonal, the other diagonals, and G.

    Parameters
    ----------
    ridge
        The weight of ‖G‖² in the loss.
    prior
        A further weight for the square of each free entry of S, and of G.
    fixed_subspace
        If true, G = G₀A for the starting G₀, and the vector holds A in place of G. Then
        L = G₀HG₀* with H = AAᵀ, and the problem is convex in S and H.
    """

    def __init__(
        self,
        start: Structure,
        lags: Array,
        *,
        ridge: float = 0,
        prior: tuple[Array, Array | float] | None = None,
        fixed_subspace: bool = False,
    ) -> None:
        self._start, self.grid, self._fixed = start, start.grid, fixed_subspace
        order, self.channels, drivers = start.order, len(start.adjacency), start.n_latent
        self._p, self._q = p, q = np.nonzero(np.triu(start.adjacency))
        own, lag = np.arange(self.channels), np.arange(order + 1)
        positions = np.arange(lags.size).reshape(lags.shape)
        self._entries = np.concatenate(
            [positions[:0:-1, q, p], positions[:, p, q], positions[:, own, own]], axis=None
        )
        self._sample, self._moments = self.grid.symbol(lags), lags.take(self._entries)
        self.static_covariance: Array = lags[0]
        self._waves = np.hstack([self.grid.phases[:, :0:-1].conj(), self.grid.phases])
        # Ends are numbered: the channels, the columns of −G, and those of G₀.
        ends = self.channels + drivers + np.arange(drivers) if fixed_subspace else own
        self.links = [
            Links(p, q, np.arange(-order, order + 1)),
            Links(own, own, lag),
            Links(
                np.repeat(ends, drivers),
                np.tile(self.channels + np.arange(drivers), len(ends)),
                lag[:1] if fixed_subspace else lag,
            ),
        ]
        latent = np.eye(drivers) if fixed_subspace else start.factor
        self.first: Array = np.r_[self._halved(start.sparse.take(self._entries)), latent.ravel()]
        sparse_prior, latent_prior = prior or (np.zeros_like(lags), 0)
        latent_weights = np.broadcast_to(ridge + latent_prior, latent.shape)
        self._weights = np.r_[sparse_prior.take(self._entries), latent_weights.ravel()]

    def structure(self, vector: Array) -> Structure:
        sparse = np.zeros(self._start.sparse.shape)
        sparse.put(self._entries, vector[: len(self._entries)])
        sparse[0] = sparse[0] + sparse[0].T
        return replace(self._start, sparse=sparse, factor=self._factor(vector))

    def at(self, vector: Array) -> Point:
        """The model and its loss at these coefficients. The loss is inf unless S−L is definite."""
        grid, response = self.grid, combine(self.grid.phases, self._factor(vector))
        precision = self._add_symbol(vector, -response @ adjoint(response))
        try:
            roots = cholesky_roots(precision)
        except np.linalg.LinAlgError:
            return Point(vector, np.inf, precision, response, [])
        logdets = 2 * np.log(np.real([root.diagonal() for root in roots])).sum(axis=1)
        powers = np.einsum("kpr,kpr->k", response.conj(), self._sample @ response).real
        loss = 2 * self._moments @ vector[: len(self._entries)] + self._weights @ vector**2
        loss -= grid.weights @ (logdets + powers)
        return Point(vector, float(loss), precision, response, roots)

    def gradient(self, point: Point) -> Array:
        latent = self.grid.taps(point.covariance @ point.response - self._sample @ point.response)
        if self._fixed:
            latent = (self._start.factor.mT @ latent).sum(axis=0)
        sparse = self._moments - self._band_on_support(point.covariance)
        gradient: Array = 2 * (np.r_[sparse, latent.ravel()] + self._weights * point.vector)
        return gradient

    def curvature_of_path(self, direction: Array) -> Array:
        """The second-order term of GG* along `direction`, restricted to the support of S.

        The loss has long valleys in which S and L grow together. A step that adds this to S
        follows them.
        """
        response = combine(self.grid.phases, self._factor(direction))
        cross = (response[:, self._p] * response[:, self._q].conj()).sum(axis=2)
        sparse = self._halved(self._band(cross, (np.abs(response) ** 2).sum(axis=2)))
        return np.concatenate([sparse, np.zeros(len(direction) - len(sparse))])

    def information(self, point: Point, *, single: bool = False) -> Array:
        """The upper triangle of the expected Hessian, in `single` or double precision."""
        identity = np.broadcast_to(np.eye(self.channels), point.precision.shape)
        fixed = combine(self.grid.phases, self._start.factor)
        ends = np.concatenate([identity, -point.response, fixed], axis=2)
        products = (adjoint(ends) @ point.covariance @ ends).astype(
            np.csingle if single else complex
        )
        hessian = fisher_information(self.grid, products, self.links)
        diagonals(hessian)[:] += 2 * self._weights
        return hessian

    def preconditioned(self, point: Point, slope: Array) -> Array:
        """A cheap guess at the inverse Hessian times `slope`. It is exact on the full graph."""
        grid, count, drivers = self.grid, len(self._entries), self._start.n_latent
        sparse = self._halved(self._sandwich(point.single, self._halved(slope[:count] / 2)))
        power = adjoint(point.response) @ point.covariance @ point.response + 0.1 * np.eye(drivers)
        if self._fixed:
            inverse = np.linalg.inv(np.tensordot(grid.weights, power, 1).real)
            latent = inverse @ slope[count:].reshape(drivers, drivers) @ inverse / 4
        else:
            response = combine(grid.phases, self._factor(slope))
            latent = grid.taps(point.precision @ response @ np.linalg.inv(power)) / 2
        return np.concatenate([sparse, latent.ravel()])

    def _sandwich(self, outer: Array, vector: Array) -> Array:
        """The entries on the support of band(XDX), for the symbol X and the vector's S as D."""
        p, q, own = self._p, self._q, np.arange(self.channels)
        # Dense products are about thirty times faster for each multiplication.
        if 30 * (len(p) + len(own)) > len(own) ** 2:
            middle = self._add_symbol(vector, np.zeros_like(outer))
            return self._band_on_support(sandwich(outer, middle))
        edges, diagonal = self._symbol_on_support(vector)
        entries = np.hstack([edges, edges.conj(), diagonal], dtype=outer.dtype)
        places = np.r_[p, q, own], np.r_[q, p, own]
        for frequency, matrix in enumerate(outer):
            # The rows of XD, from the sparse product DX.
            left = (csr_array((entries[frequency], places)) @ matrix).conj().T.copy()
            edges[frequency] = np.vecdot(matrix[q], left[p])
            diagonal[frequency] = np.vecdot(matrix, left).real
        return self._band(edges, diagonal)

    def _factor(self, vector: Array) -> Array:
        start, latent = self._start, vector[len(self._entries) :]
        if self._fixed:
            return start.factor @ latent.reshape(start.n_latent, start.n_latent)
        return latent.reshape(start.factor.shape)

    def _add_symbol(self, vector: Array, symbol: Array) -> Array:
        """Add the symbol of the vector's S to `symbol`, in place."""
        edges, diagonal = self._symbol_on_support(vector)
        symbol[:, self._p, self._q] += edges
        symbol[:, self._q, self._p] += edges.conj()
        diagonals(symbol)[:] += diagonal
        return symbol

    def _symbol_on_support(self, vector: Array) -> tuple[Array, Array]:
        """The symbol of the vector's S, on the edges p < q and on the diagonal."""
        edges, own = np.split(vector[: len(self._entries)], [self.links[0].size])
        return (
            self._waves @ edges.reshape(self._waves.shape[1], len(self._p)),
            2 * self.grid.phases.real @ own.reshape(-1, self.channels),
        )

    def _band_on_support(self, symbol: Array) -> Array:
        return self._band(symbol[:, self._p, self._q], diagonals(symbol).real)

    def _band(self, edges: Array, own: Array) -> Array:
        """The entries of the blocks whose symbol has these values on the edges and the diagonal."""
        weights = self.grid.weights
        parts = (adjoint(self._waves) * weights) @ edges, (self.grid.phases.real.T * weights) @ own
        return np.concatenate([part.real for part in parts], axis=None)

    def _halved(self, entries: Array) -> Array:
        """Halve the diagonal of block 0, in place: the symbol counts every coefficient twice."""
        entries[self.links[0].size :][: self.channels] /= 2
        return entries
