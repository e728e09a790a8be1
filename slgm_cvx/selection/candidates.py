"""A candidate model, fitted by alternating between its graph and its hidden drivers' loadings."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Estimate, Solution
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.criterion import (
    driver_penalties,
    edge_penalty,
    least_driver_penalty,
    own_lag_penalty,
)
from slgm_cvx.selection.graph import Evidence, Threshold, search_graph
from slgm_cvx.selection.loadings import DriverFit, refitted
from slgm_cvx.selection.penalised import loss_of
from slgm_cvx.selection.settings import SelectionSettings


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model that was tried. Among those that converged, the lowest `criterion` wins.

    Attributes
    ----------
    fit
        The penalised likelihood fit on `graph`, solved just accurately enough to compare models.
    evidence
        The tests of all pairs that gave the graph.
    stage
        What was varied to reach it: "drivers", "order" or "sparse_penalty".
    sparse_penalty
        None, unless `graph` is the support of the solution at this penalty, without reweighting.
    """

    graph: Array
    fit: DriverFit
    evidence: Evidence
    criterion: float
    converged: bool
    stage: str = "drivers"
    sparse_penalty: float | Array | None = None

    @property
    def solution(self) -> Solution | Estimate:
        return self.fit.solution

    @property
    def order(self) -> int:
        return self.solution.problem.order

    @property
    def n_latent(self) -> int:
        return self.fit.count


def best_of(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda one: (not one.converged, one.criterion))


@dataclass(frozen=True, eq=False)
class Alternation:
    """Fits the candidates of one order, under one `threshold` for misspecification.

    If a graph is `fixed`, only the loadings are fitted again. `found_at` is the lower order at
    which the drivers were found, if any.
    """

    sample: Sample
    order: int
    threshold: Threshold
    fixed: Array | None
    settings: SelectionSettings
    found_at: int | None = None

    def search(self, fit: DriverFit | None, start: Array | None) -> Evidence:
        """The search for edges from the graph `start`, with the drivers of `fit`."""
        rule = self.settings.edges
        return search_graph(
            self.sample, self.order, rule, fit, start=start, threshold=self.threshold
        )

    def candidate(self, last: DriverFit | None, evidence: Evidence) -> Candidate:
        """Fit the loadings on the graph of `evidence`, a search with the drivers of `last`."""
        sample, settings = self.sample, self.settings
        graph = evidence.modelled if self.fixed is None else self.fixed
        fit = refitted(last, graph, sample, self.order, settings)
        criterion = sample.length * loss_of(fit.solution) + own_lag_penalty(sample, self.order)
        if self.fixed is None:
            criterion += edge_penalty(sample, graph, evidence, settings)
        if fit.factor is not None:
            least = least_driver_penalty(sample, evidence, settings.drivers, self.found_at)
            penalties = driver_penalties(sample, evidence.modelled, fit.factor, least)
            # The first `least_latent` drivers model noise added in preprocessing, so are exempt.
            criterion += float(penalties[settings.least_latent :].sum())
        return Candidate(graph, fit, evidence, criterion, fit.converged)

    def settled(self, last: Candidate) -> Candidate:
        """Search for the graph with the loadings, and fit the loadings on that graph, in turn.

        A round is accepted if it lowers the criterion. Up to two that do not are accepted if they
        have fewer edges, since their tests use better loadings. No earlier graph is revisited.
        """
        left, concessions = set[bytes](), 0
        for _ in range(self.settings.edges.most_sweeps if last.converged else 0):
            drivers = last.fit if last.n_latent else None
            graph, evidence = last.graph, last.evidence
            if self.fixed is None:
                evidence = self.search(drivers, graph)
                graph = evidence.modelled
            is_same = (graph == last.graph).all()
            if (is_same and not drivers) or graph.tobytes() in left:
                break
            new = self.candidate(drivers, evidence)
            if not self._improves(new, last):
                concessions += 1
                if not (new.converged and graph.sum() < last.graph.sum() and concessions <= 2):
                    return new if is_same and new.converged else last
            if not is_same:
                left.add(last.graph.tobytes())
            last = new
        return last

    def settled_from(self, start: DriverFit, graph: Array) -> Candidate:
        """As `settled`, but the first step fits the loadings on `graph`."""
        fit = refitted(start, graph, self.sample, self.order, self.settings)
        return self.settled(self.candidate(fit, self.search(fit, graph)))

    def restarted(self, best: Candidate) -> Candidate:
        """The candidate, or a better one that is reached by removing all the edges of a hub.

        A channel's loadings are estimated from the channels that are not its neighbours. If it is
        joined to half of the others, wrong loadings and false edges may support each other, so
        that they can only change together. The two largest such hubs are tried.
        """
        tried = np.zeros(len(best.graph), bool)
        for _ in range(2):
            degrees = best.graph.sum(axis=1)
            if not len(hubs := np.flatnonzero((2 * degrees >= len(degrees) - 1) & ~tried)):
                break
            # Among hubs of equal degree, the one whose edges are weakest comes first.
            strengths = (squareform((best.evidence.scores**2).sum(axis=1)) * best.graph).sum(axis=1)
            hub = hubs[np.lexsort((strengths[hubs], -degrees[hubs]))[0]]
            tried[hub], graph = True, best.graph.copy()
            graph[hub] = graph[:, hub] = False
            rival = self.settled_from(best.fit, graph)
            best = rival if self._improves(rival, best) else best
        return best

    def _improves(self, new: Candidate, old: Candidate) -> bool:
        """Whether the criterion falls by more than rounding and misspecification explain.

        For each driver, the margin is 1 plus half of an edge's `background` threshold per channel.
        """
        needed = old.n_latent * (1 + self.sample.channels * self.threshold.background / 2)
        return new.converged and new.criterion < old.criterion - needed
