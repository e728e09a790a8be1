"""From a recording to a fitted model, in steps that each run once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.limits import check_size
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.effort import effort_warning
from slgm_cvx.estimation.model import FittedModel
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.penalised import graph_of, penalised_graph, solve_for_model
from slgm_cvx.estimation.preparation.diagnostics import order_warnings
from slgm_cvx.estimation.preparation.pipeline import prepared
from slgm_cvx.estimation.preparation.recording import Label, Recording
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.preparation.transform import Steps
from slgm_cvx.estimation.process import whitened_order
from slgm_cvx.estimation.refit.certified import Refit
from slgm_cvx.estimation.refit.final import final_refit, polish
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.bootstrap import resampled_graphs
from slgm_cvx.estimation.selection.criterion import dispersion
from slgm_cvx.estimation.selection.graph import Evidence
from slgm_cvx.estimation.selection.held_out import held_out_candidates
from slgm_cvx.estimation.selection.order import choose_order, highest_order
from slgm_cvx.estimation.selection.search import Candidate, DriverSearch, best_of
from slgm_cvx.estimation.settings import SETTINGS


def fit_recording(
    recording: Recording,
    columns: list[Label],
    steps: Steps,
    options: Options,
    pool: Pool,
    warn: Callable[[str], None],
) -> FittedModel:
    """Prepare, select, solve, refit and resample.

    `warn` gets each warning, and those about the data before the long work. The caller must pass on
    the model's `failures`.
    """
    least = options.order or 0
    check_size(len(recording.channels), least, options.period or default_period(least))
    imputing, resampling = np.random.default_rng(options.seed).spawn(2)
    data = prepared(recording, steps, options, imputing)
    if added := data.corrections.added_drivers:
        count = None if options.n_latent is None else options.n_latent + added
        options = replace(options, added_drivers=added, n_latent=count)
    sample, doubts = data.sample, data.warnings + order_warnings(data.sample, options.order)
    for message in doubts:
        warn(message)

    usual = min(SETTINGS.usual_order, highest_order(sample, options))
    if slow := effort_warning(sample.channels, options.order or usual, options, pool.jobs):
        warn(slow)
    pool.announce("order and edges")
    order, evidence = choose_order(sample, options)
    if not slow and (slow := effort_warning(sample.channels, order, options, pool.jobs)):
        warn(slow)

    candidates, model, solution = _select_and_solve(sample, order, evidence, options, pool)
    if _disagree_on_drivers(model, solution) and options.n_latent is None:
        # A penalty that the user gave has the last word on whether there are drivers.
        options = replace(options, n_latent=int(solution.low_rank.any()))
        candidates, model, solution = _select_and_solve(sample, order, evidence, options, pool)
    chosen = best_of(candidates)

    pool.announce("refit")
    refit, warnings = final_refit(model, sample, options, chosen.evidence.allowance)
    failures = _failures(solution, chosen.model.converged and model.converged, refit)
    if not failures:
        warnings += _model_warnings(refit, solution)
    if rivals := sum(one.criterion < chosen.criterion for one in candidates):
        warnings.append(f"{rivals} candidates scored better but did not converge, and are left out")

    frequency = None
    if options.n_bootstrap:
        graphs = resampled_graphs(sample, replace(chosen, model=model), options, resampling, pool)
        frequency = np.mean(graphs, axis=0) if graphs else np.full(sample.inflation.shape, np.nan)
        if lost := options.n_bootstrap - len(graphs):
            warnings.append(
                f"{lost} of {options.n_bootstrap} resamples did not converge, and are left out"
            )

    for message in warnings:
        warn(message)

    penalty = chosen.sparse_penalty
    if penalty is None:
        penalty = float(np.max(solution.problem.sparse_penalty))
    memory = whitened_order(model.order, data.corrections.band) + len(data.filters) - 1
    return FittedModel(
        columns=columns,
        channels=recording.channels,
        n_samples=sum(map(len, recording.trials)),
        sampling_rate=options.sampling_rate,
        missing_share=data.missing_share,
        transform=data.transform,
        covariates=data.covariates,
        filters=data.filters,
        corrections=data.corrections,
        origin=data.transform.origin(data.last_trial, data.last_complete, memory),
        solution=solution,
        sparse_penalty=penalty,
        refit=refit,
        estimate=refit,
        candidates=_table(candidates, sample, penalty, solution.problem.rank_penalty, added),
        dispersion=dispersion(sample, model, level=0.01),
        q_values=chosen.evidence.q_values(),
        edge_frequency=frequency,
        warnings=doubts + warnings,
        failures=failures,
    )


def _select_and_solve(
    sample: Sample, order: int, first: Evidence, options: Options, pool: Pool
) -> tuple[list[Candidate], Structure, Solution]:
    """The candidates, the best of them fitted closely, and the paper's problem solved for it."""
    candidates = _candidates(sample, order, first, options, pool)
    chosen = best_of(candidates)
    model, evidence, penalty = chosen.model, chosen.evidence, chosen.sparse_penalty
    if options.fdr is not None:
        model = model.on_graph(evidence.graph(options.fdr))
    pool.announce("certificate")
    threaded = replace(options, threads=pool.threads)
    solution = solve_for_model(sample, model, squareform(evidence.deviances), penalty, threaded)
    if penalty is not None or solution.status is Status.UNBOUNDED:
        model = model.on_graph(graph_of(solution))
    return candidates, polish(model, sample, options, evidence.allowance), solution


def _candidates(
    sample: Sample, order: int, evidence: Evidence, options: Options, pool: Pool
) -> list[Candidate]:
    """The models from which the criterion chooses. `evidence` is that without drivers."""
    graph, solved, penalty = None, True, options.sparse_penalty
    if penalty is not None:
        graph, solved = penalised_graph(sample, order, penalty, options.fixed_latent != 0, options)
    candidates = DriverSearch(sample, options, graph).candidates(order, evidence, pool)
    if options.criterion != "ebic":
        return held_out_candidates(sample, best_of(candidates), options, pool)
    if not solved:
        candidates = [replace(one, model=replace(one.model, converged=False)) for one in candidates]
    return [replace(one, sparse_penalty=penalty) for one in candidates]


def _disagree_on_drivers(model: Structure, solution: Solution) -> bool:
    return solution.status is Status.OPTIMAL and bool(model.n_latent) != solution.low_rank.any()


def _model_warnings(refit: Refit, solution: Solution) -> list[str]:
    warnings = []
    if _disagree_on_drivers(refit, solution) or (solution.adjacency != refit.adjacency).any():
        warnings.append(
            "the penalised solution does not have the edges or the drivers that are reported, so "
            "only the refit's certificate is about them: check that n_latent suits the penalties"
        )
    if not refit.is_process():
        warnings.append(
            f"at period {refit.period} the model is not positive between its frequencies, so its "
            "spectrum and VAR are approximations: raise the period"
        )
    return warnings


def _failures(solution: Solution, selected: bool, refit: Refit) -> list[str]:
    if solution.status is not Status.OPTIMAL:
        return [solution.message]
    if not selected:
        return [
            "Not certified: no candidate converged. With too few samples for its edges, a graph "
            "has no maximum-likelihood fit. Raise the penalties or the limits, or lower the order."
        ]
    if not refit.converged:
        gap = refit.gap / solution.problem.n_channels
        return [f"Not certified: the refit's gap / m = {gap:.2g} is above tol = {solution.tol:g}."]
    return []


def _table(
    candidates: list[Candidate],
    sample: Sample,
    sparse_penalty: float | Array,
    rank_penalty: float,
    added: int,
) -> dict[str, Array]:
    """The columns of `candidates_`. The two penalties given are those of the chosen model."""
    rows: list[dict[str, Any]] = []
    for candidate in candidates:
        model, selected = candidate.model, candidate is best_of(candidates)
        penalty = sparse_penalty if selected else candidate.sparse_penalty
        rows.append(
            {
                "stage": candidate.stage,
                "order": model.order,
                "period": model.period,
                "sparse_penalty": penalty if isinstance(penalty, float) else np.nan,
                "rank_penalty": rank_penalty if selected else np.nan,
                "n_edges": float(model.n_edges),
                "n_latent": float(model.n_latent - added),
                "loss": model.loss(sample.lags(model.order)),
                "criterion": candidate.criterion,
                "converged": model.converged,
                "selected": selected,
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
