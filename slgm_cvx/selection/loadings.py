"""The drivers' loadings, fitted on a given graph by a convex problem.

The rank penalty is low along the drivers of the last solution, and so high along all other
directions that no further driver appears. Each solve therefore turns the drivers toward their
maximum-likelihood loadings, as a step of a proximal method does. Maximising the likelihood over the
loadings directly would be faster, but it has many local maxima, and rounding would choose one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import factor_of
from slgm_cvx.selection.penalised import solved, solved_with_weight
from slgm_cvx.selection.reweighting import conditioned, graph_penalties, penalty_levels
from slgm_cvx.selection.settings import SelectionSettings
from slgm_cvx.solvers.directions import Directions, directions_of


@dataclass(frozen=True, eq=False)
class DriverFit:
    """A solution whose `count` strongest directions are taken for drivers.

    `graph` has the edges that it was fitted on, and is None for the free solution. It has
    `converged` if it and all the solves that led to it are certified.
    """

    solution: Solution
    count: int
    graph: Array | None
    converged: bool

    @cached_property
    def directions(self) -> Directions:
        return directions_of(self.solution)

    @cached_property
    def factor(self) -> Array | None:
        """The loadings, as the coefficients of G in L = GG*. None if there is no driver."""
        return factor_of(self.directions, self.count) if self.count else None

    @property
    def unexplained_ratio(self) -> float:
        """The largest signal-to-noise ratio that the residuals have in any other direction."""
        directions = self.directions
        others = directions.sparse @ directions.vectors[:, :, self.count :]
        residuals = -directions.grid.symbol(np.nan_to_num(self.solution.deviation))
        return float(np.linalg.eigvalsh(adjoint(others) @ residuals @ others).max(initial=0))


def refitted(
    last: DriverFit | None, graph: Array, sample: Sample, order: int, settings: SelectionSettings
) -> DriverFit:
    """The fit on `graph` with as many drivers as `last` has, whose order may be lower."""
    rule, solver = settings.drivers, settings.solver
    problem = Problem(
        conditioned(sample, rule).lags(order),
        solver.period,
        sparse_penalty=graph_penalties(sample, order, graph, rule),
        rank_penalty=np.inf,
    )
    if last is None:
        solution = solved(problem, solver)
        return DriverFit(solution, 0, graph, solution.status is Status.OPTIMAL)

    before, level = last.solution.problem, penalty_levels(sample, order, rule)[1]
    period, directions = max(problem.period, before.period), last.directions
    if period > before.period:
        directions = directions_of(last.solution, period)
    # A direction vanishes once its penalty exceeds its signal-to-noise ratio.
    weights = rule.rank_margin * (max(last.unexplained_ratio, level) + directions.ratios)
    weights[:, : last.count] = rule.driver_share * level
    weight = FrequencyGrid(order, period).band(directions.weighted(weights))
    # So much of the free solution's L must go that it would be a poor start.
    is_near = last.converged and last.graph is not None and before.order == order
    start = last.solution if is_near else None
    solution = solved_with_weight(replace(problem, period=period), weight, solver, start)
    converged = last.converged and solution.status is Status.OPTIMAL
    return DriverFit(solution, last.count, graph, converged)
