"""Penalised likelihood for an inverse spectrum S − L, with S sparse and L of low rank.

A fixed penalty shrinks strong edges and drivers along with the noise. So the convex problem is
solved in rounds, with weights that are continuous in the last solution: strong pairs and strong
directions (eigenvectors of L against S) are penalised less. A gain is a drop in deviance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array, adjoint, diagonals, lifted
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.circulant import FrequencyGrid, sandwich
from slgm_cvx.core.entropy import NoSymbolError
from slgm_cvx.core.precision import entries_at, precision_of
from slgm_cvx.core.problem import Problem, default_period
from slgm_cvx.core.solution import Estimate, Guess, Solution, Status, adjacency, is_solved
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure, periods
from slgm_cvx.selection.settings import DriverSettings, SelectionSettings, SolverSettings
from slgm_cvx.solvers.directions import Directions, directions_of
from slgm_cvx.solvers.dispatch import estimate_quietly, solve_quietly

Result = TypeVar("Result", bound=Solution | Estimate)


def noise_penalties(length: float, channels: int, order: int) -> tuple[float, float]:
    """Sparse and rank penalties just above the sampling noise of standardised, white channels."""
    extreme = np.sqrt(2 * np.log(max(channels**2 / 2, 1)))
    sparse = 0.8 * (2 * order + 2) + 0.6 * np.sqrt(2 * order + 4) * extreme
    return float(sparse / np.sqrt(length)), float(2 * np.sqrt(channels * (2 * order + 1) / length))


def noise_ratio(sample: Sample, order: int) -> float:
    """The signal-to-noise ratio of a driver that is fitted to noise.

    With d coefficients, it is the largest eigenvalue of a d × d sample covariance of white noise,
    less 1. That eigenvalue lies at the upper edge of the Marchenko–Pastur law.
    """
    size = sample.channels * (order + 1)
    return float((1 + np.sqrt(size * sample.inflation.mean() / sample.length)) ** 2 - 1)


def plain_problem(
    sample: Sample,
    order: int,
    sparse_penalty: float | Array,
    drivers: bool,
    settings: SelectionSettings,
) -> Problem:
    """The convex problem at this sparse penalty, with or without `drivers`, and not reweighted.

    Unless it is given, the rank penalty is that of `noise_penalties`. It falls in proportion if the
    sparse penalty is below its value there, or else edges would replace the drivers.
    """
    sparse_level, rank_penalty = noise_penalties(sample.length, sample.channels, order)
    given = np.ravel(sparse_penalty)
    if len(given := given[(given > 0) & (given < np.inf)]):
        rank_penalty *= min(float(np.median(given)) / sparse_level, 1)
    return Problem(
        sample.lags(order),
        settings.solver.period,
        sparse_penalty=with_known_edges(sample, sparse_penalty),
        rank_penalty=settings.rank_penalty or (rank_penalty if drivers else np.inf),
    )


def with_known_edges(sample: Sample, penalty: float | Array) -> float | Array:
    """The penalty, with 0 for the required edges and inf for the forbidden ones."""
    if sample.known is None:
        return penalty
    return np.where(sample.known, np.where(sample.known > 0, 0, np.inf), penalty)


def graph_of(solution: Solution) -> Array:
    """The support of S. An unbounded problem has none."""
    return solution.adjacency & (solution.status is not Status.UNBOUNDED)


def solved(
    problem: Problem, solver: SolverSettings, start: Solution | Estimate | None = None
) -> Solution:
    """A solve that does not warn. The caller must heed its status."""
    limits = solver.tol, solver.max_iter, solver.time_limit

    def attempt(one: Problem) -> Solution:
        warm = start and start.problem.period == one.period and solver.method == "admm"
        return solve_quietly(one, solver.method, *limits, warm_start=start if warm else None)

    return _while_unbounded(problem, solver, attempt)


def estimated(
    problem: Problem,
    solver: SolverSettings,
    start: Solution | Guess | None = None,
    weight: Array | None = None,
) -> Solution | Estimate:
    """A solve for comparing models, maybe uncertified. A `weight` replaces the rank penalty."""

    def attempt(one: Problem) -> Solution | Estimate:
        cold = isinstance(start, Solution) and start.problem.period != one.period
        limits = solver.tol, solver.max_iter, solver.time_limit
        return estimate_quietly(one, *limits, None if cold else start)

    if weight is None:
        return _while_unbounded(problem, solver, attempt)
    first, lift = weight[0].copy(), 1e-3
    while True:
        try:
            return _while_unbounded(replace(problem, rank_penalty=weight), solver, attempt)
        except NoSymbolError:
            # The weight must be the lags of a positive definite spectrum, so inflate its lag 0. A
            # lift of twice the order is always enough.
            weight[0], lift = (1 + lift) * first, 10 * lift


def _while_unbounded(
    problem: Problem, solver: SolverSettings, attempt: Callable[[Problem], Result]
) -> Result:
    """Double the number of frequencies while the problem is unbounded, as sharp peaks may cause."""
    for period in periods(problem.period, problem.order, solver.period is not None):
        result = attempt(problem if period == problem.period else replace(problem, period=period))
        if not (isinstance(result, Solution) and result.status is Status.UNBOUNDED):
            break
    return result


def loss_of(solution: Solution | Estimate) -> float:
    """The objective without its penalties: the deviance per time step, up to a constant."""
    problem = solution.problem
    if isinstance(solution, Estimate):
        graph = adjacency(solution.sparse)
        return Structure(graph, solution.sparse, solution.factor, problem.period).loss(problem.lags)
    grid = FrequencyGrid(problem.order, problem.period)
    return grid.loss(problem.lags, solution.sparse - solution.low_rank)


@dataclass(frozen=True, eq=False)
class Round:
    """One solve. It has `converged` if it and all the rounds before it have."""

    solution: Solution | Estimate
    directions: Directions
    converged: bool


def penalty_levels(sample: Sample, order: int, settings: DriverSettings) -> tuple[float, float]:
    """The sparse and rank penalties before reweighting, just high enough to keep out noise."""
    sparse = noise_penalties(sample.length / sample.inflation.mean(), sample.channels, order)[0]
    return sparse, settings.rank_margin * noise_ratio(sample, order)


def conditioned_lags(sample: Sample, order: int, settings: DriverSettings) -> Array:
    """The autocovariances, plus enough white noise to keep collinear channels well conditioned.

    Once strong edges and drivers are hardly penalised, nothing else keeps the problem well posed.
    """
    return lifted(sample.lags(order), max(settings.least_variance - sample.least_variance, 0))


def graph_penalties(
    sample: Sample, order: int, graph: Array, settings: DriverSettings
) -> float | Array:
    """Sparse penalties that are low on `graph`, as for a strong edge, and infinite elsewhere."""
    lowered = settings.edge_share * penalty_levels(sample, order, settings)[0]
    return with_known_edges(sample, np.where(graph, lowered, np.inf))


class Reweighting:
    """Iteratively reweighted solves at one order. If `graph` is given, only its edges may enter."""

    def __init__(
        self,
        sample: Sample,
        order: int,
        graph: Array | None,
        settings: DriverSettings,
        solver: SolverSettings,
    ) -> None:
        self._sample, self._order, self._graph, self._settings = sample, order, graph, settings
        self._solver, self._lags = solver, conditioned_lags(sample, order, settings)
        self._sparse_level, self._rank_level = penalty_levels(sample, order, settings)

    def free_solution(self, noise: float) -> Round:
        """The last round of reweighting, with no limit on the number of drivers.

        `noise` is the gain of a driver fitted to noise. The rounds end early if no direction gains
        a thousandth of that, or once the gains have settled.
        """
        first, rule = self._problem(self._first_pair_penalties(), None), self._settings
        last, earlier = self._round(estimated(first, self._solver), converged=True), np.zeros(1)
        for _ in range(rule.reweighting_rounds - 1):
            gains = last.directions.gains(self._sample.length) / noise
            changes = np.abs(gains - earlier) / (gains + rule.visible_gain)
            if not last.converged or gains[0] < 1e-3 or changes.max() < rule.settled_change:
                break
            last, earlier = self._next(last), gains
        return last

    def _next(self, last: Round) -> Round:
        """The round in which the directions of `last` are penalised less, the stronger they are."""
        least, level = self._settings.driver_share, self._rank_level
        shares = least + (1 - least) / (1 + last.directions.ratios / (2 * level)) ** 2
        weight = last.directions.weighted(level * shares, level)
        excess = self._unpenalised_excess(last)
        problem = self._problem(self._pair_penalties(excess), last.directions.grid.period)
        return self._round(estimated(problem, self._solver, last.solution, weight), last.converged)

    def _round(self, solution: Solution | Estimate, converged: bool) -> Round:
        return Round(solution, directions_of(solution), converged and is_solved(solution))

    def _unpenalised_excess(self, last: Round) -> Array:
        """Each pair's Wald statistic minus its degrees of freedom, as if the pair had no penalty.

        A Newton step adds lags 0..n of XZX to S, for X = S−L and Z = fitted − sample covariances.
        """
        solution, grid = last.solution, last.directions.grid
        deviation = grid.symbol(solution.deviation)
        if isinstance(solution, Estimate):
            precision = precision_of(grid.phases, solution.sparse, solution.factor)
            product = precision.times(adjoint(precision.times(deviation)))
        else:
            product = sandwich(grid.symbol(solution.sparse - solution.low_rank), deviation)
        return self._excess(solution.sparse + grid.band(product), solution.sparse)

    def _problem(self, sparse: float | Array, period: int | None) -> Problem:
        return Problem(
            self._lags,
            period or self._solver.period,
            sparse_penalty=with_known_edges(self._sample, sparse),
            rank_penalty=self._rank_level,
        )

    def _first_pair_penalties(self) -> float | Array:
        """Low penalties for the pairs that are strong in a full VAR, or L would absorb them."""
        sample, lags = self._sample, self._sample.lags(self._order).copy()
        # The ridge is slight unless the VAR has about as many coefficients as there are rows.
        diagonals(lags)[0] += 1e-6 + (len(lags) * sample.channels / sample.length) ** 2
        precision = precision_blocks(levinson(lags))
        excess = self._excess(precision, precision)
        return self._pair_penalties(excess, 3 * max(np.sort(excess)[-sample.channels :][0], 0))

    def _excess(self, estimate: Array, sparse: Array) -> Array:
        """For each pair p < q, Σ `estimate`² / variance − (2n+1), with variances from `sparse`."""
        grid = FrequencyGrid(self._order, default_period(self._order))
        own = entries_at(grid.phases, sparse, *np.diag_indices(sparse.shape[1])).real
        noise = (own.T * grid.weights) @ own * self._sample.inflation / self._sample.length
        squares = (estimate**2).sum(axis=0)
        deviances = (squares + squares.T - estimate[0] ** 2) / noise
        return squareform(deviances, checks=False) - (2 * self._order + 1)

    def _pair_penalties(self, excess: Array, doubt: float = 0) -> float | Array:
        """Penalties that fall as `excess` grows, to about half at `edge_deviance` + `doubt`."""
        if self._graph is not None:
            return graph_penalties(self._sample, self._order, self._graph, self._settings)
        strength = excess.clip(min=0) / (self._settings.edge_deviance + doubt)
        shares = self._settings.edge_share + (1 - self._settings.edge_share) / (1 + strength**2)
        return squareform(self._sparse_level * shares)
