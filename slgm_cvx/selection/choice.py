"""Model selection: fit the candidates, then solve the best one's problem to a certified accuracy.

With the criterion "holdout" or "cv", the sparse penalty and the order are those that best predict
held-out rows. These form contiguous blocks, which preserves their serial dependence.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.final import maximise_likelihood
from slgm_cvx.refit.structure import Structure, structure_of
from slgm_cvx.selection.candidates import Candidate, best_of
from slgm_cvx.selection.counts import driver_candidates
from slgm_cvx.selection.graph import Evidence
from slgm_cvx.selection.order import highest_order
from slgm_cvx.selection.penalised import (
    graph_of,
    graph_penalties,
    loss_of,
    noise_penalties,
    penalty_levels,
    plain_problem,
    solved,
)
from slgm_cvx.selection.progress import Pool
from slgm_cvx.selection.settings import SelectionSettings


@dataclass(frozen=True, eq=False)
class Choice:
    """`solution` solves the best candidate's convex problem on `graph`, to the user's tolerance.

    The two penalties are as given or as chosen on held-out rows, or else those before reweighting.
    """

    candidates: list[Candidate]
    graph: Array
    solution: Solution
    sparse_penalty: float | Array
    rank_penalty: float

    @property
    def chosen(self) -> Candidate:
        return best_of(self.candidates)

    @property
    def disagrees_on_drivers(self) -> bool:
        """Whether the solution has drivers where the candidate has none, or the other way round."""
        certified = self.solution.status is Status.OPTIMAL
        return certified and bool(self.chosen.n_latent) != self.solution.low_rank.any()

    def table(self) -> dict[str, Array]:
        """The columns of the estimator's `candidates_`, with one row for each candidate."""
        rows = [self._row(one, one is self.chosen) for one in self.candidates]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def _row(self, candidate: Candidate, selected: bool) -> dict[str, Any]:
        penalty = self.sparse_penalty if selected else candidate.sparse_penalty
        return {
            "stage": candidate.stage,
            "order": candidate.order,
            "period": candidate.solution.problem.period,
            "sparse_penalty": penalty if isinstance(penalty, float) else np.nan,
            "rank_penalty": self.rank_penalty if selected else np.nan,
            "n_edges": candidate.graph.sum() / 2,
            "n_latent": float(candidate.n_latent),
            "loss": loss_of(candidate.solution),
            "criterion": candidate.criterion,
            "converged": candidate.converged,
            "selected": selected,
        }


def choose_model(
    sample: Sample, plain: Evidence, settings: SelectionSettings, pool: Pool
) -> Choice:
    """Choose the edges and the hidden drivers. `plain` has the edge tests without drivers."""
    choice = _certified(sample, _candidates(sample, plain, settings, pool), settings, pool)
    if choice.disagrees_on_drivers and settings.n_latent is None:
        # The certified solution, which obeys any given penalty, decides whether there are drivers.
        settings = replace(settings, n_latent=int(choice.solution.low_rank.any()))
        choice = _certified(sample, _candidates(sample, plain, settings, pool), settings, pool)
    return choice


def _candidates(
    sample: Sample, plain: Evidence, settings: SelectionSettings, pool: Pool
) -> list[Candidate]:
    graph, certified, penalty = None, True, settings.sparse_penalty
    if penalty is not None:
        problem = plain_problem(sample, plain.order, penalty, settings.fixed_latent != 0, settings)
        solution = solved(problem, replace(settings.solver, method="admm"))
        graph, certified = graph_of(solution), solution.status is Status.OPTIMAL
    candidates = driver_candidates(sample, plain, graph, settings, pool)
    if settings.criterion != "auto":
        return held_out_candidates(sample, best_of(candidates), settings, pool)
    return [
        replace(one, sparse_penalty=penalty, converged=one.converged and certified)
        for one in candidates
    ]


def _certified(
    sample: Sample, candidates: list[Candidate], settings: SelectionSettings, pool: Pool
) -> Choice:
    pool.announce("certificate")
    chosen = best_of(candidates)
    if (penalty := chosen.sparse_penalty) is not None:
        problem = plain_problem(sample, chosen.order, penalty, chosen.n_latent > 0, settings)
        solution = solved(problem, settings.solver)
        graph, rank_level = graph_of(solution), float(problem.rank_penalty)
    else:
        problem, graph = chosen.solution.problem, chosen.evidence.graph(settings.fdr)
        problem = replace(
            problem,
            sparse_penalty=graph_penalties(sample, chosen.order, graph, settings.drivers),
            rank_penalty=settings.rank_penalty or problem.rank_penalty,
        )
        solution = solved(problem, settings.solver, chosen.solution if chosen.converged else None)
        graph &= solution.status is not Status.UNBOUNDED
        penalty, rank_level = penalty_levels(sample, chosen.order, settings.drivers)
        rank_level = settings.rank_penalty or (np.inf if settings.n_latent == 0 else rank_level)
    return Choice(candidates, graph, solution, penalty, rank_level)


def held_out_candidates(
    sample: Sample, start: Candidate, settings: SelectionSettings, pool: Pool
) -> list[Candidate]:
    """Vary the order from that of `start` while the held-out loss falls, then the sparse penalty.

    All candidates have as many drivers as `start`. Each keeps the solution from its last fold.
    """
    blocks = _test_blocks(sample.length, settings)

    def candidate(stage: str, order: int, multiple: float) -> Candidate:
        penalty = settings.sparse_penalty
        if penalty is None:
            penalty = multiple * noise_penalties(sample.length, sample.channels, order)[0]
        fit = partial(_fit, start=start, order=order, penalty=penalty, settings=settings)
        tasks = [partial(_train_and_test, sample, block, fit) for block in blocks]
        solutions, models, losses = zip(*pool.run(stage.replace("_", " "), tasks), strict=True)
        return replace(
            start,
            graph=graph_of(solutions[-1]),
            fit=replace(start.fit, solution=solutions[-1]),
            criterion=float(np.mean(losses)),
            converged=all(model.converged for model in models),
            stage=stage,
            sparse_penalty=penalty,
        )

    tried, highest = [candidate("order", start.order, 1)], highest_order(sample, settings)
    for factor in (2 / 3, 3 / 2) if settings.order is None else ():
        while True:
            now = best_of(tried).order
            order = min(int(factor * now) + (factor > 1), highest)
            if any(one.order == order for one in tried):
                break
            tried.append(candidate("order", order, 1))
    tried.sort(key=lambda one: one.order)
    if settings.sparse_penalty is None and settings.n_penalties > 1:
        order = best_of(tried).order
        multiples = np.geomspace(*settings.penalty_path, settings.n_penalties).round(12).tolist()
        tried += [candidate("sparse_penalty", order, one) for one in multiples if one != 1]
    return tried


def _test_blocks(length: int, settings: SelectionSettings) -> list[tuple[int, int]]:
    if settings.criterion == "holdout":
        cuts = [round((1 - settings.held_out_share) * length), length]
    else:
        cuts = np.linspace(0, length, settings.n_folds + 1).round().astype(int).tolist()
    needed = max(2 * (settings.order or 0), settings.least_test_rows)
    if (rows := np.diff(cuts).min()) < needed:
        raise ValueError(
            f"too few samples for criterion {settings.criterion!r}: a test block has {rows} rows, "
            f"and needs {needed}"
        )
    return list(pairwise(cuts))


def _fit(
    sample: Sample,
    start: Candidate,
    order: int,
    penalty: float | Array,
    settings: SelectionSettings,
) -> tuple[Solution, Structure]:
    """The solution at this penalty, and the maximum-likelihood fit on its graph."""
    problem = plain_problem(sample, order, penalty, start.n_latent > 0, settings)
    solution = solved(problem, replace(settings.solver, method="admm"))
    accuracy = sample.channels * (1 + start.evidence.threshold.background / 2) / 20
    model = structure_of(solution, graph_of(solution), start.n_latent)
    model = maximise_likelihood(model, sample, accuracy, settings.refit)
    return solution, replace(model, converged=model.converged and solution.status is Status.OPTIMAL)


def _train_and_test(
    sample: Sample, block: tuple[int, int], fit: Callable[[Sample], tuple[Solution, Structure]]
) -> tuple[Solution, Structure, float]:
    """The fit of the rows outside `block`, and the loss of its one-step predictions inside."""
    first, last = block
    solution, model = fit(sample.part([(0, first), (last, sample.length)]))
    # A loss from the test block's autocovariances would have end effects, which favour low orders.
    process = model.process
    test = sample.part([(max(first - process.order, 0), last)])
    noise = process.noise_covariance
    squares, length = test.error_lags(process, np.linalg.inv(np.linalg.cholesky(noise)), 0)
    loss = float(squares[0].trace() + np.linalg.slogdet(noise)[1]) if length else np.inf
    return solution, model, loss
