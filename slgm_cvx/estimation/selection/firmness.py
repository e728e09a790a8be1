"""The models that the data support nearly as well as the chosen one."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.selection.candidates import Candidate, best_of
from slgm_cvx.estimation.selection.graph import Evidence, evidence_given_drivers
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class NearTie:
    """A model with another order or another number of reported drivers, and its graph."""

    order: int
    n_latent: int
    graph: Array


def overlap(first: Array, second: Array) -> float:
    """Jaccard's index: the share of the edges of either graph that both have. 1 if none has any."""
    either = (first | second).sum()
    return float((first & second).sum() / either) if either else 1.0


def near_ties(
    sample: Sample, candidates: list[Candidate], orders: list[int], options: Options
) -> list[NearTie]:
    """The candidates whose criterion is near the best, and the chosen drivers at other `orders`."""
    chosen = best_of(candidates)
    rivals = [
        (one.evidence, one.n_latent)
        for one in candidates
        if one is not chosen
        and one.converged
        and one.criterion - chosen.criterion
        < SETTINGS.tie_share * max(one.driver_price, chosen.driver_price)
    ]
    if chosen.order == candidates[0].order:
        count = chosen.n_latent
        rivals += [
            (evidence_given_drivers(sample, chosen.solution, count, n), count) for n in orders
        ]
    return [
        NearTie(evidence.order, count - options.added_drivers, evidence.graph(options.fdr))
        for evidence, count in rivals
    ]


def firmness_warnings(evidence: Evidence, graph: Array, ties: list[NearTie]) -> list[str]:
    """A warning if a near tie, or the pairs that are near the threshold, change much of `graph`."""
    edges = int(graph.sum()) // 2
    rival = min(ties, key=lambda tie: overlap(graph, tie.graph), default=None)
    if rival and overlap(graph, rival.graph) < SETTINGS.firm_overlap:
        kept, added = (int((rival.graph & part).sum()) // 2 for part in (graph, ~graph))
        return [
            f"the graph is not firm: it is a near tie with a model of order {rival.order} and "
            f"{rival.n_latent} hidden driver{'s' * (rival.n_latent != 1)}, which keeps {kept} of "
            f"the {edges} edges and adds {added}"
        ]
    # These are odds of about 2 to 1 for and against.
    sure, possible = (squareform(evidence.log_odds > least) for least in (0.7, -0.7))
    if (
        min(overlap(sure, likely := evidence.graph()), overlap(likely, possible))
        < SETTINGS.firm_overlap
    ):
        close = np.count_nonzero(possible & ~sure) // 2
        return [
            f"the graph is not firm: it has {edges} edges, and for {close} pairs the evidence for "
            "and against an edge is about equal. Go by the q-values, or use more data"
        ]
    return []
