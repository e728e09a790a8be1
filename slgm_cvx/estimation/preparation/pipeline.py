"""All the preparation, in order."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.band import Band, occupied_band
from slgm_cvx.estimation.preparation.corrections import (
    Corrections,
    band_note,
    in_band,
    reference_note,
    shocks_note,
    with_reference,
)
from slgm_cvx.estimation.preparation.covariates import Covariates, fitted_covariates
from slgm_cvx.estimation.preparation.diagnostics import (
    collinearity_warning,
    size_warnings,
    stationarity_warnings,
)
from slgm_cvx.estimation.preparation.missing import completed, variance_inflation
from slgm_cvx.estimation.preparation.recording import Recording
from slgm_cvx.estimation.preparation.reference import common_reference
from slgm_cvx.estimation.preparation.robust import reweighted, shock_inflation
from slgm_cvx.estimation.preparation.sample import Sample, unit_gain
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
    """`filters` whiten the standardised channels, and `corrections` make those into `sample`."""

    transform: Transform
    covariates: Covariates | None
    filters: Array
    corrections: Corrections
    sample: Sample
    last_trial: Standardised
    last_complete: Array
    missing_share: Array
    warnings: list[str]


def prepared(
    recording: Recording, steps: Steps, options: Options, rng: np.random.Generator
) -> Prepared:
    """Standardise, fill in, whiten and correct.

    `steps` covers the channels, then the covariates.
    """
    recording, count = recording.without_empty_trials(steps.lost_rows), len(recording.channels)
    transform = fitted_transform(recording, steps.of(slice(count)))
    standard, covariates, spent = transform.standardised(recording), None, 0
    if outside := recording.covariates:
        values = [trial.values for trial in standard]
        covariates = fitted_covariates(outside, steps.of(slice(count, None)), values)
        standard = list(map(Standardised.less, standard, covariates.effects(outside)))
        spent = covariates.coefficients[:, :, 0].size
    gaps = np.concatenate([np.isnan(trial.values) for trial in standard])
    inflation = variance_inflation(gaps.mean(axis=0)) / (1 - spent / len(gaps))
    trials = completed([trial.values for trial in standard], rng)
    share = np.concatenate([np.isnan(trial) for trial in recording.trials]).mean(axis=0)
    warnings = size_warnings(recording, share)

    reference = None
    if options.correct and options.rank_penalty != np.inf:
        reference = common_reference(trials, transform.scale)
    collinear = collinearity_warning(recording, with_reference(trials, reference, rng))
    warnings += [reference_note()] * (reference is not None) + ([collinear] if collinear else [])
    warnings += stationarity_warnings(recording, trials, transform.steps)

    filters = np.ones((1, count))
    if options.whiten:
        filters = whitening_filters(trials, shared=reference is not None, always=bool(options.band))
    white = [filtered(trial, filters) for trial in trials]
    first_gain = unit_gain(white)
    white = [trial * first_gain for trial in white]

    band = _chosen_band(recording, white if len(filters) > 1 else [], options, warnings)
    corrected, restored = in_band(white, band), 1.0
    if shocks := options.correct and shock_inflation(corrected) > SETTINGS.tolerated_inflation:
        result = reweighted(corrected)
        # The model describes the recording, so it keeps the power that reweighting takes away.
        restored = float(np.mean(unit_gain(corrected) / unit_gain(result.trials)))
        corrected, lost = result.trials, len(filters) - 1 + steps.lost_rows
        inflation = inflation * result.inflation
        kept = [index for index, trial in enumerate(white) if len(trial)]
        rows = [(kept[trial], lost + row) for trial, row in result.spikes if band.share == 1]
        warnings.append(shocks_note(recording, rows))
    reference = None if reference is None else reference * first_gain
    corrected = with_reference(corrected, reference, rng)

    gain, floor = unit_gain(corrected), SETTINGS.noise_floor if collinear else 0
    return Prepared(
        transform=transform,
        covariates=covariates,
        filters=filters * first_gain * gain * restored,
        corrections=Corrections(band, shocks, None if reference is None else reference * gain),
        sample=Sample([trial * gain for trial in corrected], inflation, floor, options.known),
        last_trial=standard[-1],
        last_complete=trials[-1],
        missing_share=share,
        warnings=warnings,
    )


def _chosen_band(
    recording: Recording, white: list[Array], options: Options, warnings: list[str]
) -> Band:
    """The band that was asked for, or else the one that a filter has left."""
    if options.band or not options.correct:
        return options.band or Band()
    band = occupied_band(white) if white else Band()
    if recording.band.share < 1 - 2 * SETTINGS.least_stop_band and white:
        band &= recording.band
    if band.share < 1:
        warnings.append(band_note(band, options.sampling_rate))
    return band
