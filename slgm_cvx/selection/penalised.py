"""The paper's problem on a prepared sample: its noise levels, and solves that do not warn."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.entropy import NoSymbolError
from slgm_cvx.core.graph import adjacency
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Estimate, Guess, Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure, periods
from slgm_cvx.selection.settings import SelectionSettings, SolverSettings
from slgm_cvx.solvers.dispatch import estimate_quietly, solve_quietly

Result = TypeVar("Result", bound=Solution | Estimate)


def noise_penalties(length: int, channels: int, order: int) -> tuple[float, float]:
    """(a, b) just above the sampling noise of the lags of standardised, nearly white channels."""
    extreme = np.sqrt(2 * np.log(max(channels**2 / 2, 1)))
    sparse = 0.8 * (2 * order + 2) + 0.6 * np.sqrt(2 * order + 4) * extreme
    return float(sparse / np.sqrt(length)), float(2 * np.sqrt(channels * (2 * order + 1) / length))


def noise_ratio(sample: Sample, order: int) -> float:
    """The signal-to-noise ratio of a driver that is fitted to noise.

    With d coefficients, it finds the largest eigenvalue of a d × d sample covariance. That lies at
    the edge of Marchenko and Pastur's law.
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
    """The paper's problem at this sparse penalty, with or without `drivers`, and not reweighted.

    Unless it is given, the rank penalty is its noise level. It falls with a sparse penalty that is
    below the noise level, or edges would take over from drivers.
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
    """A solve that only serves to choose among models, with any `weight` as the rank penalty."""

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
            # Weights that are nearly singular at some frequency need a flat part. From a lift of
            # twice the order, their own symbol is definite.
            weight[0], lift = (1 + lift) * first, 10 * lift


def _while_unbounded(
    problem: Problem, solver: SolverSettings, attempt: Callable[[Problem], Result]
) -> Result:
    """Sharp spectral peaks can leave the lags with no completion, until the period is doubled."""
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
