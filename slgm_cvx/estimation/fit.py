"""From a recording to a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.limits import check_size
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.model import FittedModel
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.preparation.pipeline import prepared
from slgm_cvx.estimation.preparation.recording import Recording
from slgm_cvx.estimation.preparation.transform import Steps
from slgm_cvx.estimation.refit.certified import Refit, certified_refit
from slgm_cvx.estimation.refit.maximum import PERIOD_DOUBLINGS, Aim, maximised
from slgm_cvx.estimation.refit.shrinkage import shrunken
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.selection.bootstrap import resampled_graphs
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.refinement import Refined, refined
from slgm_cvx.estimation.selection.sample import Sample
from slgm_cvx.estimation.selection.screening import solved
from slgm_cvx.estimation.selection.search import Selection, first_guess, select


def fit_recording(recording: Recording, steps: Steps, options: Options, pool: Pool) -> FittedModel:
    """Nothing is raised as a warning: the caller must pass on the model's two lists of them."""
    least = options.order or 0
    check_size(len(recording.channels), least, options.period or default_period(least))
    imputing, resampling = np.random.default_rng(options.seed).spawn(2)
    data = prepared(recording, steps, options.whiten, imputing)
    sample, warnings = data.sample, data.warnings + _order_warnings(data.sample, options.order)

    selection = select(sample, options, pool)
    solution, model = _on_all_samples(selection, sample, options, pool)
    (refit,) = pool.run("refit", [lambda: _final_refit(model, sample, options)])
    failures = _failures(selection, solution, model, refit)
    if not factorise(refit.sparse - refit.low_rank, refit.period)[1] and not failures:
        warnings.append(
            f"at period {refit.period} the model is not positive between its frequencies, so its "
            "spectrum and VAR are approximations: raise the period"
        )

    estimate = None
    if options.shrink and not failures:
        (estimate,) = pool.run("shrinkage", [lambda: _shrunken(refit, model, sample)])

    frequency = None
    if options.n_bootstrap:
        graphs = resampled_graphs(sample, selection.winner.setting, options, resampling, pool)
        frequency = np.mean(graphs, axis=0) if graphs else np.full(sample.inflation.shape, np.nan)
        if lost := options.n_bootstrap - len(graphs):
            warnings.append(
                f"{lost} of {options.n_bootstrap} resamples did not converge, and are left out"
            )
    memory = model.structure.order + len(data.filters) - 1
    return FittedModel(
        channels=recording.channels,
        n_samples=sum(map(len, recording.trials)),
        sampling_rate=options.sampling_rate,
        missing_share=data.missing_share,
        transform=data.transform,
        filters=data.filters,
        origin=data.transform.origin(data.last_trial, data.last_complete, memory),
        adjacency=model.structure.adjacency,
        solution=solution,
        refit=refit,
        shrunken=estimate,
        candidates=_table(selection, sample, options),
        dispersion=selection.dispersion,
        edge_frequency=frequency,
        warnings=warnings + _rival_warnings(selection),
        failures=failures,
    )


def _order_warnings(sample: Sample, order: int | None) -> list[str]:
    if not order:
        return []
    longest = max(map(len, sample.trials))
    if longest <= order:
        raise ValueError(
            f"too few samples for order {order}: it needs more than {order} rows in a row, and "
            f"there are {longest} after preparation. Lower the order"
        )
    if longest < 3 * order or sample.length < sample.channels * (order + 1):
        return [
            f"there are too few samples to estimate order {order} well ({sample.length} for "
            f"{sample.channels} channels, at most {longest} in a row): lower the order, or let it "
            "be chosen"
        ]
    return []


def _on_all_samples(
    selection: Selection, sample: Sample, options: Options, pool: Pool
) -> tuple[Solution, Refined]:
    """The winner's penalised solution at full accuracy, and its model."""
    winner = selection.winner
    (model, *_), (solution, *_) = winner.models, winner.solutions
    wanted = (options.method, options.tol, winner.setting.order, "ebic")
    if (solution.method, solution.tol, solution.problem.order, options.criterion) == wanted:
        return solution, model
    problem = winner.setting.problem(sample, options)
    (solution,) = pool.run("certificate", [lambda: solved(problem, options, options.method, None)])
    if not options.prunes:
        model = refined(first_guess(solution, model, options), sample, options, problem.order, 1)
    return solution, model


def _final_refit(model: Refined, sample: Sample, options: Options) -> Refit:
    """The subspace is settled first. Then the period grows until the model is a true process."""
    structure, lags = model.structure, sample.lags(model.structure.order)
    if model.converged:
        # Far below what could change any choice, but not so far as to chase a flat valley.
        aim = Aim((0.1 + 0.003 * structure.factor.size) * model.dispersion / sample.length)
        ridge, fixed = 2 * model.dispersion / sample.length, options.period is not None
        structure = maximised(structure, lags, aim, ridge=ridge, fixed_period=fixed).structure
    for _ in range(PERIOD_DOUBLINGS + 1):
        refit = certified_refit(structure, lags, options.tol)
        exact = factorise(refit.sparse - refit.low_rank, refit.period)[1]
        if exact or options.period or not model.converged:
            break
        structure = replace(structure, period=2 * structure.period)
    return refit


def _shrunken(refit: Refit, model: Refined, sample: Sample) -> Structure | None:
    """None unless the result is a true process."""
    start = Structure(model.structure.adjacency, refit.sparse, refit.factor, refit.period)
    length, ridge = sample.length / sample.inflation.mean(), 2 * model.dispersion / sample.length
    fit = shrunken(start, sample.lags(start.order), length, ridge)
    return fit if fit and factorise(fit.sparse - fit.low_rank, fit.period)[1] else None


def _failures(selection: Selection, solution: Solution, model: Refined, refit: Refit) -> list[str]:
    if solution.status is not Status.OPTIMAL:
        return [solution.message]
    if not (model.converged and selection.winner.converged):
        return [
            "Not certified: no candidate converged. With too few samples for its edges, a graph "
            "has no maximum-likelihood fit. Raise the penalties or the limits, or lower the order."
        ]
    if not (gap := refit.gap / solution.problem.n_channels) <= solution.tol:
        return [f"Not certified: the refit's gap / m = {gap:.2g} is above tol = {solution.tol:g}."]
    return []


def _rival_warnings(selection: Selection) -> list[str]:
    best = selection.scores[selection.candidates.index(selection.winner)]
    count = sum(score < best for score in selection.scores)
    return [f"{count} candidates scored better but did not converge, and are left out"][
        : bool(count)
    ]


def _table(selection: Selection, sample: Sample, options: Options) -> dict[str, Array]:
    """Counts and losses are means over the training samples."""
    rows: list[dict[str, Any]] = []
    for candidate, score in zip(selection.candidates, selection.scores, strict=True):
        sparse, rank = candidate.setting.penalties(sample, options)
        models = candidate.models
        rows.append(
            {
                "stage": candidate.stage,
                "order": candidate.setting.order,
                "period": max(model.structure.period for model in models),
                "sparse_penalty": np.nan if np.ndim(sparse) else sparse,
                "rank_penalty": rank,
                "n_edges": np.mean([model.structure.n_edges for model in models]),
                "n_latent": np.mean([model.structure.n_latent for model in models]),
                "loss": np.mean([model.loss for model in models]),
                "criterion": score,
                "converged": candidate.converged,
                "selected": candidate is selection.winner,
            }
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
