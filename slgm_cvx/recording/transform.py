"""From a recording in its own units to standardised residuals, and back.

Covariates are exogenous regressors, whose present and past are regressed out of every channel.
"Levels" are values after any logarithms but before differences. A baseline is one subject's mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.messages import DataError, Remedy
from slgm_cvx.recording.mean import Baseline, History, Terms, fitted_mean, less_response, placed
from slgm_cvx.recording.mean import fitted_baseline as fitted_baseline_of
from slgm_cvx.recording.missing import interpolated
from slgm_cvx.recording.recording import Label, Recording
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import LEAST_ROWS, PreparationSettings
from slgm_cvx.recording.subjects import Subjects

_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Origin:
    """The origin of a forecast: a trial's last standardised rows and levels, and its baseline.

    `pending` is what the evoked response and past covariates add to the next standardised rows.
    """

    recent: Array
    levels: Array
    baseline: Baseline
    pending: Array


@dataclass(frozen=True, eq=False)
class Standardised:
    """One standardised trial, with the baseline and the `effect` that were subtracted from it.

    `effect` is that of the evoked response and the covariates. It may outlast the trial.
    """

    values: Array
    levels: Array
    baseline: Baseline
    effect: Array

    def less(self, effect: Array) -> "Standardised":
        """Without a further `effect`."""
        total = np.zeros((max(len(effect), len(self.effect)), effect.shape[1]))
        for one in (effect, self.effect):
            total[: len(one)] += one
        return replace(self, values=less_response(self.values, effect), effect=total)


@dataclass(frozen=True, eq=False)
class Transform:
    """The `scaling`, then the removal of a mean with these `terms`, then division by `scale`.

    A subject's standard deviation is `scale` times the `gain` of its baseline.

    `response` is the mean that all trials share, by row. Some models that were saved in format
    version 1 or 2 have no `history`.
    """

    scaling: Scaling
    terms: Terms
    response: Array
    scale: Array
    history: History | None

    @property
    def has_one_mean(self) -> bool:
        """Whether one subject was fitted, and its baseline is constant."""
        history = self.history
        return bool(history and not history.typical and history.last.is_constant)

    def standardised(
        self, recording: Recording, *, fitted_baseline: bool = False, last_row: Array | None = None
    ) -> list[Standardised]:
        """The standardised trials. Baselines are refit unless `fitted_baseline` or `has_one_mean`.

        A subject whose last levels equal `last_row` is taken to be the last one that was fitted.
        """
        levels = self.scaling.levels(recording)
        trials = [self.scaling.from_levels(y) for y in levels]
        if not any(map(len, trials)):
            raise ValueError(f"too few samples: a trial has n_samples = {max(map(len, levels))}")
        subjects = Subjects.of(recording.subjects, len(trials), self.scaling.lost_rows)
        responses = subjects.joined([-less_response(0 * y, self.response) for y in trials])
        result: dict[int, Standardised] = {}
        history = self.history if fitted_baseline or self.has_one_mean else None
        gains = np.ones((len(responses), 1))
        if self.terms.scales and not history:
            gains = subjects.gains(trials)
        for (label, own), series, response, gain in zip(
            subjects.members.items(), subjects.joined(trials), responses, gains, strict=True
        ):
            if history:
                is_last = last_row is not None and np.array_equal(levels[own[-1]][-1], last_row)
                known = history.named.get(str(label)) if recording.subjects else None
                known = known or (history.last if is_last or not history.typical else None)
                means, baseline = self._continued(series, response, history, known)
            else:
                baseline = replace(
                    fitted_baseline_of(series - response * gain, self.terms), gain=gain
                )
                means = baseline.rows(len(series))
            values, start = ((series - means) / baseline.gain - response) / self.scale, 0
            for index in own:
                result[index] = Standardised(
                    values[start : start + len(trials[index])],
                    levels[index],
                    baseline.advanced(start),
                    self.response / self.scale,
                )
                start += len(levels[index])
        return [result[index] for index in range(len(trials))]

    def _continued(
        self, series: Array, response: Array, history: History, known: Baseline | None
    ) -> tuple[Array, Baseline]:
        """The means of new rows, and their baseline: a `known` subject's, or a new subject's."""
        if known or not history.typical:
            baseline = known or history.last
            baseline = placed(baseline, series - response * baseline.gain, self.scale)
            return baseline.rows(len(series)), baseline
        typical = history.typical
        rest = series - response - typical.rows(len(series))
        gain = history.own_gain((rest - history.running_levels(rest, self.scale)[-1]) / self.scale)
        own = history.running_levels(rest, self.scale * gain)
        baseline = replace(typical, levels=typical.levels + own[-1], gain=gain)
        return typical.rows(len(series)) + own[:-1], baseline

    def origin(self, trial: Standardised, complete: Array, rows: int) -> Origin:
        """The end of `trial`, whose missing values are filled in in `complete`."""
        changes = less_response(complete, -trial.effect) * self.scale * trial.baseline.gain
        changes = self.scaling.scores(changes + trial.baseline.rows(len(complete)), inverse=True)
        levels = trial.levels[-1].copy()
        for channel in np.flatnonzero(np.isnan(levels) & self.scaling.difference):
            if len(known := np.flatnonzero(~np.isnan(trial.levels[:, channel]))):
                last = known[-1]
                levels[channel] = trial.levels[last, channel] + changes[last:, channel].sum()
        recent = np.pad(complete[max(len(complete) - rows, 0) :], ((rows, 0), (0, 0)))
        baseline, pending = trial.baseline.advanced(len(complete)), trial.effect[len(complete) :]
        return Origin(recent[len(recent) - rows :], levels, baseline, pending)

    def restored(self, following: Array, origin: Origin) -> Array:
        """Standardised rows that follow `origin`, in the data's own units."""
        return self.scaling.from_logarithms(self.levels(following, origin))

    def levels(self, following: Array, origin: Origin) -> Array:
        """As `restored`, but with any logarithms left as they are."""
        series = less_response(following, -origin.pending) * self.scale * origin.baseline.gain
        return self.scaling.summed(series + origin.baseline.rows(len(following)), origin.levels)


def fitted_transform(
    recording: Recording, scaling: Scaling, terms: Terms, *, may_vanish: bool = False
) -> Transform:
    """Fit a baseline to each subject, or else to each trial, and one scale to all of them.

    A channel whose residuals are all 0, up to rounding, is an error unless `may_vanish` is set.
    """
    count, lost = recording.length, scaling.lost_rows
    if count - len(recording.trials) * lost < LEAST_ROWS:
        needed = LEAST_ROWS + lost
        raise ValueError(f"too few samples: n_samples = {count}, and at least {needed} are needed")
    if (longest := max(map(len, recording.trials))) < 2 + lost:
        raise ValueError(f"too few samples: the longest trial has n_samples = {longest}")
    scaling = scaling.fitted_to(recording)
    subjects = Subjects.of(recording.subjects, len(recording.trials), lost)
    levels = scaling.levels(recording)
    mean = fitted_mean([scaling.from_levels(trial) for trial in levels], subjects, terms)
    centred = np.concatenate(mean.residuals)
    present = (~np.isnan(centred)).sum(axis=0)
    if (scarce := present < LEAST_ROWS).any():
        raise DataError(
            f"too few samples in {recording.listed(scarce)}, where nearly every value is missing: "
            "leave out (",
            Remedy("exclude", recording.labels(scarce)),
            ")",
        )
    sizes = [
        y / mean.baselines[owner].gain for y, owner in zip(levels, subjects.owners, strict=True)
    ]
    peak, size = (np.nanmax(np.abs(rows), axis=0) for rows in (centred, np.concatenate(sizes)))
    # What is left after differences or a trend may be rounding error alone.
    worked = scaling.difference | terms.trend | (terms.season > 1)
    constant = peak <= _ROUNDING * size * worked
    if constant.any() and not may_vanish:
        after = " once it is prepared" if (constant & worked).any() else ""
        raise DataError(
            f"{recording.listed(constant)} {'is' if constant.sum() == 1 else 'are'} constant"
            f"{after}: leave out (",
            Remedy("exclude", recording.labels(constant)),
            ")",
        )
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    peak = np.where(constant, size, peak)
    scale = peak * np.where(
        constant, 1, np.sqrt(np.nansum((centred / peak) ** 2, axis=0) / present)
    )
    history = History.of(mean.baselines, subjects.members, bool(recording.subjects))
    return Transform(scaling, terms, mean.response, scale, history)


@dataclass(frozen=True, eq=False)
class Covariates:
    """`transform` standardises them. `coefficients` has the shape (lags + 1, covariates, m)."""

    names: list[Label]
    transform: Transform
    coefficients: Array

    def effects(self, covariates: Recording, *, fitted_baseline: bool = False) -> list[Array]:
        """What they add to each trial's standardised channels, and to the rows that follow it."""
        lags, _, channels = self.coefficients.shape
        stacked = self.coefficients.reshape(-1, channels)
        trials = self.transform.standardised(covariates, fitted_baseline=fitted_baseline)
        return [_delayed(trial.values, lags - 1, lags - 1) @ stacked for trial in trials]


def fitted_covariates(
    covariates: Recording,
    transform: Transform,
    channels: list[Array],
    settings: PreparationSettings,
) -> Covariates:
    """Least squares on the standardised `channels`, at as many lags as AIC chooses."""
    trials = [trial.values for trial in transform.standardised(covariates)]
    series, count = np.concatenate(channels), len(covariates.channels)
    if 2 * count > len(series):
        raise ValueError(
            f"too few samples for {count} covariates: there are {len(series)} rows, and each "
            "covariate needs two"
        )
    affordable = len(series) // (settings.rows_per_tap * count) - 1
    most = max(min(settings.highest_filter_order, affordable, max(map(len, trials)) // 3), 0)
    design = np.concatenate([_delayed(trial, most, 0) for trial in trials])
    lags = _chosen_lags(design, np.concatenate([interpolated(y) for y in channels]), count)
    design = design[:, : count * (lags + 1)]

    coefficients, missing = np.empty((design.shape[1], series.shape[1])), np.isnan(series)
    patterns, groups = np.unique(missing, axis=1, return_inverse=True)
    for index, absent in enumerate(patterns.T):
        rows, alike = design[~absent], groups.ravel() == index
        coefficients[:, alike] = np.linalg.solve(_gram(rows), rows.T @ series[~absent][:, alike])
    return Covariates(covariates.channels, transform, coefficients.reshape(lags + 1, count, -1))


def _chosen_lags(design: Array, series: Array, count: int) -> int:
    parts = solve_triangular(np.linalg.cholesky(_gram(design)), design.T @ series, lower=True)
    total = (series**2).sum(axis=0)
    left = np.maximum(total - np.cumsum(parts**2, axis=0)[count - 1 :: count], 1e-12 * total)
    sizes = count * series.shape[1] * np.arange(len(left))
    return int(np.argmin(len(series) * np.log(left).sum(axis=1) + 2 * sizes))


def _gram(design: Array) -> Array:
    gram: Array = design.T @ design
    diagonals(gram)[:] += 1e-9 * max(len(design), 1)  # covariates may be collinear
    return gram


def _delayed(series: Array, lags: int, following: int) -> Array:
    """The series at lags 0..`lags`, side by side. It is at its mean before and after the trial."""
    padded = np.pad(interpolated(series), ((lags, following), (0, 0)))
    return np.hstack([padded[lags - lag : len(padded) - lag] for lag in range(lags + 1)])
