"""Penalised solves along a path. Their supports are the candidate graphs."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import ConvergenceWarning, Solution, Status
from slgm_cvx.estimation.refit.maximum import PERIOD_DOUBLINGS
from slgm_cvx.estimation.selection.evidence import noise_penalties
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.sample import Sample
from slgm_cvx.solvers.dispatch import solve

# A support that is pruned afterwards need not be known more exactly.
_SCREENING_TOL = 1e-3


@dataclass(frozen=True)
class Setting:
    """An order, and each penalty as a multiple of its noise level, unless the user fixed it."""

    order: int
    sparse_factor: float = 1.0
    rank_factor: float = 1.0

    def problem(self, sample: Sample, options: Options) -> Problem:
        sparse, rank = self.penalties(sample, options)
        lags = sample.lags(self.order)
        return Problem(lags, options.period, sparse_penalty=sparse, rank_penalty=rank)

    def penalties(self, sample: Sample, options: Options) -> tuple[float | Array, float]:
        sparse, rank = noise_penalties(sample.length, sample.channels, self.order)
        sparse, rank = self.sparse_factor * sparse, self.rank_factor * rank
        if options.n_latent == 0:
            rank = np.inf
        return (
            sparse if options.sparse_penalty is None else options.sparse_penalty,
            rank if options.rank_penalty is None else options.rank_penalty,
        )


def path(
    sample: Sample, settings: Sequence[Setting], options: Options, start: Solution | None
) -> list[Solution]:
    """Each solve starts from the one before."""
    tol = max(options.tol, _SCREENING_TOL) if options.sparse_penalty is None else options.tol
    solutions = []
    for setting in settings:
        start = solved(setting.problem(sample, options), replace(options, tol=tol), "admm", start)
        solutions.append(start)
    return solutions


def solved(problem: Problem, options: Options, method: str, start: Solution | None) -> Solution:
    """A solve that does not warn. The caller must heed its status."""
    if start and start.status is Status.OPTIMAL and start.problem.lags.shape == problem.lags.shape:
        problem = replace(problem, period=start.problem.period)
    else:
        start = None
    for _ in range(PERIOD_DOUBLINGS + 1):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solve(
                problem,
                method,
                options.tol,
                max_iter=options.max_iter,
                time_limit=options.time_limit,
                warm_start=start if method == "admm" else None,
                threads=1 if method == "admm" else None,
            )
        if solution.status is not Status.UNBOUNDED or options.period or not problem.order:
            break
        # Sharp spectral peaks can leave the lags with no completion on a coarse grid.
        problem, start = replace(problem, period=2 * problem.period), None
    return solution
