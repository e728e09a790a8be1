"""The graph's stability: under nearly tied models, with slightly fewer rows, and by the bootstrap.

The bootstrap resamples blocks of the fitted VAR's innovations, and feeds them through the VAR. So
the dependence that the model captures is kept even across block boundaries, and any that it misses
is kept within the blocks.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression, continued, innovations
from slgm_cvx.core.messages import counted
from slgm_cvx.core.solution import Status, is_solved
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.candidates import Candidate, best_of
from slgm_cvx.selection.choice import Choice
from slgm_cvx.selection.counts import search_solver
from slgm_cvx.selection.criterion import least_driver_penalty
from slgm_cvx.selection.graph import Evidence, search_graph
from slgm_cvx.selection.penalised import (
    conditioned_lags,
    estimated,
    graph_of,
    plain_problem,
    solved,
)
from slgm_cvx.selection.progress import Pool
from slgm_cvx.selection.settings import SelectionSettings


@dataclass(frozen=True, eq=False)
class NearTie:
    """A model that was nearly selected, with another order or number of reported drivers."""

    order: int
    n_latent: int
    graph: Array


@dataclass(frozen=True)
class Stability:
    """The least Jaccard `overlap` of the graph with an alternative, and a `warning` if low."""

    overlap: float
    warning: str


def overlap(first: Array, second: Array) -> float:
    """Jaccard's index: the share of the edges of either graph that both have. 1 if none has any."""
    either = (first | second).sum()
    return float((first & second).sum() / either) if either else 1.0


def near_ties(
    sample: Sample, candidates: list[Candidate], orders: list[int], settings: SelectionSettings
) -> list[NearTie]:
    """The candidates with nearly the best criterion, and the best one's graph at other `orders`."""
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
    """How much the graph changes under a near tie, or without the first or last 1% of the rows."""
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


def resampled_graphs(
    sample: Sample,
    chosen: Candidate,
    model: Structure,
    settings: SelectionSettings,
    rng: np.random.Generator,
    pool: Pool,
) -> list[Array]:
    """The graph of each resample that converged, with the order and the drivers of `chosen`."""
    length = sample.length
    default = max(min(max(10 * (model.order + 1), round(math.cbrt(length))), length // 4), 1)
    block = settings.block_length or default
    if not model.order < block <= length // 2:
        raise ValueError(
            f"block_length must exceed the order, {model.order}, and be at most half of the "
            f"{length} samples, not {block}"
        )
    process = model.process
    errors = np.concatenate([innovations(process, trial) for trial in sample.trials])
    starts = rng.integers(len(errors), size=(settings.n_bootstrap, -(-length // block)))
    draw = partial(_resample, sample, process, errors, block)
    tasks = [partial(_graph, partial(draw, firsts), chosen, settings) for firsts in starts]
    return [graph for graph in pool.run("bootstrap", tasks) if graph is not None]


def _resample(
    sample: Sample, process: Autoregression, errors: Array, block: int, firsts: Array
) -> Sample:
    # Blocks wrap around, so that the first and last rows are drawn as often as any.
    noise = errors.take((firsts[:, None] + np.arange(block)).ravel(), axis=0, mode="wrap")
    series = continued(process, max(sample.trials, key=len)[: process.order], noise)
    return replace(sample, trials=[series[: sample.length]], unbiasing=None)


def _graph(draw: partial[Sample], chosen: Candidate, settings: SelectionSettings) -> Array | None:
    resample, fit, first = draw(), chosen.fit, chosen.evidence
    if chosen.sparse_penalty is not None:
        penalty = chosen.sparse_penalty
        problem = plain_problem(resample, chosen.order, penalty, chosen.n_latent > 0, settings)
        solution = solved(problem, replace(settings.solver, method="admm"))
        return graph_of(solution) if solution.status is Status.OPTIMAL else None
    if chosen.n_latent:
        lags = conditioned_lags(resample, chosen.order, settings.drivers)
        solver = search_solver(resample, chosen.evidence, settings)
        found = estimated(replace(chosen.solution.problem, lags=lags), solver, chosen.solution)
        if not is_solved(found):
            return None
        fit = replace(fit, solution=found)
    # Reuse the prior of the original data. A resample has their sampling noise as well as its own,
    # and a prior fitted to it would mistake that for many weak edges.
    evidence = search_graph(
        resample, chosen.order, settings.edges, fit, threshold=first.threshold, prior=first.prior
    )
    return evidence.graph(settings.fdr)
