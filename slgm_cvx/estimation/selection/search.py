"""The choice of a model: the order, the best graph without drivers, then one driver at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.maximum import add_driver
from slgm_cvx.estimation.refit.structure import Structure, independent
from slgm_cvx.estimation.selection.criterion import (
    dispersion,
    driver_price,
    fit_candidate,
    has_room_for_driver,
)
from slgm_cvx.estimation.selection.graph import Evidence, search_graph
from slgm_cvx.estimation.selection.order import highest_order, order_of_channels, order_of_edges
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    `stage` names what was varied to reach it. `sparse_penalty` is None unless a penalised solve
    gave its graph.
    """

    stage: str
    model: Structure
    evidence: Evidence
    criterion: float
    sparse_penalty: float | Array | None = None


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.model.converged, one.criterion))


def choose_order(sample: Sample, options: Options) -> tuple[int, Evidence]:
    """The order, and the evidence for each edge at that order if there are no drivers."""
    channels, highest = sample.channels, highest_order(sample, options)
    first = order_of_channels(sample, highest) if options.order is None else options.order
    empty = np.zeros((channels, channels), bool)
    evidence = search_graph(sample, np.zeros((first + 1, channels, 0)), empty)
    order = order_of_edges(sample, evidence.graph(), first, highest)
    if order > first:
        evidence = search_graph(sample, np.zeros((order + 1, channels, 0)), evidence.graph())
    return order, evidence


class DriverSearch:
    """Adds one driver at a time, each with the graph that suits it or with `fixed_graph`."""

    def __init__(self, sample: Sample, options: Options, fixed_graph: Array | None) -> None:
        self._sample, self._options, self._fixed_graph = sample, options, fixed_graph

    def candidates(self, order: int, evidence: Evidence, pool: Pool) -> list[Candidate]:
        """One for each number of drivers that was tried, or only the one that was asked for."""
        sample, wanted = self._sample, self._options.fixed_latent
        model = self._fit_graph(independent(sample.channels, order, self._options.period), evidence)
        tried = [Candidate("drivers", model, evidence, self._edge_criterion(model, evidence))]
        if wanted is not None:
            for count in range(1, wanted + 1):
                pool.announce(f"driver {count}")
                tried = [self._with_one_more(tried[-1])[0]]
            return tried
        strongest = 0.0
        while has_room_for_driver(sample, tried[-1].model):
            pool.announce(f"driver {len(tried)}")
            candidate, gain = self._with_one_more(tried[-1])
            strongest = max(strongest, gain)
            if candidate.evidence.allowance and gain < SETTINGS.faint_driver_share * strongest:
                break
            tried.append(candidate)
            # While one of two strong drivers is missing, the graph stays dense and little is won.
            promising = self._is_strong(gain, candidate.model) and best_of(tried[-3:]) in tried[-2:]
            if best_of(tried) is not candidate and not promising:
                break
        return tried

    def _with_one_more(self, smaller: Candidate) -> tuple[Candidate, float]:
        """The best candidate with one more driver, and what that gained before edges changed."""
        starts, channels = [smaller.model], self._sample.channels
        if self._fixed_graph is None and smaller.model.n_edges > channels:
            # A dense graph can imitate a driver and so hide it. The strongest edges cannot.
            strengths = smaller.evidence.deviances * (smaller.evidence.log_odds > 0)
            strongest = squareform(strengths >= np.sort(strengths)[-channels])
            starts.insert(0, self._fit(smaller.model.on_graph(strongest)))
        tried, gains = [], []
        for start in starts:
            model = self._fit(add_driver(start, self._sample.lags(start.order)))
            gains.append(self._deviance(start) - self._deviance(model))
            evidence = self._search(model)
            model = self._fit_graph(model, evidence)
            if self._is_strong(gains[-1], model):
                model = self._lengthen(model, evidence)
            evidence = self._search(model)
            model = self._fit_graph(model, evidence)
            change = self._edge_criterion(model, evidence)
            change -= self._edge_criterion(smaller.model, smaller.evidence)
            change += self._price_of_step(smaller.model, model, evidence)
            tried.append(Candidate("drivers", model, evidence, smaller.criterion + change))
            if best_of([smaller, *tried]) is not smaller:
                break
        return best_of(tried), max(gains)

    def _is_strong(self, gain: float, model: Structure) -> bool:
        return gain > SETTINGS.strong_driver * driver_price(self._sample, model.order)

    def _lengthen(self, model: Structure, evidence: Evidence) -> Structure:
        """Add a lag to each end of the drivers' filters, for as long as that pays.

        A strong driver reaches beyond the lags of the edges. What the order cuts from it would
        pass for a further driver.
        """
        # AIC's price for the four further coefficients of each edge.
        edges = 2 * 4 * model.n_edges * self._sample.inflation.mean()
        while model.order + 2 <= highest_order(self._sample, self._options):
            longer = self._fit(model.at_order(model.order + 2, self._options.period))
            gain = self._deviance(model) - self._deviance(longer)
            if not longer.converged or gain < edges + self._price_of_step(model, longer, evidence):
                break
            model = longer
        return model

    def _price_of_step(self, smaller: Structure, larger: Structure, evidence: Evidence) -> float:
        """What the further drivers and own lags of `larger` must gain. Misfit raises it."""
        sample = self._sample

        def price(model: Structure) -> float:
            own_lags = 2 * model.order * np.trace(sample.inflation)
            return float(own_lags + model.n_latent * driver_price(sample, model.order))

        scale = dispersion(sample, larger, SETTINGS.dispersion_level, spare_drivers=1)
        # A driver also pays the allowance of the fewest edges that touch every channel.
        scale += evidence.allowance * sample.channels / 2 / driver_price(sample, larger.order)
        return scale * (price(larger) - price(smaller))

    def _edge_criterion(self, model: Structure, evidence: Evidence) -> float:
        """The deviance plus the prices of the edges, where those are chosen."""
        chosen = (evidence.log_odds > 0) & (self._fixed_graph is None)
        return self._deviance(model) + float(evidence.prices[chosen].sum())

    def _deviance(self, model: Structure) -> float:
        return self._sample.length * model.loss(self._sample.lags(model.order))

    def _search(self, model: Structure) -> Evidence:
        return search_graph(self._sample, model.factor, model.adjacency)

    def _fit_graph(self, model: Structure, evidence: Evidence) -> Structure:
        graph = evidence.graph() if self._fixed_graph is None else self._fixed_graph
        if model.converged and np.array_equal(graph, model.adjacency):
            return model
        return self._fit(model.on_graph(graph))

    def _fit(self, start: Structure) -> Structure:
        return fit_candidate(start, self._sample, self._options)
