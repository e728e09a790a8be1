"""The choice of a model: the order, the best graph without drivers, then one driver at a time."""

from dataclasses import dataclass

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
    misfit_surcharge,
    price_of_step,
)
from slgm_cvx.estimation.selection.graph import Evidence, search_graph
from slgm_cvx.estimation.selection.order import highest_order
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    `stage` names what was varied to reach it. `sparse_penalty` is None unless a penalised solve
    gave its graph.
    """

    model: Structure
    evidence: Evidence
    criterion: float
    stage: str = "drivers"
    sparse_penalty: float | Array | None = None


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.model.converged, one.criterion))


class DriverSearch:
    """Adds one driver at a time, each with the graph that suits it or with `fixed_graph`."""

    def __init__(self, sample: Sample, options: Options, fixed_graph: Array | None) -> None:
        self._sample, self._options, self._fixed_graph = sample, options, fixed_graph

    def candidates(self, order: int, evidence: Evidence, pool: Pool) -> list[Candidate]:
        """One for each number of drivers that was tried, or only the one that was asked for."""
        sample, wanted = self._sample, self._options.fixed_latent
        tried = [
            self._fit_edges(independent(sample.channels, order, self._options.period), evidence)
        ]
        if wanted is not None:
            for count in range(1, wanted + 1):
                pool.announce(f"driver {count}")
                tried = [self._with_one_more(tried[-1])[0]]
            return tried
        strongest = 0.0
        while has_room_for_driver(sample, tried[-1].model):
            pool.announce(f"driver {len(tried)}")
            candidate, gain = self._with_one_more(tried[-1])
            strongest, strong = max(strongest, gain), self._is_strong(gain, candidate.model)
            faint = gain < SETTINGS.faint_driver_share * strongest
            if faint and (candidate.evidence.allowance or not strong):
                break
            tried.append(candidate)
            # While one of two strong drivers is missing, the graph stays dense and little is won.
            promising = strong and best_of(tried[-3:]) in tried[-2:]
            if best_of(tried) is not candidate and not promising:
                break
        return tried

    def _with_one_more(self, smaller: Candidate) -> tuple[Candidate, float]:
        """The best candidate with one more driver, and what that gained before edges changed."""
        dense = max(self._sample.channels, SETTINGS.dense_share * len(smaller.evidence.log_odds))
        if self._fixed_graph is not None or smaller.model.n_edges <= dense:
            return self._grow(smaller, smaller.model)
        # A dense graph can imitate a driver and so hide it. The strongest edges cannot.
        thinned = self._fit(smaller.model.on_graph(smaller.evidence.strongest_edges(0)))
        first, gain = self._grow(smaller, thinned)
        if first.criterion < smaller.criterion or self._is_strong(gain, first.model):
            return first, gain
        return best_of([first, self._grow(smaller, smaller.model)[0]]), gain

    def _grow(self, smaller: Candidate, start: Structure) -> tuple[Candidate, float]:
        """Add a driver to `start`, and settle the graph and the order around it."""
        sample = self._sample
        model = self._fit(add_driver(start, sample.lags(start.order)))
        gain = self._deviance(start) - self._deviance(model)
        larger = self._settle(model)
        if gain > driver_price(sample, model.order) and not larger.evidence.allowance:
            larger = self._retry_weak_edges(larger)
            longer = self._lengthen(larger.model) if self._is_strong(gain, model) else larger.model
            if longer is not larger.model:
                gain += self._deviance(larger.model) - self._deviance(longer)
                larger = self._settle(longer)
        price = price_of_step(sample, smaller.model, larger.model)
        price += misfit_surcharge(sample, larger.model, larger.evidence.allowance)
        # A driver that only stands in for a few edges saves their prices, but gains nothing.
        saving = min(self._cost(smaller.model, smaller.evidence) - larger.criterion, gain)
        return Candidate(larger.model, larger.evidence, smaller.criterion + price - saving), gain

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

    def _lengthen(self, model: Structure) -> Structure:
        """Add a lag to each end of the drivers' filters, for as long as that pays.

        A strong driver reaches beyond the lags of the edges. What the order cuts from it would
        pass for a further driver.
        """
        for order in range(model.order + 2, highest_order(self._sample, self._options) + 1, 2):
            if not affords(self._sample, order, model.n_edges, model.n_latent):
                break
            longer = self._fit(model.at_order(order, self._options.period))
            # Two more lags give each edge four more coefficients.
            price = SETTINGS.lag_price * 4 * model.n_edges * self._sample.inflation.mean()
            price += price_of_step(self._sample, model, longer)
            if not longer.converged or self._deviance(model) - self._deviance(longer) < price:
                break
            model = longer
        return model

    def _fit_edges(self, model: Structure, evidence: Evidence) -> Candidate:
        """`model` fitted on the graph of `evidence`. The criterion has no price for drivers yet."""
        graph = evidence.graph() if self._fixed_graph is None else self._fixed_graph
        if not (model.converged and np.array_equal(graph, model.adjacency)):
            model = self._fit(model.on_graph(graph))
        return Candidate(model, evidence, self._cost(model, evidence))

    def _cost(self, model: Structure, evidence: Evidence) -> float:
        """The deviance, plus the price of the edges if they were chosen."""
        return self._deviance(model) + (evidence.price if self._fixed_graph is None else 0)

    def _is_strong(self, gain: float, model: Structure) -> bool:
        return gain > SETTINGS.strong_driver * driver_price(self._sample, model.order)

    def _deviance(self, model: Structure) -> float:
        return self._sample.length * model.loss(self._sample.lags(model.order))

    def _fit(self, start: Structure) -> Structure:
        return fit_candidate(start, self._sample, self._options)
