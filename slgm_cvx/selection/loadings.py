"""The hidden drivers' loadings on a given graph, from a convex fit of the inverse spectrum S − L.

The penalty on L is low along the last solution's drivers, and high enough elsewhere that no further
driver appears. Each solve therefore rotates the drivers toward their maximum-likelihood loadings,
as a step of a proximal method does. Maximising the likelihood over the loadings directly would be
faster, but it has many local maxima, and rounding errors would decide which is reached.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Estimate, Guess, Solution, is_solved
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import factor_of
from slgm_cvx.selection.penalised import (
    conditioned_lags,
    estimated,
    graph_penalties,
    penalty_levels,
)
from slgm_cvx.selection.settings import SelectionSettings
from slgm_cvx.solvers.directions import Directions, directions_of


@dataclass(frozen=True, eq=False)
class DriverFit:
    """A solution whose drivers are the `count` leading generalised eigenvectors of L against S.

    `graph` has the edges that it was fitted on, or is None for the first fit, whose rank is free.
    It has `converged` if it and all the solves that led to it have.
    """

    solution: Solution | Estimate
    count: int
    graph: Array | None
    converged: bool

    @cached_property
    def directions(self) -> Directions:
        return directions_of(self.solution, self.count)

    @cached_property
    def factor(self) -> Array | None:
        """The loadings, as the coefficients of G in L = GG*. None if there is no driver."""
        return factor_of(self.directions, self.count) if self.count else None

    @property
    def unexplained_ratio(self) -> float:
        """The residuals' largest signal-to-noise ratio in any direction but the drivers'."""
        residuals = -np.nan_to_num(self.solution.deviation)
        return self.directions.largest_ratio_beyond(self.count, residuals)


def refitted(
    last: DriverFit | None, graph: Array, sample: Sample, order: int, settings: SelectionSettings
) -> DriverFit:
    """The fit on `graph` with as many drivers as `last` has, whose order may be lower."""
    rule, solver = settings.drivers, settings.solver
    problem = Problem(
        conditioned_lags(sample, order, rule),
        solver.period,
        sparse_penalty=graph_penalties(sample, order, graph, rule),
        rank_penalty=np.inf,
    )
    if last is None:
        solution = estimated(problem, solver)
        return DriverFit(solution, 0, graph, is_solved(solution))

    before, level = last.solution.problem, penalty_levels(sample, order, rule)[1]
    period, directions = max(problem.period, before.period), last.directions
    if period > before.period:
        directions = directions_of(last.solution, last.count, period)
    # A direction vanishes once its penalty exceeds its signal-to-noise ratio.
    rest = rule.rank_margin * max(last.unexplained_ratio, level)
    weights = rest + rule.rank_margin * directions.ratios
    weights[:, : last.count] = rule.driver_share * level
    weight = replace(directions, grid=FrequencyGrid(order, period)).weighted(weights, rest)
    start: Solution | Guess | None = last.solution
    if not last.converged or before.order != order:
        start = None
    elif last.graph is None and last.factor is not None:
        # The first fit may have a higher rank, so start from its `count` leading directions only.
        start = Guess(last.solution.sparse, last.factor)
    solution = estimated(replace(problem, period=period), solver, start, weight)
    return DriverFit(solution, last.count, graph, last.converged and is_solved(solution))
