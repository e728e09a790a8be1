"""All the preparation, in order."""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.advice import SHARES
from slgm_cvx.recording.band import Band, confirmed_band, occupied_band
from slgm_cvx.recording.corrections import (
    Corrections,
    band_note,
    in_band,
    shocks_note,
)
from slgm_cvx.recording.covariates import Covariates, fitted_covariates
from slgm_cvx.recording.damage import Mended, advised, mended
from slgm_cvx.recording.diagnostics import (
    collinearity_warning,
    size_warnings,
    stationarity_warnings,
)
from slgm_cvx.recording.missing import completed, variance_inflation
from slgm_cvx.recording.overview import Overview, overview_of
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.reference import lost_directions
from slgm_cvx.recording.robust import reweighted, shock_inflation
from slgm_cvx.recording.sample import Sample, unit_gain
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.recording.transform import Standardised, Steps, Transform, fitted_transform
from slgm_cvx.recording.whitening import band_filters, filtered, whitening_filters


@dataclass(frozen=True, eq=False)
class Prepared:
    """`filters` whiten the standardised channels, and `corrections` make those into `sample`.

    `unweighted` is `sample` before any rows were weighted, in the units of `filters`.
    `rows` has, for each row of the sample, its place among all the rows that were given.
    """

    transform: Transform
    covariates: Covariates | None
    filters: Array
    corrections: Corrections
    sample: Sample
    unweighted: Sample
    rows: Array
    last_trial: Standardised
    last_complete: Array
    missing_share: Array
    overview: Overview
    warnings: list[str]


def prepared(
    given: Recording, steps: Steps, settings: PreparationSettings, rng: np.random.Generator
) -> Prepared:
    """Mend, standardise, fill in, whiten and correct.

    `steps` covers the channels, then the covariates.
    """
    count, own = len(given.channels), steps.of(slice(len(given.channels)))
    found = mended(given, own, settings.damage) if settings.correct else Mended(given)
    recording = found.recording.without_empty_trials(steps.lost_rows)
    transform = fitted_transform(recording, own)
    standard, covariates, spent = transform.standardised(recording), None, 0
    if outside := recording.covariates:
        values = [trial.values for trial in standard]
        theirs = replace(steps.of(slice(count, None)), shares=False)
        covariates = fitted_covariates(outside, theirs, values, settings)
        standard = list(map(Standardised.less, standard, covariates.effects(outside)))
        spent = covariates.coefficients[:, :, 0].size
    gaps = np.concatenate([np.isnan(trial.values) for trial in standard])
    inflation = variance_inflation(gaps.mean(axis=0)) / (1 - spent / len(gaps))
    trials = completed([trial.values for trial in standard], rng, settings)
    rows = np.concatenate(given.without_empty_trials(steps.lost_rows).trials)
    share = np.isnan(rows).mean(axis=0)
    warnings = [
        *given.notes,
        *(one.note for one in found.findings),
        *size_warnings(recording, share),
    ]

    reference, size = None, settings.reference_noise
    advice = advised(recording, standard, own, settings.damage) if settings.correct else []
    warnings += advice
    corrects = (settings.correct or own.shares) and settings.allows_drivers
    if corrects and (lacking := lost_directions(trials, transform.scale, settings)):
        reference, note = lacking
        warnings += [] if own.shares or any(SHARES in one for one in advice) else [note]
    referenced = reference.added(trials, size, rng) if reference else trials
    if collinear := collinearity_warning(recording, referenced, settings.collinear_variance):
        warnings.append(collinear)
    warnings += stationarity_warnings(recording, trials, transform.steps)

    filters = np.ones((1, count))
    if settings.whiten:
        filters = whitening_filters(trials, settings, shared=reference is not None)
    white, first_gain = _whitened(trials, filters)

    recording = replace(recording, band=confirmed_band(recording.band, trials, settings))
    band = _chosen_band(recording, white if len(filters) > 1 else [], settings, warnings)
    if band.share < 1 and len(filters) > 1:
        filters = band_filters(trials, filters, band, settings)
        white, first_gain = _whitened(trials, filters)
    corrected = unweighted = in_band(white, band)
    restored = 1.0
    shocks = (
        settings.correct and shock_inflation(corrected, settings) > settings.tolerated_inflation
    )
    if shocks:
        result = reweighted(corrected, settings)
        # The filters' gain gives the model back the mean power that the weights take away.
        restored = float(np.mean(unit_gain(corrected) / unit_gain(result.trials)))
        corrected, lost = result.trials, len(filters) - 1 + steps.lost_rows
        inflation = inflation * result.inflation
        kept = [index for index, trial in enumerate(white) if len(trial)]
        spikes = [(kept[trial], lost + row) for trial, row in result.spikes if band.share == 1]
        warnings.append(shocks_note(recording, spikes))
    lost_to_weights = [
        restored * plain - some for plain, some in zip(unweighted, corrected, strict=True)
    ]
    if reference := reference and reference.scaled(first_gain):
        corrected = reference.added(corrected, size, rng)
    unweighted = list(map(np.add, corrected, lost_to_weights))

    gain, floor = unit_gain(corrected), settings.noise_floor if collinear else 0
    off_band = band.outside([y * gain * restored for y in white]) if band.share < 1 else None
    return Prepared(
        transform=transform,
        covariates=covariates,
        filters=filters * first_gain * gain * restored,
        corrections=Corrections(
            band, shocks, reference and reference.scaled(gain), off_band, settings
        ),
        sample=Sample([trial * gain for trial in corrected], inflation, floor),
        unweighted=Sample([trial * gain for trial in unweighted], inflation, floor),
        rows=_given_rows(given, recording, white, band),
        last_trial=standard[-1],
        last_complete=trials[-1],
        missing_share=share,
        overview=overview_of(given, found),
        warnings=warnings,
    )


def _whitened(trials: list[Array], filters: Array) -> tuple[list[Array], Array]:
    """The filters' output, scaled to a mean square of 1, and the gain that this takes."""
    white = [filtered(trial, filters) for trial in trials]
    gain = unit_gain(white)
    return [trial * gain for trial in white], gain


def _given_rows(given: Recording, recording: Recording, white: list[Array], band: Band) -> Array:
    """Filters and differences take a trial's first rows, and a band thins out the rest."""
    ends = np.add(recording.starts_in(given), [len(trial) for trial in recording.trials])
    rows = [
        np.linspace(end - len(trial), end, len(band.of(trial[:, :1])), endpoint=False)
        for end, trial in zip(ends, white, strict=True)
    ]
    return np.concatenate(rows).round().astype(int)


def _chosen_band(
    recording: Recording, white: list[Array], settings: PreparationSettings, warnings: list[str]
) -> Band:
    """The band that was asked for, or else the one that a filter has left."""
    if settings.band or not settings.correct:
        return Band(*settings.band or ())
    band = occupied_band(white, settings) if white else Band()
    if recording.band.share < 1 - 2 * settings.least_stop_band and white:
        band &= recording.band
    if band.share < 1:
        warnings.append(band_note(band, recording.sampling_rate))
    return band
