"""The loss of a structure as a smooth function of its free coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import combine
from slgm_cvx.estimation.refit.information import Links, fisher_information
from slgm_cvx.estimation.refit.structure import Structure


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients, with the symbols of S−L and of G that they give."""

    vector: Array
    loss: float
    precision: Array
    response: Array

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.precision)


class Likelihood:
    """A vector holds the edges at lags −n..n, half of S_0's diagonal, the other diagonals, and G.

    With `fixed_subspace`, G = G₀A for the starting G₀, and the vector holds A instead. L is then
    G₀HG₀* with H = AAᵀ, and the problem is convex in S and H. Otherwise `ridge` weighs ‖G‖², which
    keeps a driver from merging with a single channel. `prior` has a further weight for the square
    of each entry of S and of G.
    """

    def __init__(
        self,
        start: Structure,
        lags: Array,
        *,
        ridge: float = 0,
        prior: tuple[Array, Array] | None = None,
        fixed_subspace: bool = False,
    ) -> None:
        self._start, self.grid, self._ridge = start, start.grid, ridge
        self._fixed = fixed_subspace
        self._sample = self.grid.symbol(lags)
        order, self.channels, drivers = start.order, len(start.adjacency), start.n_latent
        p, q = np.nonzero(np.triu(start.adjacency))
        own, lag = np.arange(self.channels), np.arange(order + 1)
        positions = np.arange(lags.size).reshape(lags.shape)
        self._entries = np.concatenate(
            [positions[:0:-1, q, p], positions[:, p, q], positions[:, own, own]], axis=None
        )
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
        self.first: Array = np.r_[self._coefficients(start.sparse.copy()), latent.ravel()]
        self._prior = np.zeros_like(self.first)
        if prior:
            self._prior = np.r_[prior[0].take(self._entries), prior[1].ravel()]

    def structure(self, vector: Array) -> Structure:
        sparse, factor = self._blocks(vector)
        return replace(self._start, sparse=sparse, factor=factor)

    def at(self, vector: Array) -> Point:
        """The loss is inf unless S−L is positive definite."""
        grid, (sparse, factor) = self.grid, self._blocks(vector)
        response = combine(grid.phases, factor)
        precision = grid.symbol(sparse) - response @ adjoint(response)
        traces = np.einsum("kpq,kqp->k", self._sample, precision).real
        loss = grid.weights @ traces + self._ridge * np.vdot(factor, factor)
        loss += self._prior @ vector**2
        return Point(vector, float(loss) - grid.mean_logdet(precision), precision, response)

    def bend(self, direction: Array) -> Array:
        """What a step's square takes from S−L on the support, for S to give back.

        The loss has long valleys along which S and L grow together, and they curve by this much.
        """
        bend = np.zeros_like(direction)
        if self._start.n_latent:
            response = combine(self.grid.phases, self._blocks(direction)[1])
            square = self.grid.band(response @ adjoint(response))
            bend[: len(self._entries)] = self._coefficients(square)
        return bend

    def gradient(self, point: Point) -> Array:
        excess = point.covariance - self._sample
        latent = self.grid.taps(excess @ point.response)
        if self._fixed:
            latent = (self._start.factor.mT @ latent).sum(axis=0)
        latent = latent.ravel() + self._ridge * point.vector[len(self._entries) :]
        gradient: Array = 2 * np.r_[-self.grid.band(excess).take(self._entries), latent]
        gradient += 2 * self._prior * point.vector
        return gradient

    def information(self, point: Point) -> Array:
        """The expected Hessian."""
        identity = np.broadcast_to(np.eye(self.channels), point.precision.shape)
        fixed = combine(self.grid.phases, self._start.factor)
        ends = np.concatenate([identity, -point.response, fixed], axis=2)
        hessian = fisher_information(self.grid, adjoint(ends) @ point.covariance @ ends, self.links)
        diagonals(hessian)[:] += 2 * self._prior
        return hessian

    def preconditioned(self, point: Point, slope: Array) -> Array:
        """A cheap guess at the inverse Hessian times `slope`. It is exact on the full graph."""
        grid, count, precision = self.grid, len(self._entries), point.precision
        blocks = self._sparse(slope[:count] / 2)
        diagonals(blocks)[0] /= 2
        sparse = self._coefficients(grid.band(precision @ grid.symbol(blocks) @ precision))
        drivers = self._start.n_latent
        power = adjoint(point.response) @ point.covariance @ point.response + 0.1 * np.eye(drivers)
        if self._fixed:
            inverse = np.linalg.inv(np.tensordot(grid.weights, power, 1).real)
            latent = inverse @ slope[count:].reshape(drivers, drivers) @ inverse / 4
        else:
            response = combine(grid.phases, slope[count:].reshape(self._start.factor.shape))
            latent = grid.taps(precision @ response @ np.linalg.inv(power)) / 2
        return np.concatenate([sparse, latent.ravel()])

    def _coefficients(self, blocks: Array) -> Array:
        diagonals(blocks)[0] /= 2
        return blocks.take(self._entries)

    def _sparse(self, coefficients: Array) -> Array:
        sparse = np.zeros(self._start.sparse.shape)
        sparse.put(self._entries, coefficients)
        sparse[0] = sparse[0] + sparse[0].T
        return sparse

    def _blocks(self, vector: Array) -> tuple[Array, Array]:
        start, count = self._start, len(self._entries)
        sparse, latent = self._sparse(vector[:count]), vector[count:]
        if self._fixed:
            return sparse, start.factor @ latent.reshape(start.n_latent, start.n_latent)
        return sparse, latent.reshape(start.factor.shape)
