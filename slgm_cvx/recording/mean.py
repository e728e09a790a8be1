"""The mean of a recording: its fit, and its use on new data without fitting again.

Each subject's rows are regressed on a level, a trend, cycles and slow drift.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lstsq
from scipy.signal import fftconvolve

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.subjects import Subjects

# The rounds of backfitting between the trials' shared response and the subjects' baselines. One is
# exact if the trials have the same length and no missing value.
_BACKFITS = 4
# New rows are assumed to follow the fitted ones, or to start or end with them. Any other offset in
# time must lower the sum of the squared standardised residuals by this much.
_PLACEMENT_PENALTY = 30


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of the mean. Each subject has its own coefficients, except for the `response`.

    Attributes
    ----------
    trend
        For each channel, whether it has a straight line.
    season
        The period of the seasonal means, in rows, or 1 for none.
    frequencies
        Those of the sinusoids, in cycles per step.
    drift
        The highest frequency of the slow drift, or 0 for none.
    response
        Whether the nth rows of all trials share a mean.
    scales
        Whether each subject's residuals have their own standard deviation.
    """

    trend: Array
    season: int = 1
    frequencies: Array = field(default_factory=lambda: np.zeros(0))
    drift: float = 0.0
    response: bool = False
    scales: bool = False

    @property
    def moves(self) -> bool:
        """Whether the mean is more than a level."""
        cyclic = self.season > 1 or len(self.frequencies)
        return bool(self.trend.any() or cyclic or self.drift or self.response)

    def joined(self, other: "Terms") -> "Terms":
        """With the terms of `other` too, which has no season."""
        return Terms(
            self.trend | other.trend,
            self.season,
            np.union1d(self.frequencies, other.frequencies),
            max(self.drift, other.drift),
            self.response or other.response,
            self.scales,
        )

    def drift_size(self, length: int) -> int:
        """The number of drift regressors for `length` rows: a ramp, and cosines up to `drift`."""
        cosines = round(2 * self.drift * length)
        return cosines + bool(cosines)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The mean of each channel at the steps t = `start`, `start` + 1, and so on.

    It is levels[t mod season] + t·slope, plus the sinusoids and the drift. `waves` has the
    coefficients of the cosines and then the sines at `frequencies`. The `drift` spans the `length`
    rows that were fitted, and keeps its last value after them. `gain` is the standard deviation of
    the subject's residuals, relative to the other subjects'.
    """

    levels: Array
    slope: Array
    frequencies: Array
    waves: Array
    drift: Array
    length: int
    start: int = 0
    gain: Array | float = 1.0

    @classmethod
    def linear(cls, levels: Array, slope: Array, length: int) -> "Baseline":
        """One with neither sinusoids nor drift."""
        return cls(levels, slope, np.zeros(0), levels[:0], levels[:0], length)

    @property
    def is_constant(self) -> bool:
        return len(self.levels) == 1 and not (
            self.slope.any() or self.waves.size or self.drift.size
        )

    def rows(self, count: int) -> Array:
        steps = self.start + np.arange(count)
        smooth = _sinusoids(steps, self.frequencies) @ self.waves
        smooth += _drift(steps, len(self.drift), self.length) @ self.drift
        means: Array = self.levels[steps % len(self.levels)] + steps[:, None] * self.slope + smooth
        return means

    def advanced(self, steps: int) -> "Baseline":
        """The same baseline, counted from `steps` rows later."""
        return replace(self, start=self.start + steps)


def fitted_baseline(series: Array, terms: Terms) -> Baseline:
    """The least-squares baseline of the values that are present."""
    (length, channels), season = series.shape, terms.season
    if season > 1 and length < 2 * season:
        raise ValueError(
            f"too few samples for season {season}: seasonal means need two cycles, "
            f"and a trial has {length} rows"
        )
    steps, slope = np.arange(length), np.zeros(channels)
    # The line comes first, so that forecasts follow the overall trend, not the drift's last turn.
    if terms.trend.any():
        slope = terms.trend * _regression(series, steps[:, None] / length, season)[0] / length
    rest = series - steps[:, None] * slope
    # With fewer than three rows for each coefficient, the sinusoids would overfit and are omitted.
    count = len(terms.frequencies) * (length >= 6 * len(terms.frequencies))
    sinusoids = _sinusoids(steps, terms.frequencies[:count])
    design = np.hstack([sinusoids, _drift(steps, terms.drift_size(length), length)])
    coefficients = _regression(rest, design, season)
    levels = phase_means(rest - design @ coefficients, season)
    waves, drift = np.split(coefficients, [2 * count])
    return Baseline(levels, slope, terms.frequencies[:count], waves, drift, length)


def _sinusoids(steps: Array, frequencies: Array) -> Array:
    angles = 2 * np.pi * np.outer(steps, frequencies)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _drift(steps: Array, size: int, length: int) -> Array:
    """A ramp and cos(πk(t + ½)/`length`) for 0 < k < `size`, held constant outside those rows."""
    places = (steps.clip(0, length - 1) + 0.5) / max(length, 1)
    design = np.cos(np.pi * np.outer(places, np.arange(size)))
    design[:, :1] = 2 * places[:, None] - 1
    return design


def _regression(series: Array, design: Array, season: int) -> Array:
    """Each channel's least-squares coefficients on `design`, with an intercept for each phase."""
    coefficients = np.zeros((design.shape[1], series.shape[1]))
    if not design.size:
        return coefficients
    phases, groups = np.arange(len(series)) % season, dict[bytes, list[int]]()
    design = design - phase_means(design, season)[phases]
    gram, counts = design.T @ design, np.bincount(phases, minlength=season)
    products = design.T @ np.nan_to_num(series - phase_means(series, season)[phases])
    for channel, absent in enumerate(np.isnan(series).T):
        groups.setdefault(absent.tobytes(), []).append(channel)
    for channels in groups.values():
        # The Gram matrix of the present rows about their own means, from that of all rows.
        absent, sums = np.isnan(series[:, channels[0]]), np.zeros((season, len(gram)))
        np.add.at(sums, phases[absent], rows := design[absent])
        present = (counts - np.bincount(phases[absent], minlength=season)).clip(min=1)
        own = gram - rows.T @ rows - (sums.T / present) @ sums
        # What the present rows do not determine, such as the drift in a long gap, stays near 0.
        own += 1e-3 * absent.mean() * np.eye(len(gram))
        coefficients[:, channels] = lstsq(own, products[:, channels], 1e-12, lapack_driver="gelsy")[
            0
        ]
    return coefficients


def phase_means(series: Array, season: int) -> Array:
    """The mean at each phase of the season, or the overall mean where a phase has no value."""
    present = ~np.isnan(series)
    # Subtract each channel's first value, so that a large offset causes no rounding error.
    anchor = np.nan_to_num(series[present.argmax(axis=0), np.arange(series.shape[1])])
    shifted = np.where(present, series - anchor, 0)
    sums = np.stack([shifted[phase::season].sum(axis=0) for phase in range(season)])
    counts = np.stack([present[phase::season].sum(axis=0) for phase in range(season)])
    overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    means: Array = anchor + np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return means


@dataclass(frozen=True, eq=False)
class FittedMean:
    """Each subject's baseline, the `response` that trials share, and the trials less both.

    The last two are divided by each subject's gain.
    """

    baselines: list[Baseline]
    response: Array
    residuals: list[Array]


def fitted_mean(trials: list[Array], subjects: Subjects, terms: Terms) -> FittedMean:
    """The least-squares mean, by backfitting between the baselines and the shared response."""
    response = np.zeros((max(map(len, trials)) * terms.response, trials[0].shape[1]))
    gains = subjects.gains(trials) if terms.scales else np.ones((len(subjects.members), 1))
    of_trials = gains[subjects.owners]
    for _ in range(_BACKFITS if terms.response else 1):
        rest = [less_response(y, response * g) for y, g in zip(trials, of_trials, strict=True)]
        baselines = [
            replace(fitted_baseline(series, terms), gain=gain)
            for series, gain in zip(subjects.joined(rest), gains, strict=True)
        ]
        own = trial_baselines(baselines, subjects, trials)
        centred = [(y - one.rows(len(y))) / one.gain for y, one in zip(trials, own, strict=True)]
        response = _mean_trial(centred) if terms.response else response
    return FittedMean(baselines, response, [less_response(y, response) for y in centred])


def trial_baselines(
    baselines: list[Baseline], subjects: Subjects, trials: list[Array]
) -> list[Baseline]:
    """For each trial, its subject's baseline from the trial's first row on."""
    placed: dict[int, Baseline] = {}
    for own, baseline in zip(subjects.members.values(), baselines, strict=True):
        starts = np.cumsum([0, *(len(trials[index]) + subjects.lost_rows for index in own)])
        placed |= dict(zip(own, map(baseline.advanced, starts.tolist()), strict=False))
    return [placed[index] for index in range(len(trials))]


def less_response(trial: Array, response: Array) -> Array:
    """The trial less the `response`, which is 0 after its last row."""
    result = trial.copy()
    result[: len(response)] -= response[: len(trial)]
    return result


def _mean_trial(trials: list[Array]) -> Array:
    """The average over trials, row by row, as far as at least three trials reach."""
    sums, counts = np.zeros((2, max(map(len, trials)), trials[0].shape[1]))
    for trial in trials:
        sums[: len(trial)] += np.nan_to_num(trial)
        counts[: len(trial)] += ~np.isnan(trial)
    means: Array = np.where(counts >= 3, sums / counts.clip(min=1), 0)
    return means[: sorted(map(len, trials))[-3:][0]]


@dataclass(frozen=True, eq=False)
class History:
    """The fitted baselines, as far as they are needed to centre new data.

    Attributes
    ----------
    last
        The baseline of the subject that has the last trial.
    typical
        The mean of the subjects' baselines without their drift, if there were several subjects.
    spread
        The standard deviation of the subjects' levels.
    gain_spread
        That of the logarithms of their gains.
    named
        The baseline of each subject that has a label. This is never saved.
    """

    last: Baseline
    typical: Baseline | None = None
    spread: Array | None = None
    gain_spread: float = 0.0
    named: dict[str, Baseline] = field(default_factory=dict)

    @classmethod
    def of(
        cls, baselines: list[Baseline], members: dict[Hashable, list[int]], labelled: bool
    ) -> "History":
        """From the baseline and the trials of each subject."""
        named = dict(zip(map(str, members), baselines, strict=True)) if labelled else {}
        last = int(np.argmax([own[-1] for own in members.values()]))
        if len(baselines) == 1:
            return cls(baselines[0], named=named)
        longest = max(baselines, key=lambda one: one.length)
        alike = [one for one in baselines if one.waves.shape == longest.waves.shape]
        levels, slope, waves = (
            np.average([getattr(one, name) for one in alike], 0, [one.length for one in alike])
            for name in ("levels", "slope", "waves")
        )
        typical = replace(longest, levels=levels, slope=slope, waves=waves, drift=waves[:0], gain=1)
        means = np.array([one.levels.mean(axis=0) for one in baselines])
        spread = np.hypot.reduce(means - means.mean(axis=0)) / np.sqrt(len(means))
        gains = [np.mean(np.log(one.gain)) for one in baselines]
        return cls(baselines[last], typical, spread, float(np.std(gains)), named)

    def own_gain(self, rows: Array) -> float:
        """A new subject's scale, shrunk toward 1, and more so if the fitted scales are alike."""
        values = rows[~np.isnan(rows)]
        if not (self.gain_spread and values.any()):
            return 1.0
        share = self.gain_spread**2 / (self.gain_spread**2 + 1 / len(values))
        return float((np.hypot.reduce(values) / np.sqrt(len(values))) ** share)

    def running_levels(self, rows: Array, scale: Array) -> Array:
        """A new subject's own level before each of its centred `rows`, and after the last.

        It is the mean of the earlier rows, shrunk toward 0, and more so if the fitted levels are
        alike. The first row has no earlier rows, so its level is estimated from its own value.
        """
        between = 0 if self.spread is None else (self.spread / scale) ** 2
        sums, counts = np.nancumsum(rows, axis=0), np.cumsum(~np.isnan(rows), axis=0)
        levels: Array = between * sums / (between * counts + 1)
        before = np.vstack([np.zeros_like(scale), levels])
        before[:-1] = np.where(counts == 1, levels, before[:-1])
        return before


def placed(baseline: Baseline, series: Array, scale: Array) -> Baseline:
    """The baseline, shifted in time to where it best fits a new `series` of the same subject.

    The new rows most likely follow the fitted rows, or else start or end with them.
    """
    if baseline.is_constant:
        return baseline
    length, present, scale = baseline.length, ~np.isnan(series), scale * baseline.gain
    means = baseline.rows(length + len(series))
    rows, means = np.nan_to_num((series - means[0]) / scale), (means - means[0]) / scale
    squares = fftconvolve(means**2, present[::-1], "valid", axes=0)
    squares = (squares - 2 * fftconvolve(means, rows[::-1], "valid", axes=0)).sum(axis=1)
    penalties = np.full(length + 1, float(_PLACEMENT_PENALTY))
    penalties[[0, max(length - len(series), 0)]] = _PLACEMENT_PENALTY * (len(series) < length) / 10
    # If a cycle makes several shifts fit equally well, the latest is taken.
    penalties += 1e-3 * np.linspace(1, 0, length + 1)
    penalties[length] = 1e-2 * (len(series) == length)
    return baseline.advanced(int(np.argmin(squares + penalties)))
