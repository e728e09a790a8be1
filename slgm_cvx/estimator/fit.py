"""From a recording to a fitted model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from slgm_cvx.core import __version__
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression
from slgm_cvx.core.limits import check_size
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimator.plan import Plan
from slgm_cvx.fitted.edges import strength_bounds
from slgm_cvx.fitted.effects import estimated_effects
from slgm_cvx.fitted.model import FittedModel, LeaderSettings, shock_covariance
from slgm_cvx.recording.diagnostics import (
    missing_warnings,
    order_warnings,
    overview_of,
    size_warnings,
)
from slgm_cvx.recording.missing import rows_together
from slgm_cvx.recording.pipeline import prepared
from slgm_cvx.recording.recording import Label, Recording
from slgm_cvx.recording.residuals import Request, Residuals, residuals_of
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.subjects import Subjects
from slgm_cvx.refit.final import Refit, final_refit, polish
from slgm_cvx.refit.structure import structure_of
from slgm_cvx.selection.choice import Choice, choose_model
from slgm_cvx.selection.criterion import dispersion
from slgm_cvx.selection.order import choose_order, highest_order
from slgm_cvx.selection.progress import USUAL_ORDER, Pool, effort_warning
from slgm_cvx.selection.settings import SelectionSettings
from slgm_cvx.selection.stability import near_ties, resampled_graphs, stability_of
from slgm_cvx.selection.study import Study, across_subjects, study_warnings

# No edge joins channels observed together in fewer rows than this, if also under ¼ of the most.
_LEAST_ROWS_TOGETHER = 10
# If a pair is observed together in a smaller share of rows, EM hardly moves its autocovariances.
_LEAST_SHARE_TOGETHER = 1 / 20


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with its data. `rows` has the position in `recording` of each row of `sample`."""

    model: FittedModel
    recording: Recording
    residuals: Residuals
    sample: Sample
    rows: Array
    settings: SelectionSettings


def fit_recording(
    recording: Recording,
    columns: list[Label],
    request: Request,
    plan: Plan,
    pool: Pool,
    warn: Callable[[str], None],
) -> Fit:
    """Preprocess, select the order, edges and drivers, refit, and bootstrap if that is asked for.

    `warn` is called with each warning, and with those about the data before the slow steps start.
    The caller must report the model's `failures`.
    """
    recording, least = (
        replace(recording, sampling_rate=plan.sampling_rate),
        plan.selection.order or 0,
    )
    period = plan.selection.solver.period or default_period(least)
    check_size(len(recording.channels), least, period)
    residuals = residuals_of(recording, request, plan.preparation)
    plan = plan.of(recording.among(residuals.recording.channels))
    together = rows_together(residuals.values, plan.preparation)
    shares, pairs = together / together.max(), ~np.eye(len(together), dtype=bool)
    apart = pairs & (together < _LEAST_ROWS_TOGETHER) & (shares < 1 / 4)
    plan, apart = _forbidding(plan, apart)
    fit = partial(_fit, recording, columns, residuals, apart, pool)
    if shares.min() >= _LEAST_SHARE_TOGETHER:
        return fit(plan, warn, None, 1)

    # Channels seldom observed together get their covariances from pilot fits. The first has one
    # driver by default, and no edges at often incomplete pairs, which would fit imputation errors.
    trial = replace(plan, selection=replace(plan.selection, n_bootstrap=0))
    scarce = pairs & (shares < 3 / 4)
    count = 1 if plan.selection.fixed_latent is None else plan.selection.fixed_latent
    first = replace(trial, selection=replace(trial.selection, n_latent=count))
    model = fit(_forbidding(first, scarce)[0], None, None, 1).model
    if model.failures:
        return fit(plan, warn, None, 1)
    model = fit(trial, None, model.process, 1).model
    # An edge's covariances rest on its jointly observed rows, so inflate their variance by 1/share.
    inflation = np.where(model.refit.adjacency, 1 / shares.clip(min=_LEAST_SHARE_TOGETHER), 1)
    return fit(plan, warn, None if model.failures else model.process, inflation)


def _forbidding(plan: Plan, pairs: Array) -> tuple[Plan, Array]:
    """The plan with `pairs` forbidden as edges, unless already fixed; and the newly forbidden."""
    known = np.zeros(pairs.shape, int) if plan.known is None else plan.known
    pairs = pairs & (known == 0)
    return replace(plan, known=known - pairs) if pairs.any() else plan, pairs


def _fit(
    recording: Recording,
    columns: list[Label],
    residuals: Residuals,
    apart: Array,
    pool: Pool,
    plan: Plan,
    warn: Callable[[str], None] | None,
    start: Autoregression | None,
    least_inflation: Array | float,
) -> Fit:
    """One fit of the `residuals`. EM imputes their missing values, starting from model `start`."""
    warn = warn or (lambda _: None)
    settings, leaders, kept = plan.selection, LeaderSettings(), residuals.recording
    data = prepared(recording, residuals, plan.preparation, start)
    if added := data.corrections.added_drivers:
        count = None if settings.n_latent is None else settings.n_latent + added
        settings = replace(settings, least_latent=added, n_latent=count)
    inflation = np.maximum(data.sample.inflation, least_inflation)
    sample = replace(data.sample, known=plan.known, inflation=inflation)
    study = Study(sample, data.centred, data.amplification)
    count = len(Subjects.of(recording.subjects, len(recording.trials)).members)
    given = recording.only(recording.among(kept.channels))
    rows = given.without_empty_trials(residuals.transform.scaling.lost_rows).trials
    missing_share = np.isnan(np.concatenate(rows)).mean(axis=0)
    doubts = [
        *recording.source.notes,
        *data.log.messages(),
        *size_warnings(kept, sample),
        *missing_warnings(kept, missing_share, apart),
        *data.warnings,
        *([] if plan.compares else study_warnings(count, study, settings.study)),
        *order_warnings(sample, settings.order),
    ]
    for message in doubts:
        warn(message)

    sample, spread = across_subjects(study, settings.study, pool)
    if plan.compares:  # a pair that varies between subjects is what a comparison looks for
        sample = replace(sample, inconsistency=None)
    usual = min(USUAL_ORDER, highest_order(sample, settings))
    if slow := effort_warning(sample.channels, settings.order or usual, settings, pool.jobs):
        warn(slow)
    pool.announce("order and edges")
    plain, other_orders = choose_order(sample, settings)
    if not slow and (slow := effort_warning(sample.channels, plain.order, settings, pool.jobs)):
        warn(slow)
    choice = choose_model(sample, plain, settings, pool)
    chosen, threshold = choice.chosen, choice.chosen.evidence.threshold.background

    pool.announce("refit")
    structure = structure_of(choice.solution, choice.graph, chosen.n_latent)
    model = polish(structure, sample, settings.refit, threshold)
    refit, warnings = final_refit(model, sample, settings.refit, threshold, settings.solver.tol)
    ties, failures = [], _failures(choice.solution, chosen.converged and model.converged, refit)
    stability = None
    if not failures:
        warnings += _model_warnings(choice, refit)
    if not failures and chosen.sparse_penalty is None:
        found = near_ties(sample, choice.candidates, other_orders, settings)
        ties = [replace(tie, n_latent=tie.n_latent - added) for tie in found]
        stability = stability_of(sample, choice, ties, settings)
        warnings += filter(None, [stability.warning])
    if chosen.converged and (rivals := sum(not one.converged for one in choice.candidates)):
        warnings.append(
            f"{rivals} candidates might have scored better but did not converge, and are left out"
        )

    frequency = None
    if settings.n_bootstrap:
        rng = np.random.default_rng(plan.seed)
        graphs = resampled_graphs(sample, chosen, model, settings, rng, pool)
        frequency = np.mean(graphs, axis=0) if graphs else np.full(sample.inflation.shape, np.nan)
        if lost := settings.n_bootstrap - len(graphs):
            warnings.append(
                f"{lost} of {settings.n_bootstrap} resamples did not converge, and are left out"
            )

    for message in warnings:
        warn(message)

    q_values, effects, bounds = chosen.evidence.q_values(), None, None
    if model.converged:
        bounds = strength_bounds(model, sample.length, spread)
        lagged = data.corrections.band.share == 1
        effects = estimated_effects(model, data.filters, sample.length, spread, q_values, lagged)
    memory = data.corrections.whitened_order(model.order) + len(data.filters) - 1
    used = {"preparation": asdict(plan.preparation), "selection": asdict(settings)}
    table = choice.table()
    fitted = FittedModel(
        columns=columns,
        channels=kept.channels,
        n_samples=recording.length,
        sampling_rate=plan.sampling_rate,
        missing_share=missing_share,
        codes=residuals.codes,
        steps=data.log.taken,
        transform=residuals.transform,
        covariates=residuals.covariates,
        filters=data.filters,
        corrections=data.corrections,
        origin=residuals.transform.origin(residuals.trials[-1], data.last_complete, memory),
        solution=choice.solution,
        sparse_penalty=choice.sparse_penalty,
        rank_penalty=choice.rank_penalty,
        refit=refit,
        estimate=refit,
        shocks=shock_covariance(refit, data.unweighted),
        candidates=table | {"n_latent": table["n_latent"] - added},
        near_ties=ties,
        dispersion=dispersion(sample, model, level=0.01),
        q_values=q_values,
        effects=effects,
        strength_bounds=bounds,
        stability=stability,
        recent_dates=recording.recent_dates,
        edge_frequency=frequency,
        warnings=[*recording.source.warnings, *doubts, *warnings],
        failures=failures,
        overview=overview_of(given, kept),
        read_notes=recording.source.notes,
        trial_names=recording.trial_names,
        file_names=recording.source.files,
        leaders=leaders,
        provenance={"release": __version__, "settings": used | {"leaders": asdict(leaders)}},
    )
    return Fit(fitted, recording, residuals, sample, data.rows, settings)


def _model_warnings(choice: Choice, refit: Refit) -> list[str]:
    warnings = []
    if choice.disagrees_on_drivers or (choice.solution.adjacency != choice.graph).any():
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
            "has no maximum-likelihood fit. Raise the penalties, the period or the limits, or "
            "lower the order."
        ]
    if not refit.converged:
        gap = refit.gap / solution.problem.n_channels
        return [f"Not certified: the refit's gap / m = {gap:.2g} is above tol = {solution.tol:g}."]
    return []
