"""A model with a fixed graph and number of hidden drivers, initialised from a penalised fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.autoregression import Autoregression, factorise
from slgm_cvx.core.circulant import FrequencyGrid, combine, factor_blocks, inner
from slgm_cvx.core.precision import Precision, precision_of
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers.directions import Directions, directions_of

# The period, which is the number of frequencies, is doubled up to this multiple of its default.
_LONGEST_MULTIPLE = 32
# For each lag, the rounds that fit a filter to the drivers' frequency response.
_ALIGNMENTS = 20
# A floor on each driver's initial eigenvalue, since a zero column of G is a stationary point.
_LEAST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Structure:
    """The inverse spectrum S − GG*, with S zero outside `adjacency` and its diagonal.

    `sparse` has shape (n+1, m, m). `factor` has the coefficients of G(θ) = Σ_j G_j e^{−ijθ}, of
    shape (n+1, m, drivers). `converged` says whether the fit that gave them did.
    """

    adjacency: Array
    sparse: Array
    factor: Array
    period: int
    converged: bool = field(default=False, kw_only=True)

    @property
    def order(self) -> int:
        return len(self.sparse) - 1

    @property
    def n_latent(self) -> int:
        return int(self.factor.shape[2])

    @property
    def n_edges(self) -> int:
        return int(self.adjacency.sum()) // 2

    @cached_property
    def grid(self) -> FrequencyGrid:
        return FrequencyGrid(self.order, self.period)

    @property
    def support(self) -> Array:
        """Where each block of S may be non-zero."""
        return self.adjacency | np.eye(len(self.adjacency), dtype=bool)

    @cached_property
    def low_rank(self) -> Array:
        return factor_blocks(self.factor)

    def precision(self) -> Precision:
        """S−L on the grid. Raises LinAlgError unless it is positive definite there."""
        return precision_of(self.grid.phases, self.sparse, self.factor)

    def loss(self, lags: Array) -> float:
        """−mean logdet (S−L) + ⟨R, S−L⟩: the deviance per time step, up to a constant."""
        try:
            logdet = self.grid.weights @ self.precision().logdets
        except np.linalg.LinAlgError:
            return np.inf
        return inner(lags, self.sparse - self.low_rank) - float(logdet)

    @property
    def process(self) -> Autoregression:
        """The autoregression whose inverse spectrum this is."""
        return self._factorised[0]

    def is_process(self) -> bool:
        """Whether S−L is positive definite between the grid's frequencies too, as it should be."""
        try:
            return self._factorised[1]
        except np.linalg.LinAlgError:
            return False

    @cached_property
    def _factorised(self) -> tuple[Autoregression, bool]:
        with workers(None):  # as in the fit, since BLAS's own threads round differently
            return factorise(self.sparse, self.period, factor=self.factor)

    def on_graph(self, adjacency: Array) -> "Structure":
        """The model on this graph. S's diagonal offsets dropped edges, to keep S−L nearly definite.

        Each channel is regressed on itself in place of the neighbours that it loses.
        """
        moved, grid = replace(self, adjacency=adjacency), self.grid
        sparse = self.sparse * moved.support
        if (dropped := self.sparse - sparse).any():
            covariance = np.linalg.inv(grid.symbol(self.sparse - self.low_rank))
            lost = np.einsum("kpq,kqp->kp", grid.symbol(dropped), covariance).real
            diagonals(sparse)[:] += grid.taps((lost / diagonals(covariance).real)[:, :, None])[
                :, :, 0
            ]
        return replace(moved, sparse=sparse)

    def definite(self, lags: Array) -> "Structure":
        """The model, with S's diagonal raised and S−L rescaled if S−L is not positive definite."""
        if np.isfinite(self.loss(lags)):
            return self
        symbol, repairs = self.grid.symbol(self.sparse - self.low_rank), []
        for sizes in (np.ones(len(self.adjacency)), np.abs(diagonals(symbol)).mean(axis=0) + 1e-3):
            least = np.linalg.eigvalsh(symbol / np.sqrt(np.outer(sizes, sizes))).min()
            sparse = self.sparse.copy()
            diagonals(sparse)[0] += (1e-6 - 1.2 * min(least, 0)) * sizes
            # The multiple of S−L with the least loss has ⟨R, S−L⟩ = m, where R is `lags`.
            cost = inner(lags, sparse - self.low_rank)
            size = len(sizes) / cost if cost > 0 else 1
            repairs.append(replace(self, sparse=size * sparse, factor=np.sqrt(size) * self.factor))
        return min(repairs, key=lambda repair: repair.loss(lags))

    def by_driver(self) -> "Structure":
        """The same model, with G rotated to make mean G*S⁻¹G diagonal, strongest driver first."""
        grid = self.grid
        response = combine(grid.phases, self.factor)
        shares = adjoint(response) @ precision_of(grid.phases, self.sparse).solved(response)
        rotation = np.linalg.eigh(np.tensordot(grid.weights, shares, 1).real)[1]
        return replace(self, factor=self.factor @ rotation[:, ::-1])


def periods(first: int, order: int, fixed: bool) -> Iterator[int]:
    """The periods to try: `first`, then its doublings unless it is `fixed` or the order is 0."""
    yield first
    while order and not fixed and first < _LONGEST_MULTIPLE * default_period(order):
        first *= 2
        yield first


def structure_of(solution: Solution, graph: Array, n_latent: int) -> Structure:
    """The solution on `graph`, with the `n_latent` strongest directions of its L as drivers."""
    problem, sparse = solution.problem, solution.sparse
    factor = np.zeros((problem.order + 1, problem.n_channels, n_latent))
    if solution.status is Status.UNBOUNDED:  # its S is a direction of unboundedness, not a model
        sparse = np.zeros_like(sparse)
        sparse[0] = np.eye(problem.n_channels)
    elif n_latent:
        factor = factor_of(directions_of(solution, n_latent), n_latent)
    return Structure(graph, sparse, factor, problem.period).on_graph(graph)


def factor_of(directions: Directions, count: int) -> Array:
    """The coefficients of a G such that GG* is near the `count` strongest directions of L."""
    sizes = np.sqrt(directions.shares[:, None, :count].clip(min=_LEAST_SHARE))
    root = directions.sparse.times(directions.vectors[:, :, :count]) * sizes
    return _short_filter(directions.grid, root)


def _short_filter(grid: FrequencyGrid, root: Array) -> Array:
    """The filter of lags 0..n whose response is nearest to `root`, up to a rotation per frequency.

    Procrustes rotations alternate with least squares, with Nesterov's momentum. They need a good
    start, since they cannot undo a rotation that winds around the circle of frequencies.
    """
    taps = last = _filter_in_span(grid, root)
    for step in range(1 + _ALIGNMENTS * grid.order):
        ahead = taps + (step - 1) / (step + 2) * (taps - last)
        left, _, right = np.linalg.svd(adjoint(root) @ combine(grid.phases, ahead))
        last, taps = taps, grid.taps(root @ (left @ right))
    return taps


def _filter_in_span(grid: FrequencyGrid, root: Array) -> Array:
    """A filter of lags 0..n whose response lies most nearly in the column space of `root`.

    This is the subspace method of blind identification (Moulines et al., 1995). Each column is
    removed from `root` before the next is found, or that could be a delayed copy of it.
    """
    columns, waves = [], grid.phases.conj() * np.sqrt(grid.weights)[:, None]
    while root.shape[2]:
        bases = np.hstack(list(map(np.kron, waves[:, :, None], np.linalg.qr(root)[0])))
        axes = np.linalg.svd(np.hstack([bases.real, bases.imag]), full_matrices=False)[0]
        columns.append(axes[:, 0].reshape(grid.order + 1, -1, 1))
        weights = np.linalg.pinv(root) @ combine(grid.phases, columns[-1])
        root = root @ np.linalg.qr(weights, "complete")[0][:, :, 1:]
    return np.dstack(columns)
