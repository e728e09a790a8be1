"""The sparse penalty and the order that predict held-out rows best.

A test block is contiguous, so it keeps its own dynamics.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import factorise, innovations
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.penalised import noise_penalties, penalised_graph
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.criterion import fit_candidate
from slgm_cvx.estimation.selection.order import highest_order
from slgm_cvx.estimation.selection.search import Candidate, best_of
from slgm_cvx.estimation.settings import SETTINGS


def held_out_candidates(
    sample: Sample, start: Candidate, options: Options, pool: Pool
) -> list[Candidate]:
    """The order raised from that of `start` while it helps, and then the path of the penalty.

    All have the drivers of `start`, and their model is that of the last training sample.
    """
    blocks = _test_blocks(sample.length, options)

    def candidate(stage: str, order: int, multiple: float) -> Candidate:
        penalty = options.sparse_penalty
        if penalty is None:
            penalty = multiple * noise_penalties(sample.length, sample.channels, order)[0]
        first = start.model.at_order(order, options.period)
        tasks = [
            partial(
                _train_and_test, sample, block, first, penalty, options, start.evidence.allowance
            )
            for block in blocks
        ]
        models, losses = zip(*pool.run(stage.replace("_", " "), tasks), strict=True)
        model = replace(models[-1], converged=all(model.converged for model in models))
        return Candidate(model, start.evidence, float(np.mean(losses)), stage, penalty)

    tried, highest = [candidate("order", start.model.order, 1)], highest_order(sample, options)
    while best_of(tried) is tried[-1] and (order := tried[-1].model.order) < highest:
        tried.append(candidate("order", min(order + max(order // 2, 1), highest), 1))
    if options.sparse_penalty is None and options.n_penalties > 1:
        order = best_of(tried).model.order
        multiples = np.geomspace(*SETTINGS.penalty_path, options.n_penalties).round(12).tolist()
        tried += [candidate("sparse_penalty", order, one) for one in multiples if one != 1]
    return tried


def _test_blocks(length: int, options: Options) -> list[tuple[int, int]]:
    if options.criterion == "holdout":
        cuts = [round((1 - SETTINGS.held_out_share) * length), length]
    else:
        cuts = np.linspace(0, length, options.n_folds + 1).round().astype(int).tolist()
    needed = max(2 * (options.order or 0), SETTINGS.least_test_rows)
    if (rows := np.diff(cuts).min()) < needed:
        raise ValueError(
            f"too few samples for criterion {options.criterion!r}: a test block has {rows} rows, "
            f"and needs {needed}"
        )
    return list(pairwise(cuts))


def _train_and_test(
    sample: Sample,
    block: tuple[int, int],
    start: Structure,
    penalty: float | Array,
    options: Options,
    allowance: float,
) -> tuple[Structure, float]:
    """The model of the rows outside `block`, and the loss of its one-step predictions inside."""
    first, last = block
    training = sample.part([(0, first), (last, sample.length)])
    graph, solved = penalised_graph(training, start.order, penalty, start.n_latent > 0, options)
    model = fit_candidate(start.on_graph(graph), training, options, allowance)
    # The loss on the test block's lags would have edge effects, which favour low orders.
    process, _ = factorise(model.sparse - model.low_rank, model.period)
    test = sample.part([(max(first - process.order, 0), last)])
    errors = np.concatenate([innovations(process, trial) for trial in test.trials])
    noise, loss = process.noise_covariance, np.inf
    if len(errors):
        squares = np.trace(np.linalg.solve(noise, errors.T @ errors)) / len(errors)
        loss = float(squares + np.linalg.slogdet(noise)[1])
    return replace(model, converged=model.converged and solved), loss
