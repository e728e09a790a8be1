"""One candidate for each number of drivers. Each comes from the same free solution."""

from dataclasses import dataclass, replace

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.penalised import solved
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.selection.criterion import (
    driver_price,
    has_enough_samples,
    last_gap,
    most_drivers,
)
from slgm_cvx.estimation.selection.graph import Evidence, evidence_given_drivers
from slgm_cvx.estimation.selection.misfit import background
from slgm_cvx.estimation.selection.order import highest_order
from slgm_cvx.estimation.selection.reweighting import Reweighting, Round
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    Attributes
    ----------
    solution
        The convex problem on `graph`, solved as exactly as a comparison needs it.
    driver_price
        What each driver adds to the criterion.
    stage
        What was varied to reach it.
    sparse_penalty
        None, unless the paper's problem at this penalty gave the graph.
    """

    graph: Array
    n_latent: int
    solution: Solution
    evidence: Evidence
    criterion: float
    driver_price: float
    converged: bool
    stage: str = "drivers"
    sparse_penalty: float | Array | None = None

    @property
    def order(self) -> int:
        return self.solution.problem.order


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.converged, one.criterion))


def loss_of(solution: Solution) -> float:
    """The objective without its penalties: the deviance per time step, up to a constant."""
    problem, precision = solution.problem, solution.sparse - solution.low_rank
    grid = FrequencyGrid(problem.order, problem.period)
    return inner(problem.lags, precision) - grid.mean_logdet(grid.symbol(precision))


def search_options(sample: Sample, evidence: Evidence, options: Options) -> Options:
    """The options for solves that only compare models. Under misfit, they need less accuracy."""
    accuracy = (SETTINGS.search_accuracy + evidence.allowance / 50) / sample.length
    return replace(options, method="admm", tol=min(accuracy, 1e-3))


def driver_candidates(
    sample: Sample, plain: Evidence, graph: Array | None, options: Options, pool: Pool
) -> list[Candidate]:
    """The candidates at the order of `plain`, which is the evidence without drivers.

    What the order cuts from a strong driver looks like a faint second one. Where there is such a
    direction, the candidates at about twice the order compete too. A `graph` fixes the edges.
    """
    options, count = search_options(sample, plain, options), options.fixed_latent
    family = _Family(sample, plain.order, graph, options, pool)
    if count == 0:
        return [family.candidate(None, 0, plain)]
    found = [] if count or options.added_drivers else [family.candidate(None, 0, plain)]
    found += family.with_drivers(found)
    best, longer = best_of(found), 2 * plain.order + 1
    if (
        best.n_latent
        and family.has_faint_direction
        and graph is None  # a fixed graph is that of a penalty at one order
        and not best.evidence.allowance  # under misfit, every lag is significant
        and longer <= highest_order(sample, options)
        and has_enough_samples(sample, longer, best.graph.sum() // 2, best.n_latent)
    ):
        lengthened = _Family(sample, longer, None, options, pool).with_drivers([])
        found += [replace(one, stage="order") for one in lengthened]
    return found


class _Family:
    """The candidates of one order."""

    def __init__(
        self, sample: Sample, order: int, graph: Array | None, options: Options, pool: Pool
    ) -> None:
        self._sample, self._graph, self._options, self._pool = sample, graph, options, pool
        self._order, self._price = order, driver_price(sample, order)
        self._rounds = Reweighting(sample, order, graph, options)
        self.has_faint_direction = False

    def with_drivers(self, rivals: list[Candidate]) -> list[Candidate]:
        """The count at the last gap in the free solution's gains, and those around it.

        Up to three more are tried while each is the best so far, `rivals` included. Then fewer.
        """
        sample, options = self._sample, self._options
        self._pool.announce("drivers")
        free = self._rounds.free_solution(negligible=self._price / 1000)
        # Under misfit, a driver also pays the allowance of the m/2 edges that touch every channel.
        self._price += background(free.excess) * sample.channels / 2
        if options.fixed_latent:
            return [self._with_count(free, options.fixed_latent)]
        gains = free.directions.gains(sample.length) / self._price
        visible = gains[gains > SETTINGS.visible_share]
        # The constant asks for a strong first direction: a weak one loses nothing to the order.
        self.has_faint_direction = len(visible) > 1 and visible[0] > 30 * (visible[-1] + 0.5)
        least, gap = max(options.added_drivers, 1), last_gap(gains)
        most = min(len(visible), gap + 3, most_drivers(sample, self._order))
        # An uncertified free solution rules out no driver, so a candidate must tell of that.
        most = max(most, options.added_drivers, not free.converged)
        first, found = max(min(gap, most), least), list[Candidate]()
        for count in range(first, most + 1):
            found.append(self._with_count(free, count))
            if best_of(rivals + found) is not found[-1]:
                break
        while found and found[0].n_latent > least and best_of(found) is found[0]:
            found.insert(0, self._with_count(free, found[0].n_latent - 1))
        return found

    def _with_count(self, free: Round, count: int) -> Candidate:
        self._pool.announce(f"{count} drivers" if count > 1 else "1 driver")
        held = self._rounds.with_drivers(free, count)
        evidence = evidence_given_drivers(self._sample, held.solution, count, self._order)
        return self.candidate(held, count, evidence)

    def candidate(self, held: Round | None, count: int, evidence: Evidence) -> Candidate:
        """The criterion is the deviance, plus the prices of the drivers, the lags and the edges."""
        sample = self._sample
        graph = evidence.graph() if self._graph is None else self._graph
        solution = solved(self._rounds.on_graph(held, graph), self._options)
        # The channels' own lags pay what they gain by chance.
        prices = count * self._price + sample.channels * self._order * sample.inflation.mean()
        if self._graph is None:
            discounted = min(graph.sum() / 2, max(sample.channels, len(evidence.log_odds) / 10))
            prices += evidence.price - SETTINGS.sparse_discount * discounted
        return Candidate(
            graph=graph,
            n_latent=count,
            solution=solution,
            evidence=evidence,
            criterion=float(sample.length * loss_of(solution) + prices),
            driver_price=self._price,
            converged=solution.status is Status.OPTIMAL and (held is None or held.converged),
        )
