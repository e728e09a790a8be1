"""The paper's problem, solved several times, each with weights read from the last solution.

A fixed penalty shrinks the strong edges and drivers along with the noise. So a pair or a direction
that proved strong is penalised less in the next round. Each round is convex, and its weights are
continuous functions of the last.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.circulant import FrequencyGrid, sandwich
from slgm_cvx.core.problem import Problem, default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.penalised import (
    noise_penalties,
    noise_ratio,
    solved,
    solved_with_weight,
    with_known_edges,
)
from slgm_cvx.selection.settings import DriverSettings, SolverSettings
from slgm_cvx.solvers.directions import Directions, directions_of


@dataclass(frozen=True, eq=False)
class Round:
    """One solve. It has `converged` if it and all the rounds before it are certified.

    `excess` has each pair's deviance above chance, as if the pair had no penalty.
    """

    solution: Solution
    directions: Directions
    excess: Array
    converged: bool


def penalty_levels(sample: Sample, order: int, settings: DriverSettings) -> tuple[float, float]:
    """The penalties of a pair and of a direction until they prove strong, which keep out noise."""
    sparse = noise_penalties(sample.length, sample.channels, order)[0]
    return sparse, settings.rank_margin * noise_ratio(sample, order)


def conditioned(sample: Sample, settings: DriverSettings) -> Sample:
    """The sample, with as much white noise as nearly collinear channels need.

    Once strong edges and drivers are hardly penalised, nothing else keeps the problem well posed.
    """
    lift = max(settings.least_variance - np.linalg.eigvalsh(sample.lags(0)[0])[0], 0)
    return replace(sample, floor=sample.floor + lift) if lift else sample


def graph_penalties(
    sample: Sample, order: int, graph: Array, settings: DriverSettings
) -> float | Array:
    """The sparse penalties that allow these edges, penalised as strong ones are, and no other."""
    cheap = settings.edge_share * penalty_levels(sample, order, settings)[0]
    return with_known_edges(sample, np.where(graph, cheap, np.inf))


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
        self._solver, self._lags = solver, conditioned(sample, settings).lags(order)
        self._sparse_level, self._rank_level = penalty_levels(sample, order, settings)

    def free_solution(self, negligible: float) -> Round:
        """The last round in which any direction may become a driver.

        The rounds end early if no direction gains more than a `negligible` deviance.
        """
        first = self._problem(self._first_pair_penalties(), self._rank_level, None)
        last = self._round(solved(first, self._solver), converged=True)
        for _ in range(self._settings.reweighting_rounds - 1):
            if not last.converged or last.directions.gains(self._sample.length)[0] < negligible:
                break
            strength, least = (
                last.directions.ratios / (2 * self._rank_level),
                self._settings.driver_share,
            )
            last = self._next(last, least + (1 - least) / (1 + strength) ** 2)
        return last

    def _next(self, last: Round, shares: Array) -> Round:
        """The round in which each direction of `last` has this share of the rank level."""
        grid = last.directions.grid
        weight = grid.band(last.directions.weighted(self._rank_level * shares))
        problem = self._problem(self._pair_penalties(last.excess), self._rank_level, grid.period)
        solution = solved_with_weight(problem, weight, self._solver, last.solution)
        return self._round(solution, last.converged)

    def _round(self, solution: Solution, converged: bool) -> Round:
        directions = directions_of(solution)
        # One Newton step without penalties takes S to S + band(XZX), where X = S−L.
        grid = directions.grid
        precision = grid.symbol(solution.sparse - solution.low_rank)
        deviation = grid.symbol(np.nan_to_num(solution.deviation))
        step = grid.band(sandwich(precision, deviation))
        excess = self._excess(solution.sparse + step, solution.sparse)
        return Round(solution, directions, excess, converged and solution.status is Status.OPTIMAL)

    def _problem(self, sparse: float | Array, rank: float | Array, period: int | None) -> Problem:
        return Problem(
            self._lags,
            period or self._solver.period,
            sparse_penalty=with_known_edges(self._sample, sparse),
            rank_penalty=rank,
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
        own = diagonals(grid.symbol(sparse)).real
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
