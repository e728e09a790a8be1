"""The deviance per time step of an inverse spectrum X = S − GG* on a graph, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import FrequencyGrid, combine, filtered, phases_at, sandwich
from slgm_cvx.core.precision import Precision, block_diagonal
from slgm_cvx.refit.structure import Structure


@dataclass(frozen=True, eq=False)
class Links:
    """A group of coefficients, each of which moves X by ab*e^{−ijθ} plus its adjoint, at a lag j.

    `first` and `second` index the ends a and b. Coefficients run by consecutive lag, then by link.
    """

    first: Array
    second: Array
    lags: Array

    @property
    def size(self) -> int:
        return len(self.first) * len(self.lags)


def fisher_information(grid: FrequencyGrid, covariance: Array, groups: Sequence[Links]) -> Array:
    """The upper triangle of mean tr(Σ dX Σ dX′), for Σ = X⁻¹. `covariance` has all ends' a*Σb."""
    reach = 2 * grid.order
    phases = phases_at(np.arange(len(grid.weights)) / grid.period, reach)
    waves = 2 * np.hstack([phases[:, :0:-1].conj(), phases]).T * grid.weights

    def by_lag(products: Array, least: int, most: int) -> Array:
        chosen = waves[least + reach : most + reach + 1]
        return combine(chosen.real, products.real) - combine(chosen.imag, products.imag)

    starts = np.cumsum([0, *(group.size for group in groups)])
    information = np.zeros((starts[-1], starts[-1]))
    for index, rows in enumerate(groups):
        at_first, at_second = covariance[:, rows.first].conj(), covariance[:, rows.second]
        for other, columns in enumerate(groups[index:], start=index):
            (first, last), count = rows.lags[[0, -1]], len(columns.lags)
            crossed = at_second[:, :, columns.first] * at_first[:, :, columns.second]
            sums = by_lag(crossed, first + columns.lags[0], last + columns.lags[-1])
            straight = at_second[:, :, columns.second] * at_first[:, :, columns.first]
            gaps = by_lag(straight, first - columns.lags[-1], last - columns.lags[0])
            part = information[starts[index] : starts[index + 1], starts[other] : starts[other + 1]]
            tiles = part.reshape(len(rows.lags), len(rows.first), count, sums.shape[2])
            # The tile of two lags depends on their sum and on their difference.
            for row, tile in enumerate(tiles):
                window = slice(row, row + count)
                np.add(sums[window], gaps[window][::-1], out=tile.swapaxes(0, 1))
    return information


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, with its S − GG*. `moments` has lags 0..n of RG, for the sample spectrum R."""

    vector: Array
    loss: float
    precision: Precision
    moments: Array

    @property
    def response(self) -> Array:
        """G(θ) at each frequency."""
        return self.precision.response

    @cached_property
    def spread(self) -> Array:
        """Σ(θ)G(θ) at each frequency, where Σ is the model's spectrum."""
        return self.precision.solved(self.response)

    @cached_property
    def single(self) -> Array:
        """S − GG* at each frequency, in single precision, for the cheap preconditioner."""
        symbol = self.precision.symbol
        return symbol.astype(np.complex64 if np.iscomplexobj(symbol) else np.float32)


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
        self._lags, self._moments = lags, lags.take(self._entries)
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

    def at(self, vector: Array) -> Point | None:
        """The model and its loss at these coefficients. None unless S−L is definite."""
        model = self.structure(vector)
        try:
            precision = model.precision()
        except np.linalg.LinAlgError:
            return None
        moments = filtered(self._lags, model.factor)
        loss = 2 * self._moments @ vector[: len(self._entries)] + self._weights @ vector**2
        loss -= self.grid.weights @ precision.logdets + np.vdot(moments, model.factor)
        return Point(vector, float(loss), precision, moments)

    def gradient(self, point: Point) -> Array:
        latent, precision = self.grid.taps(point.spread) - point.moments, point.precision
        if self._fixed:
            latent = (self._start.factor.mT @ latent).sum(axis=0)
        fitted = self._band(precision.covariances(self._p, self._q), precision.variances)
        slopes = np.r_[self._moments - fitted, latent.ravel()]
        gradient: Array = 2 * (slopes + self._weights * point.vector)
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

    def information(self, point: Point) -> Array:
        """The upper triangle of the expected Hessian."""
        identity = np.broadcast_to(np.eye(self.channels), point.precision.covariance.shape)
        fixed = combine(self.grid.phases, self._start.factor)
        ends = np.concatenate([identity, -point.response, fixed], axis=2)
        products = adjoint(ends) @ point.precision.covariance @ ends
        hessian = fisher_information(self.grid, products, self.links)
        diagonals(hessian)[:] += 2 * self._weights
        return hessian

    def preconditioned(self, point: Point, slope: Array) -> Array:
        """A cheap approximation to the inverse Hessian times `slope`."""
        grid, count, drivers = self.grid, len(self._entries), self._start.n_latent
        sparse = self._halved(self._sandwich(point, self._halved(slope[:count] / 2)))
        power = adjoint(point.response) @ point.spread + 0.1 * np.eye(drivers)
        if self._fixed:
            inverse = np.linalg.inv(np.tensordot(grid.weights, power, 1).real)
            latent = inverse @ slope[count:].reshape(drivers, drivers) @ inverse / 4
        else:
            response = combine(grid.phases, self._factor(slope))
            latent = grid.taps(point.precision.times(response @ np.linalg.inv(power))) / 2
        return np.concatenate([sparse, latent.ravel()])

    def _sandwich(self, point: Point, vector: Array) -> Array:
        """Lags 0..n of XDX on the support of S, where X = S − GG*, and D is the S of `vector`."""
        p, q, own = self._p, self._q, np.arange(self.channels)
        # Dense products are about thirty times faster for each multiplication.
        if 30 * (len(p) + len(own)) > len(own) ** 2:
            middle = self._add_symbol(vector, np.zeros_like(point.single))
            product = sandwich(point.single, middle)
            return self._band(product[:, p, q], diagonals(product).real)

        def matrix(coefficients: Array) -> Any:
            edges, diagonal = self._symbol_on_support(coefficients)
            entries = np.hstack([edges, edges.conj(), diagonal])
            return block_diagonal(np.r_[p, q, own], np.r_[q, p, own], entries, len(own))

        # XDX = SDS − AG* − GA*, where A = SDG − G(G*DG)/2.
        outer, middle, response = matrix(point.vector), matrix(vector), point.response
        flat = middle @ response.reshape(outer.shape[0], response.shape[2])
        half = (outer @ flat).reshape(response.shape)
        half -= response @ (adjoint(response) @ flat.reshape(response.shape)) / 2
        rows, columns, offsets = np.r_[p, own], np.r_[q, own], len(own) * np.arange(len(half))
        places = (np.add.outer(offsets, one).ravel() for one in (rows, columns))
        entries = (outer @ middle @ outer)[tuple(places)].reshape(len(half), -1)
        entries -= np.vecdot(response[:, columns], half[:, rows])
        entries -= np.vecdot(half[:, columns], response[:, rows])
        return self._band(entries[:, : len(p)], entries[:, len(p) :].real)

    def _factor(self, vector: Array) -> Array:
        start, latent = self._start, vector[len(self._entries) :]
        if self._fixed:
            return start.factor @ latent.reshape(start.n_latent, start.n_latent)
        return latent.reshape(start.factor.shape)

    def _add_symbol(self, vector: Array, symbol: Array) -> Array:
        """Add the Fourier transform of the S of `vector` to `symbol`, in place."""
        edges, diagonal = self._symbol_on_support(vector)
        symbol[:, self._p, self._q] += edges
        symbol[:, self._q, self._p] += edges.conj()
        diagonals(symbol)[:] += diagonal
        return symbol

    def _symbol_on_support(self, vector: Array) -> tuple[Array, Array]:
        """The Fourier transform of the S of `vector`, on the edges p < q and on the diagonal."""
        edges, own = np.split(vector[: len(self._entries)], [self.links[0].size])
        return (
            self._waves @ edges.reshape(self._waves.shape[1], len(self._p)),
            2 * self.grid.phases.real @ own.reshape(-1, self.channels),
        )

    def _band(self, edges: Array, own: Array) -> Array:
        """The inverse Fourier transform of these values on the edges and diagonal, as a vector."""
        weights = self.grid.weights
        parts = (adjoint(self._waves) * weights) @ edges, (self.grid.phases.real.T * weights) @ own
        return np.concatenate([part.real for part in parts], axis=None)

    def _halved(self, entries: Array) -> Array:
        """Halve the diagonal at lag 0, in place: the transform counts every coefficient twice."""
        entries[self.links[0].size :][: self.channels] /= 2
        return entries
