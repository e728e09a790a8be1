"""From a candidate graph to a refitted model: insignificant edges out, drivers counted."""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.estimation.refit.maximum import (
    Aim,
    maximised,
    with_one_driver_less,
    with_one_more_driver,
)
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.evidence import Evidence
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.sample import Sample

# Refits are compared to within these shares of what an edge and a driver must gain.
_EDGE_RESOLUTION = 0.1
_DRIVER_RESOLUTION = 0.03
# A strong driver that the order cannot quite hold leaves echoes, of up to this share of its gain.
_ECHO = 0.05
_EDGE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Refined:
    """A refitted structure, with its loss and the dispersion of what it leaves unexplained.

    `leading_gain` is the deviance that its first driver gained.
    """

    structure: Structure
    loss: float = np.inf
    dispersion: float = 1.0
    leading_gain: float = 0.0
    converged: bool = False

    @property
    def misfits(self) -> bool:
        return self.dispersion > 2


def refined(start: Refined, sample: Sample, options: Options, order: int, rounds: int) -> Refined:
    """`start` refitted and pruned, after up to `rounds` of changes to edges and drivers."""
    return _Refinement(sample, options).run(reordered(start, sample, options, order), rounds)


def reordered(start: Refined, sample: Sample, options: Options, order: int) -> Refined:
    """The graph and the drivers of `start`, refitted at this order."""
    if order == start.structure.order:
        return refitted(start, sample, options)
    fits: list[Refined] = []
    for structure in start.structure.at_order(order, options.period):
        target = fits[0].loss if fits and fits[0].converged else np.inf
        fits.append(refitted(replace(start, structure=structure), sample, options, target))
    return min(fits, key=lambda fit: (not fit.converged, fit.loss))


def cleaned(start: Refined, sample: Sample, options: Options, hopeless: float) -> Refined:
    """`start` refitted and pruned, or only roughly fitted if its loss stays above `hopeless`."""
    model = refitted(start, sample, options, hopeless)
    return model if model.loss > hopeless else _Refinement(sample, options).pruned(model)


def refitted(start: Refined, sample: Sample, options: Options, target: float = np.inf) -> Refined:
    """The maximum-likelihood fit with the graph and the number of drivers of `start`."""
    evidence, length, order = Evidence(sample), sample.length, start.structure.order
    slack = _EDGE_RESOLUTION * evidence.edge_costs(order, 1, 1)[0]
    if start.structure.n_latent:
        slack = max(slack, _DRIVER_RESOLUTION * evidence.driver_cost(order))
    fit = maximised(
        start.structure,
        sample.lags(order),
        Aim(slack * start.dispersion / length, target),
        ridge=2 * start.dispersion / length,
        fixed_period=options.period is not None,
    )
    dispersion = evidence.dispersion(fit.structure, fit.loss)
    return Refined(fit.structure, fit.loss, dispersion, start.leading_gain, fit.converged)


class _Refinement:
    def __init__(self, sample: Sample, options: Options) -> None:
        self._sample, self._options, self._evidence = sample, options, Evidence(sample)

    def run(self, model: Refined, rounds: int) -> Refined:
        seen: set[tuple[int, bytes]] = set()
        while model.converged and (key := _key(model)) not in seen and len(seen) < rounds:
            seen.add(key)
            # Drivers come first, since a missing one makes every edge look like noise.
            larger = self._with_more_drivers(model)
            model = self._with_more_edges(self.pruned(larger))
            # Under heavy misfit a driver is seldom spare, and finding that out is dear.
            if model.structure.n_latent == key[0] and (rounds > 1 or not model.misfits):
                model = self._with_fewer_drivers(model)
        return self.pruned(model)

    def _refit(self, last: Refined, start: Structure, target: float = np.inf) -> Refined:
        return refitted(replace(last, structure=start), self._sample, self._options, target)

    def _grown(self, model: Refined, target: float = np.inf) -> Refined:
        lags = self._sample.lags(model.structure.order)
        try:
            larger = self._refit(model, with_one_more_driver(model.structure, lags), target)
        except np.linalg.LinAlgError:
            return replace(model, converged=False)
        if model.structure.n_latent:
            return larger
        return replace(larger, leading_gain=self._sample.length * (model.loss - larger.loss))

    def pruned(self, model: Refined) -> Refined:
        while model.converged and self._options.prunes:
            kept = self._evidence.significant(model.structure, model.dispersion)
            if np.array_equal(kept, model.structure.adjacency):
                break
            model = self._refit(model, model.structure.on_graph(kept))
        return model

    def _with_more_edges(self, model: Refined, target: float = np.inf) -> Refined:
        evidence = self._evidence
        rounds = 1 if model.misfits else _EDGE_ROUNDS
        for _ in range(rounds if model.converged and self._options.prunes else 0):
            graph = model.structure.adjacency
            if not (added := evidence.promising(model.structure, model.dispersion)).any():
                break
            larger = self._refit(model, model.structure.on_graph(graph | added), target)
            if larger.loss > target:
                break
            larger = self.pruned(larger)
            if np.array_equal(larger.structure.adjacency, graph) or self._gain(larger, model) <= 0:
                break
            model = larger
        return model

    def _with_more_drivers(self, model: Refined) -> Refined:
        wanted = self._options.fixed_latent
        while model.converged and model.structure.n_latent < (wanted or 0):
            model = self._grown(model)
        while model.converged and wanted is None and self._has_room(model.structure):
            larger = self._grown(model, model.loss - self._driver_price(model))
            if not self._earns(larger, model):
                break
            model = larger
        return model

    def _with_fewer_drivers(self, model: Refined) -> Refined:
        """A driver also goes if a few edges do its work for less."""
        while model.converged and model.structure.n_latent and self._options.fixed_latent is None:
            start, target = (
                with_one_driver_less(model.structure),
                model.loss + self._driver_price(model),
            )
            smaller = self._with_more_edges(self._refit(model, start, target), target)
            if not smaller.converged or self._earns(model, smaller):
                break
            model = self.pruned(smaller)
        return model

    def _driver_price(self, model: Refined) -> float:
        """About what the loss must fall by for one more driver."""
        cost = model.dispersion * self._evidence.driver_cost(model.structure.order)
        return cost / self._sample.length

    def _has_room(self, structure: Structure) -> bool:
        """Whether one more driver could still be told from edges."""
        channels, count = self._sample.channels, structure.n_latent
        size = channels * (structure.order + 1) - count
        if count >= max(channels // 4, 3) or self._evidence.freedom(structure) < size:
            return False
        return not count or self._evidence.affords(structure.order, 0, count + 1)

    def _gain(self, larger: Refined, smaller: Refined) -> float:
        """How far `larger` lowers the criterion, in deviance."""
        if not larger.converged:
            return -np.inf
        before, after = (
            self._evidence.criterion(model.structure, model.loss, larger.dispersion)
            for model in (smaller, larger)
        )
        return before - after

    def _earns(self, larger: Refined, smaller: Refined) -> bool:
        """Whether the one more driver in `larger` is worth having."""
        cost = larger.dispersion * self._evidence.driver_cost(larger.structure.order)
        echo = _ECHO * max(larger.leading_gain - cost, 0) if smaller.structure.n_latent else 0
        return self._gain(larger, smaller) > echo


def _key(model: Refined) -> tuple[int, bytes]:
    return model.structure.n_latent, model.structure.adjacency.tobytes()
