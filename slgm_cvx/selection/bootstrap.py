"""How often each edge is selected when the recording is resampled.

Blocks of the model's innovations are drawn, and run through the model again. A join between blocks
then cuts no dependence that the model holds, and whatever it misses is kept within the blocks.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression, continued, innovations
from slgm_cvx.core.solution import Status, is_solved
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.candidates import Candidate
from slgm_cvx.selection.counts import search_solver
from slgm_cvx.selection.graph import search_graph
from slgm_cvx.selection.parallel import Pool
from slgm_cvx.selection.penalised import estimated, graph_of, plain_problem, solved
from slgm_cvx.selection.reweighting import conditioned_lags
from slgm_cvx.selection.settings import SelectionSettings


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
    # The prior is the recording's. A resample has the recording's noise as well as its own, and a
    # prior learned from it would take that for many faint edges.
    evidence = search_graph(
        resample, chosen.order, settings.edges, fit, threshold=first.threshold, prior=first.prior
    )
    return evidence.graph(settings.fdr)
