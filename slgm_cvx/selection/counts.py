"""Which numbers of drivers are tried. All candidates start from the same free solution."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.candidates import Alternation, Candidate, best_of
from slgm_cvx.selection.criterion import (
    has_enough_samples,
    least_driver_penalty,
    most_drivers,
    noise_gain,
)
from slgm_cvx.selection.graph import Evidence, search_graph
from slgm_cvx.selection.loadings import DriverFit
from slgm_cvx.selection.order import highest_order
from slgm_cvx.selection.penalised import Reweighting, Round
from slgm_cvx.selection.progress import Pool
from slgm_cvx.selection.settings import SelectionSettings, SolverSettings


def driver_candidates(
    sample: Sample, plain: Evidence, graph: Array | None, settings: SelectionSettings, pool: Pool
) -> list[Candidate]:
    """The candidates that were tried. `plain` is the evidence without drivers.

    A `graph` fixes the edges.
    """
    settings = replace(settings, solver=search_solver(sample, plain, settings))
    if settings.fixed_latent == 0:
        fits = Alternation(sample, plain.order, plain.threshold, graph, settings)
        return [fits.settled(fits.candidate(None, plain))]
    family = _Family(sample, plain, graph, settings, pool)
    found = family.at_first_order()
    return found + family.with_more_lags(best_of(found))


def last_gap(gains: Array, gap: float) -> int:
    """The most directions that gain `gap` times the next, or 0. Noise has a gain of 1.

    A recording that no model fits has a long row of ever weaker directions. No count within such a
    row is stable, and its drivers would take over the edges one by one.
    """
    # The constant keeps the end of such a row from counting as a gap.
    clear = gains[:-1] > gap * (gains[1:] + 0.2)
    return int(np.flatnonzero(np.r_[True, clear])[-1])


def search_solver(
    sample: Sample, evidence: Evidence, settings: SelectionSettings
) -> SolverSettings:
    """The settings for solves that only compare models.

    Under misspecification they need less accuracy, but at order 0 that would save next to nothing.
    """
    slack = evidence.threshold.background / 50 if evidence.order else 0
    accuracy = (settings.drivers.search_accuracy + slack) / sample.length
    return replace(settings.solver, method="admm", tol=min(accuracy, 1e-3))


@dataclass(eq=False)
class _Family:
    """The candidates that share one free solution and one threshold for misspecification."""

    _sample: Sample
    _plain: Evidence
    _graph: Array | None
    _settings: SelectionSettings
    _pool: Pool
    _tried: dict[int, Candidate] = field(default_factory=dict)

    @cached_property
    def _free(self) -> Round:
        self._pool.announce("drivers")
        sample, order, rule = self._sample, self._plain.order, self._settings.drivers
        rounds = Reweighting(sample, order, self._graph, rule, self._settings.solver)
        return rounds.free_solution(noise_gain(sample, order))

    @cached_property
    def _gains(self) -> Array:
        """What each direction of the free solution gains, as a multiple of what noise gains."""
        gains = self._free.directions.gains(self._sample.length)
        return gains / noise_gain(self._sample, self._plain.order)

    @property
    def _least(self) -> int:
        return self._settings.n_latent or self._settings.least_latent

    @cached_property
    def _most(self) -> int:
        """The most drivers that may be tried."""
        rule = self._settings.drivers
        most = min(
            int((self._gains > rule.visible_gain).sum()),
            last_gap(self._gains, rule.driver_gap) + 3,
            most_drivers(self._sample, self._plain.order, rule),
        )
        # An uncertified free solution rules out no driver, so a candidate must tell of that.
        return max(most, self._least, int(not self._free.converged))

    @cached_property
    def _richest(self) -> Evidence:
        """The search with the most drivers, whose threshold for misspecification all share.

        A candidate that lacks a driver would take that driver for misspecification, and so excuse
        itself. Likewise, Mallows' Cp takes its variance from the largest model.
        """
        if not self._most:
            return self._plain
        start = self._start(self._most)
        return search_graph(self._sample, self._plain.order, self._settings.edges, start)

    @cached_property
    def _penalty(self) -> float:
        return least_driver_penalty(self._sample, self._richest, self._settings.drivers)

    @cached_property
    def _fits(self) -> Alternation:
        order, threshold = self._plain.order, self._richest.threshold
        return Alternation(self._sample, order, threshold, self._graph, self._settings)

    def at_first_order(self) -> list[Candidate]:
        """No driver, the count at the last gap in the gains, and the counts around that.

        The count rises while each is the best so far. One that loses does not end this if some
        drivers win and the next direction gains its penalty. Then it falls while that helps.
        """
        settings, rule = self._settings, self._settings.drivers
        rivals = [] if self._least > 0 else [self._first_round(0)]
        strong = (self._free.directions.gains(self._sample.length) > self._penalty).sum()
        least, found = max(self._least, 1), list[Candidate]()
        first = max(min(last_gap(self._gains, rule.driver_gap), self._most), least)
        for count in [settings.n_latent] if settings.n_latent else range(first, self._most + 1):
            found.append(self._with_count(count))
            best = best_of(rivals + found)
            if not (best is found[-1] or (best.n_latent and count < strong)):
                break
        while found and found[0].n_latent > least and best_of(found) is found[0]:
            found.insert(0, self._with_count(found[0].n_latent - 1))
        rivals = [self._settled(one, found) for one in rivals]
        if self._graph is None:
            # A restart seldom gains as much as a driver's penalty, and a dense graph is slow.
            reach = best_of(rivals + found).criterion + self._penalty
            found = [self._restarted(one) if one.criterion < reach else one for one in found]
        return rivals + found

    def with_more_lags(self, best: Candidate) -> list[Candidate]:
        """The candidates of about twice the order, if the best so far has a strong driver.

        If the order is too low for a strong driver, its truncated lags look like a second, weak
        driver, or like many weak edges. So the count falls from that of `best` while that helps.
        """
        sample, settings, rule = self._sample, self._settings, self._settings.drivers
        order, threshold = 2 * best.order + 1, best.evidence.threshold
        # The 1 asks for a first direction far above noise: a weak driver has little to truncate.
        faint = 2 * rule.driver_gap * (self._gains + 1) < self._gains[0]
        if not (
            best.n_latent
            and faint.any()
            and self._graph is None  # a fixed graph is that of a penalty at one order
            # Under misspecification, or if subjects differ, every lag is significant.
            and threshold.background + sample.variation < order
            and order <= highest_order(sample, settings)
            and has_enough_samples(sample, order, best.graph.sum() // 2, best.n_latent, rule)
        ):
            return []
        least, found = max(self._least, min((~faint).sum(), best.n_latent)), list[Candidate]()
        fits = replace(self._fits, order=order, found_at=best.order)
        for count in range(best.n_latent, least - 1, -1):
            short = self._with_count(count)
            longer = fits.restarted(fits.settled_from(short.fit, short.graph))
            if count == best.n_latent and (longer.graph == best.graph).all():
                # The criterion takes away only what lags gain by chance on average. So lags that
                # change neither the graph nor the count must also be worth BIC's penalty.
                added = (order - best.order) * (best.graph.sum() + (count + 1) * sample.channels)
                penalty = added * (np.log(sample.length) - 1) * sample.inflation.mean()
                longer = replace(longer, criterion=longer.criterion + penalty)
            found.append(replace(longer, stage="order"))
            if best_of(found) is not found[-1]:
                break
        return found

    def _restarted(self, candidate: Candidate) -> Candidate:
        self._tried[candidate.n_latent] = better = self._fits.restarted(candidate)
        return better

    def _with_count(self, count: int) -> Candidate:
        if count not in self._tried:
            without = [self._tried[0]] if 0 in self._tried else []
            self._tried[count] = self._settled(self._first_round(count), without)
        return self._tried[count]

    def _first_round(self, count: int) -> Candidate:
        evidence, start = self._richest, self._start(count) if count else None
        self._pool.announce(counted(count, "driver"))
        if count != self._most:
            evidence = self._fits.search(start, None if count else self._plain.modelled)
        self._tried[count] = self._fits.candidate(start, evidence)
        return self._tried[count]

    def _settled(self, first: Candidate, rivals: list[Candidate]) -> Candidate:
        """The candidate after more rounds, unless a rival is ahead by a driver's penalty.

        Rounds that must make up for so much are only a random walk among dense graphs, which the
        rounding of the data could decide.
        """
        leads = (first.criterion - one.criterion for one in rivals if one.converged)
        return first if max(leads, default=0) >= self._penalty else self._fits.settled(first)

    def _start(self, count: int) -> DriverFit:
        return DriverFit(self._free.solution, count, None, self._free.converged)
