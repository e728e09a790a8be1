"""One fit of a recording, with defaults for whatever is not given."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import ConvergenceWarning, Solution, Status
from slgm_cvx.estimation.defaults import noise_penalties, select_order
from slgm_cvx.estimation.preparation import data_warnings, standardise
from slgm_cvx.estimation.structure import Driver, Edge, hidden_drivers, ranked_edges
from slgm_cvx.solvers.dispatch import solve

_PERIOD_DOUBLINGS = 4


@dataclass(frozen=True)
class Fit:
    channels: list[str]
    n_samples: int
    solution: Solution
    edges: list[Edge]
    drivers: list[Driver]
    warnings: list[str]


def fit_series(
    series: Array,
    channels: Sequence[str],
    *,
    order: int | None = None,
    period: int | None = None,
    sparse_penalty: float | None = None,
    rank_penalty: float | None = None,
    **options: Any,
) -> Fit:
    """Standardise and solve; `options` go to `solve`. The caller must report the status."""
    standard = standardise(series, channels)
    notes = data_warnings(standard, channels)
    if order is None:
        order = select_order(standard)
        if period is not None and period > 0:
            order = min(order, (period - 1) // 2)
    lags = sample_lags(standard, order)
    sparse_noise, rank_noise = noise_penalties(len(series), len(channels), order)
    problem = Problem(
        lags,
        period,
        sparse_penalty=sparse_noise if sparse_penalty is None else sparse_penalty,
        rank_penalty=rank_noise if rank_penalty is None else rank_penalty,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(problem, **options)
        # Sharp spectral peaks can leave the lags with no completion on a coarse grid.
        for _ in range(_PERIOD_DOUBLINGS if period is None and order else 0):
            if solution.status is not Status.UNBOUNDED:
                break
            problem = replace(problem, period=2 * problem.period)
            solution = solve(problem, **options)
    if solution.status is Status.UNBOUNDED:
        return Fit(list(channels), len(series), solution, [], [], notes)
    edges, drivers = ranked_edges(solution), hidden_drivers(solution, len(series))
    return Fit(list(channels), len(series), solution, edges, drivers, notes)
