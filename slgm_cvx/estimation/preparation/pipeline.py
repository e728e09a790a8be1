"""All the preparation, in order."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.diagnostics import (
    collinearity_warning,
    size_warnings,
    stationarity_warnings,
)
from slgm_cvx.estimation.preparation.missing import completed, variance_inflation
from slgm_cvx.estimation.preparation.recording import Recording
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.preparation.transform import (
    Standardised,
    Steps,
    Transform,
    fitted_transform,
)
from slgm_cvx.estimation.preparation.whitening import filtered, whitening_filters
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Prepared:
    """`filters` take the standardised channels to those of `sample`."""

    transform: Transform
    filters: Array
    sample: Sample
    last_trial: Standardised
    last_complete: Array
    missing_share: Array
    warnings: list[str]


def prepared(
    recording: Recording, steps: Steps, whiten: bool, rng: np.random.Generator
) -> Prepared:
    transform = fitted_transform(recording, steps)
    standard = transform.standardised(recording)
    gaps = np.concatenate([np.isnan(trial.values) for trial in standard]).mean(axis=0)
    trials = completed([trial.values for trial in standard], rng)
    share = np.concatenate([np.isnan(trial) for trial in recording.trials]).mean(axis=0)
    collinear = collinearity_warning(recording, trials)
    warnings = size_warnings(recording, share) + ([collinear] if collinear else [])
    warnings += stationarity_warnings(recording, trials, steps)

    filters = whitening_filters(trials) if whiten else np.ones((1, len(share)))
    white = [filtered(trial, filters) for trial in trials if len(trial) >= len(filters)]
    power = sum((trial**2).sum(axis=0) for trial in white) / sum(map(len, white))
    gain = 1 / np.sqrt(np.maximum(power, 1e-20))
    floor = SETTINGS.noise_floor if collinear else 0
    sample = Sample([trial * gain for trial in white], variance_inflation(gaps), floor)
    return Prepared(transform, filters * gain, sample, standard[-1], trials[-1], share, warnings)
