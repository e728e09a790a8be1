"""The search for hidden drivers: from the best graph without any, one step at a time."""

from dataclasses import dataclass, replace

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.maximum import add_driver
from slgm_cvx.estimation.refit.structure import Structure, independent
from slgm_cvx.estimation.selection.criterion import (
    affords,
    clearly_misfits,
    dispersion,
    driver_price,
    fit_candidate,
    has_room_for_driver,
    noise_surcharge,
    price_of_lags,
)
from slgm_cvx.estimation.selection.graph import Evidence, search_graph
from slgm_cvx.estimation.selection.order import highest_order
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    Attributes
    ----------
    stage
        What was varied to reach it.
    sparse_penalty
        None, unless a penalised solve gave its graph.
    gains
        The deviance that each driver gained when it was added, before any edge changed.
    lengthenings
        How many steps in a row have raised the order.
    """

    model: Structure
    evidence: Evidence
    criterion: float
    stage: str = "drivers"
    sparse_penalty: float | Array | None = None
    gains: tuple[float, ...] = ()
    lengthenings: int = 0

    @property
    def may_be_echo(self) -> bool:
        """Whether the newest driver is so faint that it may be part of the strongest one."""
        return self.gains[-1] < SETTINGS.faint_driver_share * max(self.gains)


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.model.converged, one.criterion))


class DriverSearch:
    """Each step adds a driver, lengthens them all or drops one. The graph follows unless fixed."""

    def __init__(self, sample: Sample, options: Options, fixed_graph: Array | None) -> None:
        self._sample, self._options, self._fixed_graph = sample, options, fixed_graph

    def candidates(self, order: int, evidence: Evidence, pool: Pool) -> list[Candidate]:
        """The models on the way, or only the last if the number of drivers is fixed."""
        blank = independent(self._sample.channels, order, self._options.period)
        tried, free = [self._fit_edges(blank, evidence)], self._options.fixed_latent is None
        for _ in range(self._options.added_drivers):
            start = self._fit(blank, evidence)
            tried = [self._add_driver(tried[0], start)]
        while not free or self._is_promising(tried):
            pool.announce(f"driver {tried[-1].model.n_latent + 1}")
            if not (step := self._next_step(tried[-1])):
                break
            tried.append(step)
        if free and (newest := best_of(tried)).stage == "order":
            while newest.model.n_latent > 1 and newest is best_of(tried):
                newest = self._drop_driver(newest)
                tried.append(newest)
        return tried if free else tried[-1:]

    def _is_promising(self, tried: list[Candidate]) -> bool:
        """Whether the newest candidate is the best, or is catching up with a dense graph.

        While one of several strong drivers is missing, the graph stays dense and little is won.
        """
        best, newest = best_of(tried), tried[-1]
        if not newest.model.converged:
            # A dense graph may have no fit where a sparse one with a driver has.
            return len(tried) == 1 and self._is_dense(newest)
        return best is newest or (self._is_strong(newest) and self._is_dense(best))

    def _next_step(self, last: Candidate) -> Candidate | None:
        larger = self._more_drivers(last)
        # Under misfit every lag would seem to pay, unless one more driver shows it can be mended.
        misfit = last.evidence.allowance and (larger or last).evidence.allowance
        longer = None if misfit else self._more_lags(last)
        if not (larger and longer):
            return larger or longer
        margin = SETTINGS.preference_for_lags * driver_price(self._sample, last.model.order)
        clearly_better = larger.criterion + margin < longer.criterion
        return larger if clearly_better and not larger.may_be_echo else longer

    def _more_drivers(self, smaller: Candidate) -> Candidate | None:
        """The best candidate with one more driver, unless there is no room or it is doubtful."""
        wanted, model = self._options.fixed_latent, smaller.model
        if model.n_latent == wanted or not (wanted or has_room_for_driver(self._sample, model)):
            return None
        if self._is_dense(smaller):
            # A dense graph can imitate a driver and so hide it. The strongest edges cannot.
            thinned = model.on_graph(smaller.evidence.strongest_edges(0))
            larger = self._add_driver(smaller, self._fit(thinned, smaller.evidence))
            if larger.criterion > smaller.criterion and not self._is_strong(larger):
                larger = best_of([larger, self._add_driver(smaller, model)])
        else:
            larger = self._add_driver(smaller, model)
        return larger if wanted or self._stands_out(larger) else None

    def _stands_out(self, candidate: Candidate) -> bool:
        """Whether the newest driver can be told from the misfit that the earlier ones leave.

        A recording that no model fits has a long row of weak drivers, which would take over its
        edges one by one.
        """
        if len(candidate.gains) == 1:
            return True
        if self._is_strong(candidate):
            return not (candidate.may_be_echo and candidate.evidence.allowance)
        return not (candidate.may_be_echo or clearly_misfits(self._sample, candidate.model))

    def _add_driver(self, smaller: Candidate, start: Structure) -> Candidate:
        """Add a driver to `start`, settle the graph around it, and price it against `smaller`."""
        sample, price = self._sample, driver_price(self._sample, start.order)
        model = self._fit(add_driver(start, sample.lags(start.order)), smaller.evidence)
        gain = self._deviance(start) - self._deviance(model)
        larger, saving = replace(smaller, model=model, stage="drivers"), gain
        # Settling is costly, and cannot help a driver that has not gained its price.
        if gain > price or self._options.fixed_latent:
            larger = self._settle(model)
            # A driver that only stands in for a few edges saves their prices, but gains nothing.
            saving = min(self._saving(smaller, larger), gain)
        if gain <= SETTINGS.strong_driver * price:
            price *= 1 + noise_surcharge(sample, larger.model)
        if larger.evidence.allowance:
            price += smaller.evidence.allowance * sample.channels / 2
        criterion = smaller.criterion + price - saving
        return replace(larger, criterion=criterion, gains=(*smaller.gains, gain), lengthenings=0)

    def _drop_driver(self, larger: Candidate) -> Candidate:
        """Without the weakest driver, which may have stood in for lags that were added since."""
        model = larger.model.by_driver()
        start = replace(model, factor=model.factor[:, :, :-1])
        smaller = self._settle(self._fit(start, larger.evidence))
        gain = smaller.criterion - self._cost(larger.model, larger.evidence)
        criterion = larger.criterion + gain - driver_price(self._sample, model.order)
        return replace(smaller, criterion=criterion, gains=larger.gains[:-1])

    def _saving(self, smaller: Candidate, settled: Candidate) -> float:
        """How much less the deviance and the edges cost in `settled`."""
        saving = self._cost(smaller.model, smaller.evidence) - settled.criterion
        pairs = len(smaller.evidence.log_odds)
        if self._fixed_graph is None and smaller.model.n_edges > SETTINGS.nearly_complete * pairs:
            # Such a graph fits anything, so its edges are priced at the misfit of its rival.
            misfit = dispersion(self._sample, settled.model, SETTINGS.dispersion_level)
            saving += (misfit - 1) * (smaller.evidence.price - settled.evidence.price)
        return saving

    def _more_lags(self, shorter: Candidate) -> Candidate | None:
        """The candidate with two more lags, or else with twice the order, if either pays.

        A strong driver reaches up to twice as far as the edges. What the order cuts from it would
        pass for a further driver.
        """
        model = shorter.model
        strong = max(shorter.gains, default=0) > self._strong_gain(model)
        # A fixed graph is that of a penalty at one order, and would not hold at another.
        if not strong or self._fixed_graph is not None:
            return None
        # From the third such step in a row, each tries twice the last, to reach a high order soon.
        run = shorter.lengthenings
        if run > 1 and (leap := self._lengthen(shorter, model.order + 2**run)):
            return replace(leap, lengthenings=run + 1)
        if longer := self._lengthen(shorter, model.order + 2):
            return replace(longer, lengthenings=2 if run == 1 else 1)
        may_double = model.order > 2 and shorter.stage != "order" and self._has_few_channels(model)
        return self._lengthen(shorter, 2 * model.order) if may_double else None

    def _lengthen(self, shorter: Candidate, order: int) -> Candidate | None:
        sample, model = self._sample, shorter.model
        allowed = order <= highest_order(sample, self._options)
        if not (allowed and affords(sample, order, model.n_edges, model.n_latent)):
            return None
        starts = model.at_order(order, self._options.period)
        longer = min((self._fit(start, shorter.evidence) for start in starts), key=self._deviance)
        price = price_of_lags(sample, model, order)
        by_chance = price / SETTINGS.lag_price
        if not longer.converged or self._deviance(model) - self._deviance(longer) < by_chance:
            return None
        settled = self._settle(longer)
        saving = self._cost(model, shorter.evidence) - settled.criterion
        # The price of the edges already holds what their new coefficients gain by chance.
        price -= 2 * (order - model.order) * model.n_edges
        criterion = shorter.criterion + price - saving
        step = replace(settled, criterion=criterion, stage="order", gains=shorter.gains)
        return step if saving > price else None

    def _settle(self, model: Structure) -> Candidate:
        """The graph that suits the drivers of `model`. The criterion has no price for them yet."""
        settled = self._alternate(model)
        model, evidence = settled.model, settled.evidence
        # In a dense graph the true edges may be weak beside the typical one.
        share = 0 if self._is_dense(settled) else SETTINGS.weak_edge_share
        strong = evidence.strongest_edges(share)
        chosen = self._fixed_graph is None and not evidence.allowance
        if not (self._has_few_channels(model) and chosen and (strong != model.adjacency).any()):
            return settled
        # Among few channels, drivers bend to suit a false edge, which then looks needed.
        return best_of([settled, self._alternate(self._fit(model.on_graph(strong), evidence))])

    def _alternate(self, model: Structure) -> Candidate:
        """Search for edges given the drivers, and fit the drivers given the edges, in turn."""
        for _ in range(SETTINGS.most_alternations):
            before = model.adjacency
            fitted = self._fit_edges(model, search_graph(self._sample, model.factor, before))
            model = fitted.model
            if (model.adjacency != before).sum() <= SETTINGS.settled_share * before.sum():
                break
        return fitted

    def _fit_edges(self, model: Structure, evidence: Evidence) -> Candidate:
        graph = evidence.graph() if self._fixed_graph is None else self._fixed_graph
        model = self._fit(model.on_graph(graph), evidence)
        return Candidate(model, evidence, self._cost(model, evidence))

    def _fit(self, start: Structure, evidence: Evidence) -> Structure:
        return fit_candidate(start, self._sample, self._options, evidence.allowance)

    def _cost(self, model: Structure, evidence: Evidence) -> float:
        """The deviance, plus the price of the edges if they were chosen."""
        return self._deviance(model) + (evidence.price if self._fixed_graph is None else 0)

    def _deviance(self, model: Structure) -> float:
        return self._sample.length * model.loss(self._sample.lags(model.order))

    def _has_few_channels(self, model: Structure) -> bool:
        return self._sample.channels <= SETTINGS.few_channels_per_driver * model.n_latent

    def _is_dense(self, candidate: Candidate) -> bool:
        pairs = len(candidate.evidence.log_odds)
        most = max(self._sample.channels, SETTINGS.dense_share * pairs)
        return self._fixed_graph is None and candidate.model.n_edges > most

    def _is_strong(self, candidate: Candidate) -> bool:
        """Whether the newest driver is strong."""
        return candidate.gains[-1] > self._strong_gain(candidate.model)

    def _strong_gain(self, model: Structure) -> float:
        return SETTINGS.strong_driver * driver_price(self._sample, model.order)
