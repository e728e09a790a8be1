"""The strength of each edge in each recording, refitted on the shared graph."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.fitted.edges import coherence_profile
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.recording.jumps import split_at_jumps
from slgm_cvx.recording.missing import expected_sample
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.short_trials import unbiased
from slgm_cvx.recording.steps import StepLog
from slgm_cvx.recording.whitening import filtered
from slgm_cvx.refit.certified import certified_refit


def strengths_by_subject(
    model: FittedModel, recording: Recording, p: Array, q: Array, log: StepLog
) -> dict[Hashable, Array]:
    """For each subject, or else each trial, the strengths of the pairs p, q; NaN if uncertified."""
    subjects = recording.subjects or list(range(len(recording.trials)))
    damage, scaling = model.corrections.settings.damage, model.transform.scaling
    recording = split_at_jumps(recording, scaling, model.transform.terms.season, damage, log)
    subjects = [subjects[trial] for trial, _ in recording.origins or ()] or subjects
    trials: dict[Hashable, list[Array]] = {subject: [] for subject in subjects}
    for subject, trial in zip(subjects, model.standardised(recording), strict=True):
        if not np.isnan(trial.values).all():
            trials[subject].append(trial.values)
    return {subject: _strengths(model, own, p, q) for subject, own in trials.items()}


def _strengths(model: FittedModel, trials: list[Array], p: Array, q: Array) -> Array:
    refit = model.refit
    trials = [trial for trial in trials if len(trial) > len(model.filters) + refit.order]
    if not trials:
        return np.full(len(p), np.nan)
    # A channel that is constant or absent in this recording says nothing of its edges.
    rows = np.concatenate(trials)
    silent = ~(np.fmax.reduce(rows) > np.fmin.reduce(rows))
    trials = [np.where(silent, np.nan, trial) for trial in trials]
    white = model.corrections.apply(filtered(expected_sample(model.process, trials), model.filters))
    sample = replace(white.scaled(white.unit_gain), floor=1e-6)
    if model.corrections.band.share == 1:
        owners = np.zeros(len(sample.trials), int)
        sample = unbiased(sample, owners, model.corrections.settings)[0]
    # The prior is the same, and weighs the more the fewer rows there are.
    shrinkage = refit.shrinkage * model.n_samples / len(rows)
    start = replace(model.estimate, converged=False)
    own = certified_refit(start, sample.lags(refit.order), shrinkage, model.solution.tol)
    known = own.converged & ~silent[p] & ~silent[q]
    return np.where(known, coherence_profile(own.sparse, p, q)[0], np.nan)
