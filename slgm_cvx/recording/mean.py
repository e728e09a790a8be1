"""The mean of a whole recording, and how new data get it without being fitted themselves."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.signal import fftconvolve

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.baseline import Baseline, Terms, fitted_baseline
from slgm_cvx.recording.subjects import Subjects

# The response and the baselines are fitted in turn, which is exact at once for complete epochs.
_BACKFITS = 4
# New rows are moved from their likely places only if that lowers the squared residuals this much.
_PLACEMENT_PENALTY = 30


@dataclass(frozen=True, eq=False)
class FittedMean:
    """Each subject's baseline, the `response` that trials share, and the trials less both.

    The last two are divided by each subject's gain.
    """

    baselines: list[Baseline]
    response: Array
    residuals: list[Array]


def fitted_mean(trials: list[Array], subjects: Subjects, terms: Terms) -> FittedMean:
    """By least squares."""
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
    """The mean of the nth rows, up to the last row that three trials have."""
    sums, counts = np.zeros((2, max(map(len, trials)), trials[0].shape[1]))
    for trial in trials:
        sums[: len(trial)] += np.nan_to_num(trial)
        counts[: len(trial)] += ~np.isnan(trial)
    means: Array = np.where(counts >= 3, sums / counts.clip(min=1), 0)
    return means[: sorted(map(len, trials))[-3:][0]]


@dataclass(frozen=True, eq=False)
class History:
    """What new data need to know of the fitted baselines.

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
        """A new subject's gain, shrunk toward 1 the more the less the fitted gains differ."""
        values = rows[~np.isnan(rows)]
        if not (self.gain_spread and values.any()):
            return 1.0
        share = self.gain_spread**2 / (self.gain_spread**2 + 1 / len(values))
        return float((np.hypot.reduce(values) / np.sqrt(len(values))) ** share)

    def running_levels(self, rows: Array, scale: Array) -> Array:
        """A new subject's own level before each of its centred `rows`, and after the last.

        It is the mean of the earlier rows, shrunk the more the less the fitted levels differ. The
        first row, which has none before it, stands for itself.
        """
        between = 0 if self.spread is None else (self.spread / scale) ** 2
        sums, counts = np.nancumsum(rows, axis=0), np.cumsum(~np.isnan(rows), axis=0)
        levels: Array = between * sums / (between * counts + 1)
        before = np.vstack([np.zeros_like(scale), levels])
        before[:-1] = np.where(counts == 1, levels, before[:-1])
        return before


def placed(baseline: Baseline, series: Array, scale: Array) -> Baseline:
    """The baseline from the row at which new rows of its own subject fit it best.

    They most likely follow the fitted rows, or else start or end with them.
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
    # Of the places that a cycle makes equally good, the latest is taken.
    penalties += 1e-3 * np.linspace(1, 0, length + 1)
    penalties[length] = 1e-2 * (len(series) == length)
    return baseline.advanced(int(np.argmin(squares + penalties)))
