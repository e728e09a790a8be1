"""The models that the data support nearly as well as the chosen one."""

from dataclasses import dataclass

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.candidates import Candidate, best_of
from slgm_cvx.selection.choice import Choice
from slgm_cvx.selection.criterion import least_driver_penalty
from slgm_cvx.selection.graph import Evidence, search_graph
from slgm_cvx.selection.settings import SelectionSettings


@dataclass(frozen=True, eq=False)
class NearTie:
    """A model with another order or another number of reported drivers, and its graph."""

    order: int
    n_latent: int
    graph: Array


@dataclass(frozen=True)
class Stability:
    """The least `overlap` of the graph with a rival's, and a `warning` if that is low."""

    overlap: float
    warning: str


def overlap(first: Array, second: Array) -> float:
    """Jaccard's index: the share of the edges of either graph that both have. 1 if none has any."""
    either = (first | second).sum()
    return float((first & second).sum() / either) if either else 1.0


def near_ties(
    sample: Sample, candidates: list[Candidate], orders: list[int], settings: SelectionSettings
) -> list[NearTie]:
    """The candidates whose criterion is near the best, and the chosen drivers at other `orders`."""
    chosen = best_of(candidates)
    rivals = [
        (one.evidence, one.n_latent)
        for one in candidates
        if one is not chosen
        and one.converged
        and one.order >= chosen.order  # a lower order only truncates the chosen drivers
        and one.criterion - chosen.criterion
        < settings.tie_share * least_driver_penalty(sample, chosen.evidence, settings.drivers)
    ]
    if chosen.order == candidates[0].order:
        rivals += [(_searched_again(sample, n, chosen, settings), chosen.n_latent) for n in orders]
    return [
        NearTie(evidence.order, count, evidence.graph(settings.fdr)) for evidence, count in rivals
    ]


def stability_of(
    sample: Sample, choice: Choice, ties: list[NearTie], settings: SelectionSettings
) -> Stability:
    """How much of the graph is left by a near tie, or by leaving out a few rows."""
    graph, chosen, cut = choice.graph, choice.chosen, sample.length // 100 + 1
    rivals = {
        f"it is a near tie with a model of order {tie.order} and "
        f"{counted(tie.n_latent, 'hidden driver')}, which": tie.graph
        for tie in ties
    }
    for end, rows in {"first": (cut, sample.length), "last": (0, sample.length - cut)}.items():
        evidence = _searched_again(sample.part([rows]), chosen.order, chosen, settings)
        rivals[f"leaving out the {end} 1% of the rows"] = evidence.graph(settings.fdr)
    cause, rival = min(rivals.items(), key=lambda item: overlap(graph, item[1]))
    if (least := overlap(graph, rival)) >= settings.stable_overlap:
        return Stability(least, "")
    edges, kept, added = (int(part.sum()) // 2 for part in (graph, rival & graph, rival & ~graph))
    finding = f"{cause} keeps {kept} of the {edges} edges and adds {added}"
    return Stability(least, f"the graph is not stable: {finding}")


def _searched_again(
    sample: Sample, order: int, chosen: Candidate, settings: SelectionSettings
) -> Evidence:
    """The search for edges from an empty graph, with the drivers and the threshold of `chosen`."""
    threshold = chosen.evidence.threshold
    return search_graph(sample, order, settings.edges, chosen.fit, threshold=threshold)
