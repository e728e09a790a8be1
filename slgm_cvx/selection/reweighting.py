"""The paper's problem, solved several times, each with weights read from the last solution.

A fixed penalty shrinks the strong edges and drivers along with the noise. So a pair or a direction
that proved strong is penalised less in the next round. Each round is convex, and its weights are
continuous functions of the last.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array, adjoint, diagonals, lifted
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.circulant import FrequencyGrid, sandwich
from slgm_cvx.core.elimination import entries_at
from slgm_cvx.core.precision import precision_of
from slgm_cvx.core.problem import Problem, default_period
from slgm_cvx.core.solution import Estimate, Solution, is_solved
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.penalised import (
    estimated,
    noise_penalties,
    noise_ratio,
    with_known_edges,
)
from slgm_cvx.selection.settings import DriverSettings, SolverSettings
from slgm_cvx.solvers.directions import Directions, directions_of


@dataclass(frozen=True, eq=False)
class Round:
    """One solve. It has `converged` if it and all the rounds before it have."""

    solution: Solution | Estimate
    directions: Directions
    converged: bool


def penalty_levels(sample: Sample, order: int, settings: DriverSettings) -> tuple[float, float]:
    """The penalties of a pair and of a direction until they prove strong, which keep out noise."""
    sparse = noise_penalties(sample.length, sample.channels, order)[0]
    return sparse, settings.rank_margin * noise_ratio(sample, order)


def conditioned_lags(sample: Sample, order: int, settings: DriverSettings) -> Array:
    """The lags, with as much white noise as nearly collinear channels need.

    Once strong edges and drivers are hardly penalised, nothing else keeps the problem well posed.
    """
    return lifted(sample.lags(order), max(settings.least_variance - sample.least_variance, 0))


def graph_penalties(
    sample: Sample, order: int, graph: Array, settings: DriverSettings
) -> float | Array:
    """The sparse penalties that allow these edges, penalised as strong ones are, and no other."""
    lowered = settings.edge_share * penalty_levels(sample, order, settings)[0]
    return with_known_edges(sample, np.where(graph, lowered, np.inf))


class Reweighting:
    """The rounds at one order. With `graph`, no other pair is allowed."""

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
        """The last round in which any direction may become a driver.

        `noise` is what a driver gains from noise. The rounds end early if no direction gains more
        than a thousandth of that, or once the gains have settled.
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
        """Each pair's deviance above chance, as if the pair had no penalty.

        One Newton step without penalties takes S to S + band(XZX), where X = S−L.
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
        """Low for the pairs that stand out in a full VAR, or L would take them for drivers."""
        sample, lags = self._sample, self._sample.lags(self._order).copy()
        # The ridge is slight unless the VAR has about as many coefficients as there are rows.
        diagonals(lags)[0] += 1e-6 + (len(lags) * sample.channels / sample.length) ** 2
        precision = precision_blocks(levinson(lags))
        excess = self._excess(precision, precision)
        return self._pair_penalties(excess, 3 * max(np.sort(excess)[-sample.channels :][0], 0))

    def _excess(self, estimate: Array, sparse: Array) -> Array:
        """For each pair p < q, by how much its squares in `estimate` exceed their noise under S."""
        grid = FrequencyGrid(self._order, default_period(self._order))
        own = entries_at(grid.phases, sparse, *np.diag_indices(sparse.shape[1])).real
        noise = (own.T * grid.weights) @ own * self._sample.inflation / self._sample.length
        squares = (estimate**2).sum(axis=0)
        deviances = (squares + squares.T - estimate[0] ** 2) / noise
        return squareform(deviances, checks=False) - (2 * self._order + 1)

    def _pair_penalties(self, excess: Array, doubt: float = 0) -> float | Array:
        """Half of the level where `excess` is `doubt` more than an edge needs, and less beyond."""
        if self._graph is not None:
            return graph_penalties(self._sample, self._order, self._graph, self._settings)
        strength = excess.clip(min=0) / (self._settings.edge_deviance + doubt)
        shares = self._settings.edge_share + (1 - self._settings.edge_share) / (1 + strength**2)
        return squareform(self._sparse_level * shares)
