"""One candidate for each number of drivers. Each comes from the same free solution."""

from dataclasses import dataclass, replace
from functools import cached_property

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.criterion import driver_price, has_enough_samples, last_gap, most_drivers
from slgm_cvx.selection.graph import Evidence, search_graph
from slgm_cvx.selection.misfit import background
from slgm_cvx.selection.order import highest_order
from slgm_cvx.selection.parallel import Pool
from slgm_cvx.selection.penalised import solved
from slgm_cvx.selection.reweighting import Reweighting, Round
from slgm_cvx.selection.settings import SelectionSettings, SolverSettings
from slgm_cvx.solvers.directions import Directions, directions_of


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    Attributes
    ----------
    solution
        The convex problem on `graph`, solved as exactly as a comparison needs it.
    driver_price
        What each of its drivers adds to the criterion.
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

    @cached_property
    def drivers(self) -> Directions | None:
        return directions_of(self.solution, self.n_latent) if self.n_latent else None


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.converged, one.criterion))


def loss_of(solution: Solution) -> float:
    """The objective without its penalties: the deviance per time step, up to a constant."""
    grid = FrequencyGrid(solution.problem.order, solution.problem.period)
    return grid.loss(solution.problem.lags, solution.sparse - solution.low_rank)


def search_solver(
    sample: Sample, evidence: Evidence, settings: SelectionSettings
) -> SolverSettings:
    """The settings for solves that only compare models.

    Under misfit they need less accuracy, but at order 0 that would save next to nothing.
    """
    slack = evidence.allowance / 50 if evidence.order else 0
    accuracy = (settings.drivers.search_accuracy + slack) / sample.length
    return replace(settings.solver, method="admm", tol=min(accuracy, 1e-3))


def driver_candidates(
    sample: Sample, plain: Evidence, graph: Array | None, settings: SelectionSettings, pool: Pool
) -> list[Candidate]:
    """The candidates at the order of `plain`, which is the evidence without drivers.

    What the order cuts from a strong driver looks like a faint second one. Where there is such a
    direction, the candidates at about twice the order, with no more drivers, compete too. A `graph`
    fixes the edges.
    """
    settings = replace(settings, solver=search_solver(sample, plain, settings))
    count, rule = settings.fixed_latent, settings.drivers
    price = driver_price(sample, plain.order, rule)
    family = _Family(sample, plain.order, price, graph, settings, pool)
    if count == 0:
        return [family.candidate(None, 0, plain)]
    found = [] if count or settings.least_latent else [family.candidate(None, 0, plain)]
    found += family.with_drivers(found, sample.channels)
    best, longer = best_of(found), 2 * plain.order + 1
    if (
        best.n_latent
        and family.has_faint_direction
        and graph is None  # a fixed graph is that of a penalty at one order
        and not best.evidence.allowance  # under misfit, every lag is significant
        and longer <= highest_order(sample, settings)
        and has_enough_samples(sample, longer, best.graph.sum() // 2, best.n_latent, rule)
    ):
        # Each further coefficient of a driver pays Akaike's price.
        price += 2 * sample.channels * (longer - plain.order) * sample.inflation.mean()
        family = _Family(sample, longer, price, None, settings, pool)
        found += [replace(one, stage="order") for one in family.with_drivers([], best.n_latent)]
    return found


@dataclass(eq=False)
class _Family:
    """The candidates of one order. `_plain_price` is that of a driver, if there is no misfit."""

    _sample: Sample
    _order: int
    _plain_price: float
    _graph: Array | None
    _settings: SelectionSettings
    _pool: Pool

    @cached_property
    def _rounds(self) -> Reweighting:
        rule, solver = self._settings.drivers, self._settings.solver
        return Reweighting(self._sample, self._order, self._graph, rule, solver)

    @cached_property
    def _free(self) -> Round:
        self._pool.announce("drivers")
        return self._rounds.free_solution(negligible=self._plain_price / 1000)

    @cached_property
    def _price(self) -> float:
        """Under misfit, a driver also pays the allowance of m/2 edges, which touch all channels."""
        allowance = background(self._free.excess, self._settings.edges) * self._sample.channels / 2
        return self._plain_price + allowance

    @cached_property
    def _gains(self) -> Array:
        """What each direction of the free solution gains, in drivers' prices."""
        return self._free.directions.gains(self._sample.length) / self._price

    @property
    def has_faint_direction(self) -> bool:
        visible = self._gains[self._gains > self._settings.drivers.visible_share]
        # The constant asks for a strong first direction: a weak one loses nothing to the order.
        return len(visible) > 1 and visible[0] > 30 * (visible[-1] + 0.5)

    def with_drivers(self, rivals: list[Candidate], limit: int) -> list[Candidate]:
        """The count at the last gap in the free solution's gains, and those around it.

        Up to three more are tried while each is the best so far, `rivals` included. One count that
        loses does not end this if some drivers win and the next gains its price. Then fewer.
        """
        settings = self._settings
        if settings.fixed_latent:
            return [self._with_count(settings.fixed_latent)]
        rule, least = settings.drivers, max(settings.least_latent, 1)
        gap, visible = last_gap(self._gains, rule.driver_gap), self._gains > rule.visible_share
        most = min(visible.sum(), gap + 3, most_drivers(self._sample, self._order, rule), limit)
        # An uncertified free solution rules out no driver, so a candidate must tell of that.
        most = max(most, settings.least_latent, not self._free.converged)
        first, found = max(min(gap, most), least), list[Candidate]()
        for count in range(first, most + 1):
            found.append(self._with_count(count))
            best = best_of(rivals + found)
            is_next_strong = best.n_latent and (self._gains[count : count + 1] > 1).any()
            if not (best is found[-1] or is_next_strong):
                break
        while found and found[0].n_latent > least and best_of(found) is found[0]:
            found.insert(0, self._with_count(found[0].n_latent - 1))
        return found

    def _with_count(self, count: int) -> Candidate:
        self._pool.announce(f"{count} drivers" if count > 1 else "1 driver")
        held = self._rounds.with_drivers(self._free, count)
        drivers = replace(held.directions, count=count)
        evidence = search_graph(self._sample, self._order, self._settings.edges, drivers)
        return self.candidate(held, count, evidence)

    def candidate(self, held: Round | None, count: int, evidence: Evidence) -> Candidate:
        """The criterion is the deviance, plus the prices of the drivers, the lags and the edges."""
        sample = self._sample
        graph = evidence.graph() if self._graph is None else self._graph
        start = held.solution if held and held.converged else None
        solution = solved(self._rounds.on_graph(held, graph), self._settings.solver, start)
        # The channels' own lags pay what they gain by chance.
        price = self._price if count else 0.0
        prices = count * price + sample.channels * self._order * sample.inflation.mean()
        if self._graph is None:
            discounted = min(graph.sum() / 2, max(sample.channels, len(evidence.log_odds) / 10))
            prices += evidence.price - self._settings.drivers.sparse_discount * discounted
        return Candidate(
            graph=graph,
            n_latent=count,
            solution=solution,
            evidence=evidence,
            criterion=float(sample.length * loss_of(solution) + prices),
            driver_price=price,
            converged=solution.status is Status.OPTIMAL and (held is None or held.converged),
        )
