"""From a recording as it was given to standardised residuals, in three stages.

Cells that were not measured become missing values, each channel is transformed (as by logarithms
or differences), and the mean is subtracted. Outliers can be judged only after the transformation,
and skewness only in the residuals from the mean, so the stages interleave.
"""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.mean import Terms
from slgm_cvx.recording.mean_choice import chosen_terms
from slgm_cvx.recording.outliers import split_at_jumps
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.redundant import constants, copies, counters
from slgm_cvx.recording.scaling import (
    Scaling,
    dependence,
    skewed_channels,
    with_growth_rates,
    with_log_ratios,
)
from slgm_cvx.recording.settings import STEPS, PreparationSettings, ScaleSettings, Step, StepLog
from slgm_cvx.recording.statistics import common_signs, is_continuous
from slgm_cvx.recording.subjects import Subjects
from slgm_cvx.recording.transform import (
    Covariates,
    Standardised,
    Transform,
    fitted_covariates,
    fitted_transform,
)
from slgm_cvx.recording.unmeasured import (
    coded_cells,
    without_cells,
    without_codes,
    without_filled,
    without_wild_cells,
    without_wild_ends,
)

# A warning is given if the subjects' standard deviations differ by more than this factor.
_NOTABLE_RATIO = 5


@dataclass(frozen=True, eq=False)
class Request:
    """The transformations and mean terms asked for. Arrays list the channels, then the covariates.

    The `needed` columns are covariates or are named in a required edge, and are never left out.
    """

    scaling: Scaling
    terms: Terms
    needed: Array

    def of(self, columns: Array | slice) -> "Request":
        terms = replace(self.terms, trend=self.terms.trend[columns])
        return Request(self.scaling.of(columns), terms, self.needed[columns])

    @property
    def free(self) -> Array:
        """The columns that have neither a transformation nor a trend yet."""
        flags: Array = ~(self.scaling.transformed | self.terms.trend)
        return flags


@dataclass(frozen=True, eq=False)
class Residuals:
    """The standardised `trials` of a `recording` that has been cleaned, and how they came about.

    `codes` has a column for each channel and covariate, with its codes for a missing value or NaN.
    """

    recording: Recording
    codes: Array
    transform: Transform
    covariates: Covariates | None
    trials: list[Standardised]
    log: StepLog

    @property
    def values(self) -> list[Array]:
        return [trial.values for trial in self.trials]


def residuals_of(given: Recording, request: Request, settings: PreparationSettings) -> Residuals:
    log, table = StepLog(settings.disabled), given.table
    for index, trial in enumerate(table.trials):
        table.refuse(index, np.isinf(trial), "an infinite value")
    recording, request = _without(given, request, counters(table, request.needed, log))
    recording, codes = without_codes(recording, np.zeros((0, len(request.needed))), log)
    flat = constants(recording, request.needed[: len(recording.channels)], log)
    flat = np.pad(flat, (0, len(request.needed) - len(flat)))
    (recording, request), codes = _without(recording, request, flat), codes[:, ~flat]
    recording = without_filled(recording, settings.damage, log)

    scaling = with_log_ratios(recording, request.scaling, log)
    request = replace(request, scaling=scaling)
    scaling = with_growth_rates(recording.table, scaling, request.free, settings.scale, log)
    request = replace(request, scaling=scaling)
    own = scaling.of(slice(len(recording.channels))).fitted_to(recording)
    scaled = replace(recording, trials=own.applied(recording))
    repeated = copies(scaled, request.needed[: len(own.log)], settings.collinear_variance, log)
    repeated = np.pad(repeated, (0, len(request.needed) - len(repeated)))
    recording, request = _without(recording, request, repeated)

    own = request.scaling.of(slice(len(recording.channels))).fitted_to(recording)
    scales = _has_own_scales(recording, own, settings, log)
    request = replace(request, terms=replace(request.terms, scales=scales))
    recording = without_wild_ends(recording, own, settings.damage, log)
    recording = split_at_jumps(recording, own, request.terms.season, settings.damage, log)
    return _without_skew(recording, codes[:, ~repeated], request, settings, log)


def _has_own_scales(
    recording: Recording, scaling: Scaling, settings: PreparationSettings, log: StepLog
) -> bool:
    """Whether each subject gets a scale of its own, which is reported if they differ much."""
    subjects = Subjects.of(recording.subjects, len(recording.trials), scaling.lost_rows)
    rows = np.bincount(subjects.owners, [len(trial) for trial in recording.trials])
    if not log.allows("scales") or len(rows) < 2 or np.median(rows) < settings.least_rows_for_scale:
        return False
    gains = subjects.robust_gains(scaling.applied(recording))[rows >= settings.least_rows_for_scale]
    if (ratios := gains.max(axis=0) / gains.min(axis=0)).max() > _NOTABLE_RATIO:
        log.add(
            "scales",
            recording.labels(notable := ratios > _NOTABLE_RATIO),
            f"the subjects or trials differ up to {ratios.max():.0f}-fold in the amplitude of "
            f"{recording.listed(notable)}, so each has its own scale",
        )
    return True


def _without(recording: Recording, request: Request, columns: Array) -> tuple[Recording, Request]:
    return recording.only(~columns[: len(recording.channels)]), request.of(~columns)


def _without_skew(
    recording: Recording,
    codes: Array,
    request: Request,
    settings: PreparationSettings,
    log: StepLog,
) -> Residuals:
    """Residuals after logarithms if the spread grows with the mean, or normal scores if skewed."""
    linear, count = _about_mean(recording, codes, request, settings, log), len(recording.channels)
    if not log.allows("skew") or recording.length < settings.scale.least_rows:
        return linear
    free = request.free[:count] & is_continuous(np.concatenate(recording.trials))
    scaling, padding, log = request.scaling, (0, len(request.needed) - count), deepcopy(log)

    if (signs := _multiplicative(linear, free, settings.scale)).any():
        chosen, scaling = signs != 0, replace(scaling, log=scaling.log + np.pad(signs, padding))
        finding = "the spread grows with the mean, so logarithms are fitted for"
        log.add("skew", recording.labels(chosen), f"{finding} {recording.listed(chosen)}")
        return _about_mean(recording, codes, replace(request, scaling=scaling), settings, log)

    if not (skewed := free & skewed_channels(linear.values)).any():
        return linear
    # If at least half of the channels are skewed, all free ones are transformed alike.
    chosen = free if 2 * skewed.sum() >= count else skewed
    finding = "the values are skewed, so normal scores are fitted for"
    log.add("skew", recording.labels(chosen), f"{finding} {recording.listed(chosen)}")
    scaling = replace(scaling, scored=scaling.scored | np.pad(chosen, padding))
    normal = _about_mean(recording, codes, replace(request, scaling=scaling), settings, log)
    # If the skew comes from the innovations, normal scores would weaken the linear dependence.
    kept, before = (_dependence(one) for one in (normal, linear))
    return normal if kept > settings.scale.least_dependence_kept * before - count**2 else linear


def _multiplicative(linear: Residuals, free: Array, settings: ScaleSettings) -> Array:
    """The signs of the `free` channels whose time-varying mean fits better in logarithms, else 0.

    By the Box–Cox likelihood. If one channel clearly gains, all that do not clearly lose are taken.
    """
    recording, transform = linear.recording, linear.transform
    values = np.concatenate(recording.trials)
    signs = free * common_signs(values)
    if not (transform.terms.moves and signs.any()):
        return np.zeros_like(signs)
    scaling = replace(transform.scaling, log=transform.scaling.log + signs)
    logged = fitted_transform(recording, scaling, transform.terms, may_vanish=True)
    sizes = np.nanmean(np.log(np.abs(np.where(signs, values, 1))), axis=0)
    gains = 2 * (np.log(transform.scale) - np.log(logged.scale) - sizes)
    least = max(settings.log_tolerance, settings.least_log_gain / len(values))
    chosen: Array = signs * (gains > -settings.log_tolerance) * (gains > least).any()
    return chosen


def _dependence(residuals: Residuals) -> float:
    """The deviance explained by a VAR(1) of the channels, plus that explained by the covariates."""
    values = np.concatenate(residuals.values)
    explained = -len(values) * np.log(np.nanmean(values**2, axis=0) + 1e-12).sum()
    return dependence(residuals.values) + float(explained)


def _about_mean(
    recording: Recording,
    codes: Array,
    request: Request,
    settings: PreparationSettings,
    log: StepLog,
) -> Residuals:
    """The residuals after masking outliers, and selecting and fitting the terms of the mean."""
    log, count = deepcopy(log), len(recording.channels)
    own, outside = request.of(slice(count)), request.of(slice(count, None))
    recording = without_wild_cells(
        recording, own.scaling.fitted_to(recording), settings.damage, log
    )
    recording = recording.without_empty_trials(own.scaling.lost_rows)

    def fitted(terms: Terms) -> Residuals:
        transform = fitted_transform(recording, own.scaling, terms)
        trials, covariates = transform.standardised(recording), None
        if signals := recording.covariates:
            # Removing the same terms from the covariates gives the joint regression (Frisch–Waugh).
            trend = outside.terms.trend | (terms.trend != own.terms.trend).any()
            theirs = replace(outside.scaling, shares=False), replace(terms, trend=trend)
            standard = fitted_transform(signals, *theirs, may_vanish=terms is not own.terms)
            covariates = fitted_covariates(signals, standard, [y.values for y in trials], settings)
            trials = list(map(Standardised.less, trials, covariates.effects(signals)))
        return Residuals(recording, codes, transform, covariates, trials, log)

    asked = fitted(own.terms)
    subjects = Subjects.of(recording.subjects, len(recording.trials), own.scaling.lost_rows)
    left = replace(recording, trials=asked.values)
    terms = chosen_terms(left, subjects, own.terms, settings.mean, log)
    return asked if terms is own.terms else fitted(terms)


def cleaned(
    recording: Recording, codes: Array, scaling: Scaling, settings: PreparationSettings
) -> tuple[Recording, StepLog]:
    """New data for a fitted model, without the cells that were not measured."""
    log = StepLog(settings.disabled)
    for index, trial in enumerate(recording.table.trials):
        recording.table.refuse(index, np.isinf(trial), "an infinite value")
    recording = without_filled(without_codes(recording, codes, log)[0], settings.damage, log)
    recording = without_wild_ends(recording, scaling, settings.damage, log)
    return without_wild_cells(recording, scaling, settings.damage, log), log


def without_known_damage(
    recording: Recording, codes: Array, steps: list[Step], settings: PreparationSettings
) -> Recording:
    """New data for anomaly detection, with only the faults that the fitted data had masked.

    Those are their missing-value codes, and held or interpolated values in the same channels.
    """
    for index, trial in enumerate(recording.table.trials):
        recording.table.refuse(index, np.isinf(trial), "an infinite value")
    recording = without_cells(recording, coded_cells(recording, codes))
    for step in (one for one in steps if one.name in ("held", "interpolated")):
        log = StepLog(tuple(name for name in STEPS if name != step.name))
        found = np.isnan(np.concatenate(without_filled(recording, settings.damage, log).trials))
        recording = recording.masked(found & recording.among(step.channels))
    return recording
