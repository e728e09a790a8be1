"""The choice of a model: the order, the best graph without drivers, then one driver at a time."""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.maximum import add_driver
from slgm_cvx.estimation.refit.structure import Structure, independent
from slgm_cvx.estimation.selection.criterion import (
    affords,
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

    `stage` names what was varied to reach it. `sparse_penalty` is None unless a penalised solve
    gave its graph. `gains` has the deviance that each driver gained before the edges changed.
    """

    model: Structure
    evidence: Evidence
    criterion: float
    stage: str = "drivers"
    sparse_penalty: float | Array | None = None
    gains: tuple[float, ...] = ()


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.model.converged, one.criterion))


class DriverSearch:
    """Adds one driver at a time, each with the graph that suits it or with `fixed_graph`."""

    def __init__(self, sample: Sample, options: Options, fixed_graph: Array | None) -> None:
        self._sample, self._options, self._fixed_graph = sample, options, fixed_graph

    def candidates(self, order: int, evidence: Evidence, pool: Pool) -> list[Candidate]:
        """The models on the way, or only the last if the number of drivers is fixed."""
        blank = independent(self._sample.channels, order, self._options.period)
        tried = [self._fit_edges(blank, evidence)]
        while True:
            last = tried[-1]
            pool.announce(f"driver {last.model.n_latent + 1}")
            if not (step := self._next_step(last)):
                break
            tried.append(step)
            if self._options.fixed_latent is None and not self._is_promising(tried):
                break
        return tried if self._options.fixed_latent is None else tried[-1:]

    def _next_step(self, last: Candidate) -> Candidate | None:
        """One more driver or longer drivers, whichever is better. None if neither is possible."""
        larger, longer = self._more_drivers(last), self._more_lags(last)
        if not (larger and longer):
            return larger or longer
        margin = SETTINGS.preference_for_lags * driver_price(self._sample, last.model.order)
        return larger if larger.criterion + margin < longer.criterion else longer

    def _is_promising(self, tried: list[Candidate]) -> bool:
        """Whether the newest candidate is the best, or has a strong driver and is catching up.

        While one of two strong drivers is missing, the graph stays dense and little is won.
        """
        catching_up = self._has_strong_driver(tried[-1]) and best_of(tried[-3:]) in tried[-2:]
        return catching_up or best_of(tried) is tried[-1]

    def _more_drivers(self, smaller: Candidate) -> Candidate | None:
        """The best candidate with one more driver, unless there is no room or it is an echo."""
        wanted, model = self._options.fixed_latent, smaller.model
        if model.n_latent == wanted or not (wanted or has_room_for_driver(self._sample, model)):
            return None
        dense = max(self._sample.channels, SETTINGS.dense_share * len(smaller.evidence.log_odds))
        if self._fixed_graph is not None or model.n_edges <= dense:
            larger = self._add_driver(smaller, model)
        else:
            # A dense graph can imitate a driver and so hide it. The strongest edges cannot.
            thinned = self._fit(model.on_graph(smaller.evidence.strongest_edges(0)))
            larger = self._add_driver(smaller, thinned)
            if larger.criterion > smaller.criterion and not self._has_strong_driver(larger):
                larger = best_of([larger, self._add_driver(smaller, model)])
        faint = larger.gains[-1] < SETTINGS.faint_driver_share * max(larger.gains)
        echo = faint and (larger.evidence.allowance or not self._has_strong_driver(larger))
        return None if echo and not wanted else larger

    def _add_driver(self, smaller: Candidate, start: Structure) -> Candidate:
        """Add a driver to `start`, settle the graph around it, and price it against `smaller`."""
        sample = self._sample
        model = self._fit(add_driver(start, sample.lags(start.order)))
        gain, price = (
            self._deviance(start) - self._deviance(model),
            driver_price(sample, model.order),
        )
        larger = self._settle(model)
        if gain > price and not larger.evidence.allowance:
            larger = self._retry_weak_edges(larger)
        saving = self._cost(smaller.model, smaller.evidence) - larger.criterion
        if gain <= SETTINGS.strong_driver * price:
            price *= 1 + noise_surcharge(sample, larger.model)
        if larger.evidence.allowance:
            price += smaller.evidence.allowance * sample.channels / 2
        # A driver that only stands in for a few edges saves their prices, but gains nothing.
        criterion = smaller.criterion + price - min(saving, gain)
        return replace(larger, criterion=criterion, gains=(*smaller.gains, gain))

    def _more_lags(self, shorter: Candidate) -> Candidate | None:
        """The candidate with a lag added to each end of the drivers' filters, if that pays.

        A strong driver reaches beyond the lags of the edges. What the order cuts from it would
        pass for a further driver.
        """
        sample, model, order = self._sample, shorter.model, shorter.model.order + 2
        strongest = replace(shorter, gains=tuple(sorted(shorter.gains)))
        if shorter.evidence.allowance or not self._has_strong_driver(strongest):
            return None
        allowed = order <= highest_order(sample, self._options)
        if not (allowed and affords(sample, order, model.n_edges, model.n_latent)):
            return None
        longer, price = (
            self._fit(model.at_order(order, self._options.period)),
            price_of_lags(sample, model),
        )
        if not longer.converged or self._deviance(model) - self._deviance(longer) < price:
            return None
        settled = self._settle(longer)
        saving = self._cost(model, shorter.evidence) - settled.criterion
        # The price of the edges already holds what their new coefficients gain by chance.
        price -= 4 * model.n_edges * (self._fixed_graph is None)
        criterion = shorter.criterion + price - saving
        return replace(settled, criterion=criterion, stage="order", gains=shorter.gains)

    def _settle(self, model: Structure) -> Candidate:
        """Search for edges given the drivers, and fit the drivers given the edges, in turn."""
        for _ in range(SETTINGS.most_alternations):
            before = model.adjacency
            settled = self._fit_edges(model, search_graph(self._sample, model.factor, before))
            model = settled.model
            if (model.adjacency != before).sum() <= SETTINGS.settled_share * before.sum():
                break
        return settled

    def _retry_weak_edges(self, settled: Candidate) -> Candidate:
        """The better of `settled` and a fresh start from its strong edges.

        Among few channels, drivers bend to suit a false edge, which then looks needed.
        """
        model, strong = settled.model, settled.evidence.strongest_edges(SETTINGS.weak_edge_share)
        few = self._sample.channels <= SETTINGS.few_channels_per_driver * model.n_latent
        if not few or self._fixed_graph is not None or np.array_equal(strong, model.adjacency):
            return settled
        return best_of([settled, self._settle(self._fit(model.on_graph(strong)))])

    def _fit_edges(self, model: Structure, evidence: Evidence) -> Candidate:
        """`model` fitted on the graph of `evidence`. The criterion has no price for drivers yet."""
        graph = evidence.graph() if self._fixed_graph is None else self._fixed_graph
        if not (model.converged and np.array_equal(graph, model.adjacency)):
            model = self._fit(model.on_graph(graph))
        return Candidate(model, evidence, self._cost(model, evidence))

    def _cost(self, model: Structure, evidence: Evidence) -> float:
        """The deviance, plus the price of the edges if they were chosen."""
        return self._deviance(model) + (evidence.price if self._fixed_graph is None else 0)

    def _has_strong_driver(self, candidate: Candidate) -> bool:
        """Whether the newest driver is strong."""
        price = driver_price(self._sample, candidate.model.order)
        return bool(candidate.gains) and candidate.gains[-1] > SETTINGS.strong_driver * price

    def _deviance(self, model: Structure) -> float:
        return self._sample.length * model.loss(self._sample.lags(model.order))

    def _fit(self, start: Structure) -> Structure:
        return fit_candidate(start, self._sample, self._options)
