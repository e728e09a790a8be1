"""From standardised residuals to the sample that is fitted: complete, whitened and corrected."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression
from slgm_cvx.recording.band import Band, confirmed_band, occupied_band
from slgm_cvx.recording.corrections import (
    Corrections,
    Reference,
    in_band,
    lost_directions,
    shocks_text,
)
from slgm_cvx.recording.diagnostics import collinearity_warnings
from slgm_cvx.recording.missing import completed
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.residuals import Residuals
from slgm_cvx.recording.robust import reweighted, shock_inflation
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import LEAST_ROWS, PreparationSettings, StepLog
from slgm_cvx.recording.short_trials import Centred, unbiased
from slgm_cvx.recording.subjects import Subjects
from slgm_cvx.recording.whitening import band_filters, filtered, whitening_filters


@dataclass(frozen=True, eq=False)
class Prepared:
    """The `sample` to fit: standardised channels after whitening `filters` and `corrections`.

    Attributes
    ----------
    unweighted
        `sample` without the down-weighting of large shocks, on the scale of the filters' output.
    centred
        The trials less their subjects' estimated means, for measuring variation between subjects.
    amplification
        For each pair, the factor by which EM magnifies a change in the observed autocovariances.
    rows
        For each row of the sample, its place among all the rows that were given.
    last_complete
        The last standardised trial, with each missing value at its expectation.
    """

    filters: Array
    corrections: Corrections
    sample: Sample
    unweighted: Sample
    centred: Centred
    amplification: Array
    rows: Array
    last_complete: Array
    log: StepLog
    warnings: list[str]


def prepared(
    given: Recording,
    residuals: Residuals,
    settings: PreparationSettings,
    start: Autoregression | None = None,
) -> Prepared:
    """Impute, whiten and correct. `start` is the model from which the EM imputation starts."""
    recording, log = residuals.recording, deepcopy(residuals.log)
    standard = completed(residuals.values, settings, start)
    standard = replace(standard, inflation=standard.inflation / _share_left(residuals))
    reference = _reference(standard, residuals, settings, log)
    referenced = reference.added(standard, settings.reference_noise) if reference else standard
    collinear = collinearity_warnings(recording, referenced, settings.collinear_variance)

    filters = np.ones((1, standard.channels))
    if settings.whiten:
        filters = whitening_filters(standard, settings, shared=reference is not None)
    white = filtered(standard, filters)
    present = ~np.isnan(np.concatenate(residuals.values))
    # Imputed values are smooth, so too many of them would look like a low-pass filter.
    shows_band = len(filters) > 1 and np.mean(~present) < settings.damage.most_damaged
    band = _chosen_band(recording, standard, white if shows_band else None, settings, log)
    if band.share < 1 and len(filters) > 1:
        filters = band_filters(standard, filters, band, settings)
        white = filtered(standard, filters)
    first_gain = white.unit_gain
    white = white.scaled(first_gain)

    sample = unweighted = in_band(white, band)
    has_shocks = (
        log.allows("shocks")
        and shock_inflation(sample.trials, present, settings) > settings.tolerated_inflation
    )
    kept_size = 1.0
    if has_shocks:
        # The weights shrink the series by `kept_size`. The filters include it, so it is undone.
        sample, kept_size, spikes = reweighted(sample, settings)
        unweighted = unweighted.scaled(kept_size)
        lost = len(filters) - 1 + residuals.transform.scaling.lost_rows
        kept = [index for index, trial in enumerate(white.trials) if len(trial)]
        spikes = [(kept[trial], lost + row) for trial, row in spikes if band.share == 1]
        log.add("shocks", recording.channels, shocks_text(recording, spikes))
    if reference := reference and reference.scaled(first_gain):
        noise = reference.covariance(sample, settings.reference_noise)
        sample, unweighted = sample.plus_noise(noise), unweighted.plus_noise(noise)

    owners = Subjects.of(recording.subjects, len(recording.trials)).owners
    owners = owners[[len(band.of(trial[:, :1])) > 0 for trial in white.trials]]
    # A band is cut out by a circular FFT, so its trials need no correction for being short.
    short = settings if band.share == 1 else replace(settings, short_trial=0)
    sample, centred = unbiased(sample, owners, short)
    unweighted = replace(unweighted, unbiasing=sample.unbiasing)

    gain, floor = sample.unit_gain, settings.noise_floor if collinear else 0
    off_band = band.outside(white.scaled(gain * kept_size).trials) if band.share < 1 else None
    sample = replace(sample.scaled(gain), floor=floor)
    return Prepared(
        filters=filters * first_gain * gain * kept_size,
        corrections=Corrections(
            band, has_shocks, reference and reference.scaled(gain), off_band, settings
        ),
        sample=sample,
        unweighted=(
            replace(unweighted.scaled(gain), inflation=sample.inflation, floor=floor)
            if has_shocks
            else sample
        ),
        centred=replace(centred, trials=[trial * gain for trial in centred.trials]),
        amplification=standard.inflation,
        rows=_given_rows(given, recording, white.trials, band),
        last_complete=standard.trials[-1],
        log=log,
        warnings=collinear,
    )


def _share_left(residuals: Residuals) -> float:
    """The share of degrees of freedom left after fitting the covariates and the evoked response."""
    covariates, length = residuals.covariates, sum(map(len, residuals.values))
    spent = len(residuals.transform.response) + (
        covariates.coefficients[..., 0].size if covariates else 0
    )
    return max(1 - spent / length, 0.1)


def _reference(
    standard: Sample, residuals: Residuals, settings: PreparationSettings, log: StepLog
) -> Reference | None:
    """The directions projected out of the channels, if any. Centred log-ratios always lack one."""
    transform = residuals.transform
    if not (settings.allows_drivers and (log.allows("reference") or transform.scaling.shares)):
        return None
    if not (lacking := lost_directions(standard.trials, transform.scale, settings)):
        return None
    if not transform.scaling.shares:
        log.add("reference", residuals.recording.channels, lacking[1])
    return lacking[0]


def _given_rows(given: Recording, recording: Recording, white: list[Array], band: Band) -> Array:
    """Each sample row's index in `given`. Filters and differences drop rows; a band resamples."""
    ends = np.add(recording.starts_in(given), [len(trial) for trial in recording.trials])
    rows = [
        np.linspace(end - len(trial), end, len(band.of(trial[:, :1])), endpoint=False)
        for end, trial in zip(ends, white, strict=True)
    ]
    return np.concatenate(rows).round().astype(int)


def _chosen_band(
    recording: Recording,
    standard: Sample,
    white: Sample | None,
    settings: PreparationSettings,
    log: StepLog,
) -> Band:
    """The band that was asked for, or else the pass band of a filter that the data show."""
    if settings.band or not (log.allows("band") and white):
        return Band(*settings.band or ())
    band = occupied_band(white.scaled(white.unit_gain).trials, settings)
    stated = confirmed_band(recording.band, standard.trials, settings)
    if stated.share < 1 - 2 * settings.least_stop_band:
        band &= stated
    if (left := sum(len(band.of(trial[:, :1])) for trial in white.trials)) < 2 * LEAST_ROWS:
        raise ValueError(
            f"too few samples: the channels are so smooth that their {recording.length} rows hold "
            f"only about {max(left, 1)} independent values each. Record more or longer trials"
        )
    if band.share < 1:
        text = band.text(recording.sampling_rate)
        log.add(
            "band",
            recording.channels,
            f"the recording seems filtered to {text}, so only that band is fitted",
        )
    return band
