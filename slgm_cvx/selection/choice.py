"""The candidates that the settings ask for, and the certified solve of the best."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.candidates import Candidate, best_of
from slgm_cvx.selection.counts import driver_candidates
from slgm_cvx.selection.graph import Evidence
from slgm_cvx.selection.held_out import held_out_candidates
from slgm_cvx.selection.parallel import Pool
from slgm_cvx.selection.penalised import graph_of, loss_of, plain_problem, solved
from slgm_cvx.selection.reweighting import graph_penalties, penalty_levels
from slgm_cvx.selection.settings import SelectionSettings


@dataclass(frozen=True, eq=False)
class Choice:
    """`solution` is the problem of the best candidate on `graph`, solved to the user's tolerance.

    The two penalties are those that were given, or else the levels before reweighting.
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
        """The columns of `candidates_`."""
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
    """The edges and the drivers. `plain` is the evidence without drivers."""
    choice = _certified(sample, _candidates(sample, plain, settings, pool), settings, pool)
    if choice.disagrees_on_drivers and settings.n_latent is None:
        # A penalty that the user gave has the last word on whether there are drivers.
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
