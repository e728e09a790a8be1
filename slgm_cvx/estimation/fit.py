"""From a recording to a fitted model, in steps that each run once."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.limits import check_size
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.model import FittedModel
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.penalised import graph_of, penalised_graph, solve_for_model
from slgm_cvx.estimation.preparation.diagnostics import order_warnings
from slgm_cvx.estimation.preparation.pipeline import prepared
from slgm_cvx.estimation.preparation.recording import Recording
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.preparation.transform import Steps
from slgm_cvx.estimation.refit.certified import Refit
from slgm_cvx.estimation.refit.final import final_refit, polish
from slgm_cvx.estimation.refit.maximum import add_driver
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.bootstrap import resampled_graphs
from slgm_cvx.estimation.selection.criterion import dispersion
from slgm_cvx.estimation.selection.held_out import held_out_candidates
from slgm_cvx.estimation.selection.order import choose_order
from slgm_cvx.estimation.selection.search import Candidate, DriverSearch, best_of


def fit_recording(
    recording: Recording, steps: Steps, options: Options, pool: Pool, warn: Callable[[str], None]
) -> FittedModel:
    """Prepare, select, solve, refit and resample.

    `warn` gets each warning, and those about the data before the long work. The caller must pass on
    the model's `failures`.
    """
    least = options.order or 0
    check_size(len(recording.channels), least, options.period or default_period(least))
    imputing, resampling = np.random.default_rng(options.seed).spawn(2)
    data = prepared(recording, steps, options.whiten, imputing)
    sample, doubts = data.sample, data.warnings + order_warnings(data.sample, options.order)
    for message in doubts:
        warn(message)

    candidates = _candidates(sample, options, pool)
    chosen = best_of(candidates)
    model, allowance = chosen.model, chosen.evidence.allowance
    if options.fdr is not None:
        model = model.on_graph(chosen.evidence.graph(options.fdr))

    pool.announce("certificate")
    model = polish(model, sample, options, allowance)
    deviances, threaded = (
        squareform(chosen.evidence.deviances),
        replace(options, threads=pool.threads),
    )
    solution = solve_for_model(sample, model, deviances, chosen.sparse_penalty, threaded)
    if (matched := _match_solution(model, solution, chosen, options)) is not model:
        model = polish(matched, sample, options, allowance)

    pool.announce("refit")
    refit, warnings = final_refit(model, sample, options, allowance)
    failures = _failures(solution, chosen.model.converged and model.converged, refit)
    if not failures and not factorise(refit.sparse - refit.low_rank, refit.period)[1]:
        warnings.append(
            f"at period {refit.period} the model is not positive between its frequencies, so its "
            "spectrum and VAR are approximations: raise the period"
        )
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
    memory = model.order + len(data.filters) - 1
    return FittedModel(
        channels=recording.channels,
        n_samples=sum(map(len, recording.trials)),
        sampling_rate=options.sampling_rate,
        missing_share=data.missing_share,
        transform=data.transform,
        filters=data.filters,
        origin=data.transform.origin(data.last_trial, data.last_complete, memory),
        solution=solution,
        sparse_penalty=penalty,
        refit=refit,
        estimate=refit,
        candidates=_table(candidates, sample, penalty, solution.problem.rank_penalty),
        dispersion=dispersion(sample, model, level=0.01),
        q_values=chosen.evidence.q_values(),
        edge_frequency=frequency,
        warnings=doubts + warnings,
        failures=failures,
    )


def _candidates(sample: Sample, options: Options, pool: Pool) -> list[Candidate]:
    """The models from which the criterion chooses."""
    pool.announce("order and edges")
    order, evidence = choose_order(sample, options)
    graph = None
    if options.sparse_penalty is not None:
        graph, _ = penalised_graph(sample, order, options.sparse_penalty, options)
    candidates = DriverSearch(sample, options, graph).candidates(order, evidence, pool)
    if options.criterion != "ebic":
        return held_out_candidates(sample, best_of(candidates), options, pool)
    return [replace(one, sparse_penalty=options.sparse_penalty) for one in candidates]


def _match_solution(
    model: Structure, solution: Solution, chosen: Candidate, options: Options
) -> Structure:
    """Where a penalty was given, the solution has the last word on the graph and on drivers."""
    graph = graph_of(solution)
    decides = chosen.sparse_penalty is not None or solution.status is Status.UNBOUNDED
    if decides and not np.array_equal(graph, model.adjacency):
        model = model.on_graph(graph)
    drivers_agree = bool(model.n_latent) == solution.low_rank.any()
    if drivers_agree or options.n_latent is not None or solution.status is not Status.OPTIMAL:
        return model
    if model.n_latent:
        return replace(model, factor=model.factor[:, :, :0])
    return add_driver(model.definite(solution.problem.lags), solution.problem.lags)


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
    candidates: list[Candidate], sample: Sample, sparse_penalty: float | Array, rank_penalty: float
) -> dict[str, Array]:
    """The two penalties are the chosen model's. A penalty that is not one number is NaN."""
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
                "n_latent": float(model.n_latent),
                "loss": model.loss(sample.lags(model.order)),
                "criterion": candidate.criterion,
                "converged": model.converged,
                "selected": selected,
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
