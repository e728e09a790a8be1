"""Which numbers of hidden drivers are tried.

All start from the free solution: a sparse minus low-rank fit S − L with no limit on the rank. Its
directions are L's generalised eigenvectors, and the gain of each is the drop in deviance it gives.
"""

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
    """All candidates tried. `plain` has the edge tests without drivers. A `graph` fixes edges."""
    settings = replace(settings, solver=search_solver(sample, plain, settings))
    if settings.fixed_latent == 0:
        fits = Alternation(sample, plain.order, plain.threshold, graph, settings)
        return [fits.settled(fits.candidate(None, plain))]
    family = _Family(sample, plain, graph, settings, pool)
    found = family.at_first_order()
    return found + family.with_more_lags(best_of(found))


def last_gap(gains: Array, gap: float) -> int:
    """The last k at which the k-th gain exceeds `gap` times the next, or 0. Noise has a gain of 1.

    Under misspecification the gains decay slowly, with no gap. No count within such a tail is
    stable, and its drivers would replace the edges one by one.
    """
    # The 0.2 keeps the drop to zero at the end of such a tail from counting as a gap.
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
        """Each direction's gain, as a multiple of the gain of a driver that is fitted to noise."""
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
        # If the free solution did not converge, one driver is tried, so that the failure is seen.
        return max(most, self._least, int(not self._free.converged))

    @cached_property
    def _richest(self) -> Evidence:
        """The edge search with the most drivers. All share its threshold for misspecification.

        A candidate that lacks a driver would mistake it for misspecification, and raise its own
        threshold. Likewise, Mallows' Cp takes its variance from the largest model.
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
        """The candidates with no driver, with the count at the last gap, and with counts near that.

        The count rises while each is the best so far, or while the best has drivers and the next
        direction's gain exceeds a driver's penalty. Then it falls while that lowers the criterion.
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
            # Restarts are slow and seldom gain a driver's penalty, so skip those further behind.
            reach = best_of(rivals + found).criterion + self._penalty
            found = [self._restarted(one) if one.criterion < reach else one for one in found]
        return rivals + found

    def with_more_lags(self, best: Candidate) -> list[Candidate]:
        """The candidates of order 2n+1, if the best so far has order n and a strong driver.

        If the order is too low for a strong driver, its truncated lags look like a second, weak
        driver, or like many weak edges. So the count falls from that of `best` while that helps.
        """
        sample, settings, rule = self._sample, self._settings, self._settings.drivers
        order, threshold = 2 * best.order + 1, best.evidence.threshold
        # Adding 1 requires the first gain to be far above noise, or truncation would not matter.
        faint = 2 * rule.driver_gap * (self._gains + 1) < self._gains[0]
        if not (
            best.n_latent
            and faint.any()
            and self._graph is None  # a graph from a given sparse penalty holds at one order only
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
                # The criterion penalises added lags only by their mean chance gain. If they change
                # neither the graph nor the count, that is raised to BIC's penalty.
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
        """`first` after further alternation, unless a rival leads it by a driver's penalty.

        From so far behind, alternation only wanders among dense graphs, and rounding errors could
        decide where it ends.
        """
        leads = (first.criterion - one.criterion for one in rivals if one.converged)
        return first if max(leads, default=0) >= self._penalty else self._fits.settled(first)

    def _start(self, count: int) -> DriverFit:
        return DriverFit(self._free.solution, count, None, self._free.converged)
