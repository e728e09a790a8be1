"""The paper's problem: at a given sparse penalty, and with penalties that give a chosen model."""

from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array, frozen
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.penalty import Pairs
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.structure import Structure, periods
from slgm_cvx.estimation.settings import SETTINGS
from slgm_cvx.solvers.dispatch import solve_quietly, takes


def noise_penalties(length: int, channels: int, order: int) -> tuple[float, float]:
    """(a, b) just above the sampling noise of the lags of standardised, nearly white channels."""
    extreme = np.sqrt(2 * np.log(max(channels**2 / 2, 1)))
    sparse = 0.8 * (2 * order + 2) + 0.6 * np.sqrt(2 * order + 4) * extreme
    return float(sparse / np.sqrt(length)), float(2 * np.sqrt(channels * (2 * order + 1) / length))


def penalised_graph(
    sample: Sample, order: int, sparse_penalty: float | Array, drivers: bool, options: Options
) -> tuple[Array, bool]:
    """The support of S at this penalty, with or without `drivers`, and whether it is certified."""
    rank = _rank_penalty(sample, order, sparse_penalty, drivers, options)
    lags = sample.lags(order)
    penalty = _with_known_edges(sample, sparse_penalty)
    problem = Problem(lags, options.period, sparse_penalty=penalty, rank_penalty=rank)
    solution = _solve(problem, replace(options, method="admm"), None)
    return graph_of(solution), solution.status is Status.OPTIMAL


def graph_of(solution: Solution) -> Array:
    """The support of S. An unbounded problem has none."""
    return solution.adjacency & (solution.status is not Status.UNBOUNDED)


def solve_for_model(
    sample: Sample,
    model: Structure,
    deviances: Array,
    sparse_penalty: float | Array | None,
    options: Options,
) -> Solution:
    """The solution whose S has the graph of `model`, and whose L is zero unless it has drivers.

    An edge pays a small share of what its entry of `deviances` could bear, and any other pair pays
    enough to stay out. A penalty that is given is used as it is, and may give another model.
    """
    sparse_level, rank_level = noise_penalties(sample.length, sample.channels, model.order)
    penalty, edges = sparse_penalty, model.adjacency & (sparse_penalty is None)
    if penalty is None:
        # A score of z vanishes at a penalty of about 2z/√T.
        bearable = np.sqrt(deviances / sample.length) / 2
        penalty = np.where(
            edges, bearable.clip(max=SETTINGS.edge_penalty_share * sparse_level), np.inf
        )
    else:
        penalty = _with_known_edges(sample, penalty)
    rank_penalty = _rank_penalty(sample, model.order, sparse_penalty, model.n_latent > 0, options)
    lags = sample.lags(model.order)
    problem = Problem(lags, options.period, sparse_penalty=penalty, rank_penalty=rank_penalty)
    needs_driver = model.n_latent > 0 and options.rank_penalty is None
    solution = _solve(problem, options, None)
    for _ in range(SETTINGS.most_trials):
        lost, no_driver = edges & ~solution.adjacency, needs_driver and not solution.low_rank.any()
        if solution.status is not Status.OPTIMAL or not (lost.any() or no_driver):
            break
        if lost.any():
            problem = replace(problem, sparse_penalty=np.where(lost, 0, problem.sparse_penalty))
        if no_driver:
            problem = replace(problem, rank_penalty=problem.rank_penalty / 2)
        # At a loose tolerance a warm start may be accepted as it is, and then is no help.
        solution = _solve(problem, options, solution if solution.iterations else None)
    if sparse_penalty is None:
        solution = _with_finite_sparse_penalty(solution, sparse_level)
    if options.rank_penalty is None and options.n_latent is None and not model.n_latent:
        solution = _with_finite_rank_penalty(solution, rank_level)
    return solution


def _with_known_edges(sample: Sample, penalty: float | Array) -> float | Array:
    """The penalty, with 0 for the required edges and inf for the forbidden ones."""
    if sample.known is None:
        return penalty
    return np.where(sample.known, np.where(sample.known > 0, 0, np.inf), penalty)


def _rank_penalty(
    sample: Sample,
    order: int,
    sparse_penalty: float | Array | None,
    drivers: bool,
    options: Options,
) -> float:
    """The one that is given; or else inf without `drivers`, and the noise level with them.

    It falls with a sparse penalty below the noise level, or edges would take over from drivers.
    """
    if options.rank_penalty or not drivers:
        return options.rank_penalty or np.inf
    sparse_level, rank_level = noise_penalties(sample.length, sample.channels, order)
    paid = np.ravel(0 if sparse_penalty is None else sparse_penalty)
    paid = paid[(paid > 0) & (paid < np.inf)]
    return rank_level * min(float(np.median(paid)) / sparse_level, 1) if len(paid) else rank_level


def _solve(problem: Problem, options: Options, start: Solution | None) -> Solution:
    """A solve that does not warn. The caller must heed its status."""
    method, first = options.method, (start.problem if start else problem).period
    # Sharp spectral peaks can leave the lags with no completion on a coarse grid.
    for period in periods(first, problem.order, options.period is not None):
        solution = solve_quietly(
            replace(problem, period=period),
            method,
            options.tol,
            max_iter=options.max_iter,
            time_limit=options.time_limit,
            warm_start=start if period == first and takes(method, "warm_start") else None,
            threads=options.threads if takes(method, "threads") else None,
        )
        if solution.status is not Status.UNBOUNDED:
            break
    return solution


def _with_finite_sparse_penalty(solution: Solution, least: float) -> Solution:
    """Restate the solved problem with finite penalties that keep the forbidden pairs out."""
    problem = solution.problem
    pairs, forbidden = Pairs(problem.n_channels, problem.order), np.isinf(problem.sparse_penalty)
    needed = pairs.dual_norms(pairs.gather(_deviation(solution))).max()
    penalty = np.where(forbidden, max(least, 1.01 * needed), problem.sparse_penalty)
    return replace(solution, problem=replace(problem, sparse_penalty=penalty))


def _with_finite_rank_penalty(solution: Solution, least: float) -> Solution:
    """Restate the solved problem with a finite rank penalty at which L = 0 is optimal."""
    problem = solution.problem
    deviation = FrequencyGrid(problem.order, problem.period).symbol(_deviation(solution))
    penalty = max(least, -1.01 * float(np.linalg.eigvalsh(deviation).min()))
    multiplier = frozen(deviation + penalty * np.eye(problem.n_channels))
    problem = replace(problem, rank_penalty=penalty)
    return replace(solution, problem=problem, multiplier_symbol=multiplier)


def _deviation(solution: Solution) -> Array:
    """Z = band(Σ) − R, or zero if the solve found no Σ."""
    problem = solution.problem
    band = FrequencyGrid(problem.order, problem.period).band(solution.covariance_symbol)
    deviation: Array = np.nan_to_num(band - problem.lags)
    return deviation
