"""Each channel's transformation (logarithms, differences, normal scores): choice and inverse."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.signal import detrend
from scipy.special import ndtr, softmax, stdtrit

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.settings import ScaleSettings, StepLog
from slgm_cvx.recording.statistics import (
    common_signs,
    is_continuous,
    quantiles,
    robust_deviation,
    stacked,
    standard_scores,
)

#: The normal scores at which a channel's quantiles are stored. In between, they are interpolated.
SCORES = np.linspace(-4, 4, 81)
# The 1% critical value of Dickey and Fuller's T(1 − r), for a random walk less its linear trend.
_WALK_STATISTIC = 29
# In a test for cointegration, the critical value rises by about this much for each channel.
_PER_WALK = 12
# The mean step is tested on the means of this many stretches, which are nearly independent.
_STRETCHES = 8
# A channel is skewed if its median lies this far from the middle of its central 90%, as a share of
# half that range.
_LEAST_SKEW = 0.25


@dataclass(frozen=True, eq=False)
class Scaling:
    """Logarithms, differences and normal scores, in that order.

    Attributes
    ----------
    log
        For each channel, 1 to take its logarithm, −1 to take that of its negative, or else 0.
    difference, scored
        For each channel, whether it is differenced, and whether it becomes normal scores.
    aligned
        Whether each trial's first row is dropped anyway, to match other, differenced columns.
    shares
        Whether the channels are parts of a whole, and become centred log-ratios.
    knots
        The values of the `scored` channels at the `SCORES`.
    total, least_share
        The sum of the shares, and the value that stands for a share of 0.
    """

    log: Array
    difference: Array
    scored: Array
    aligned: bool = False
    shares: bool = False
    knots: Array | None = None
    total: float = 1.0
    least_share: float = 0.0

    @property
    def lost_rows(self) -> int:
        return int(self.aligned or self.difference.any())

    @property
    def transformed(self) -> Array:
        """Whether anything is done to each channel."""
        flags: Array = (self.log != 0) | self.difference | self.scored | self.shares
        return flags

    def of(self, columns: Array | slice) -> "Scaling":
        log, difference, scored = (a[columns] for a in (self.log, self.difference, self.scored))
        return Scaling(log, difference, scored, bool(self.lost_rows), self.shares)

    def fitted_to(self, recording: Recording) -> "Scaling":
        scaling = self
        if self.shares:
            rows = np.concatenate(recording.trials)
            total = float(quantiles(rows.sum(axis=1, keepdims=True), [0.5]).item())
            # A share of 0 was rounded down from under the least one that was recorded.
            least = float(rows[rows > 0].min(initial=np.inf)) / 2
            scaling = replace(scaling, total=total, least_share=least)
        if self.scored.any():
            rows = np.concatenate(replace(scaling, knots=None).applied(recording))
            scaling = replace(scaling, knots=quantiles(rows[:, self.scored], ndtr(SCORES)))
        return scaling

    def levels(self, recording: Recording) -> list[Array]:
        """The trials after logarithms, or a ValueError that names the first impossible value."""
        trials, logged = [], (self.log != 0) | self.shares
        for index, trial in enumerate(recording.trials):
            signed = trial * np.where(self.log < 0, -1, 1)
            if self.shares:
                signed[signed == 0] = self.least_share
            purpose = "log-ratios" if self.shares else "log-returns"
            recording.refuse(index, logged & (signed <= 0), f"no logarithm for {purpose}")
            np.log(signed, where=logged, out=signed)
            trials.append(signed - signed.mean(axis=1, keepdims=True) if self.shares else signed)
        return trials

    def applied(self, recording: Recording) -> list[Array]:
        """The trials on this scale."""
        return [self.from_levels(trial) for trial in self.levels(recording)]

    def from_levels(self, levels: Array) -> Array:
        if self.lost_rows:
            levels = np.where(self.difference, np.diff(levels, axis=0), levels[1:])
        return self.scores(levels)

    def scores(self, series: Array, *, inverse: bool = False) -> Array:
        """With the `scored` channels as normal scores, or back. Tied values share one score."""
        if self.knots is None:
            return series
        result = series.copy()
        for channel, knots in zip(np.flatnonzero(self.scored), self.knots.T, strict=True):
            column, (given, wanted) = series[:, channel], (knots, SCORES)[:: -1 if inverse else 1]
            lowest = np.interp(-column, -given[::-1], wanted[::-1])
            result[:, channel] = (np.interp(column, given, wanted) + lowest) / 2
        return result

    def summed(self, series: Array, last_levels: Array) -> Array:
        """Undo normal scores and differences, summing from `last_levels`. Logarithms remain."""
        series = self.scores(series, inverse=True)
        return np.where(self.difference, last_levels + series.cumsum(axis=0), series)

    def from_logarithms(self, levels: Array) -> Array:
        """Undo the logarithms or log-ratios, which gives the user's units."""
        if self.shares:
            return self.total * softmax(levels, axis=1)
        restored: Array = np.exp(levels, where=self.log != 0, out=levels.copy())
        return restored * np.where(self.log < 0, -1, 1)


def with_log_ratios(recording: Recording, scaling: Scaling, log: StepLog) -> Scaling:
    """The scaling, with log-ratios if the channels are parts of a constant whole."""
    values = np.concatenate(recording.trials)
    totals = values.sum(axis=1)
    totals = totals[~np.isnan(totals)]
    if not log.allows("shares") or scaling.transformed.any() or len(totals) < 10:
        return scaling
    # A logarithm says little of channels that are often 0.
    if values.shape[1] < 3 or (values < 0).any() or np.mean(values == 0) > 0.1:
        return scaling
    # Shares are often rounded, so their sum need only vary far less than they do.
    if robust_deviation(totals[:, None])[0] >= 0.03 * np.hypot.reduce(robust_deviation(values)):
        return scaling
    log.add(
        "shares",
        recording.channels,
        f"all channels are shares that add up to {np.median(totals):.3g}, so their log-ratios are "
        "fitted",
    )
    return replace(scaling, shares=True)


def with_growth_rates(
    table: Recording, scaling: Scaling, free: Array, settings: ScaleSettings, log: StepLog
) -> Scaling:
    """The scaling, with logarithms and differences for `free` columns that have a unit root.

    If one clearly drifts, all that seem to have a unit root ("wander") are treated alike.
    """
    series, signs = max(table.trials, key=len), common_signs(np.concatenate(table.trials))
    free = free & is_continuous(series) & ((~np.isnan(series)).sum(axis=0) >= settings.least_rows)
    if not (log.allows("growth") and free.any()):
        return scaling
    logs, wandering, grows = (np.zeros(len(free), kind) for kind in (int, bool, bool))
    proportional, roughness = np.zeros(len(free), bool), np.full(len(free), np.inf)
    for index in np.flatnonzero(free).tolist():
        column = series[:, index][~np.isnan(series[:, index])]
        length, gain = len(column), _log_gain(column) if signs[index] else -np.inf
        # Logarithms are the convention for amounts, and are kept unless they clearly fit worse.
        if gain > -settings.log_tolerance * length:
            column, logs[index] = np.log(np.abs(column)), signs[index]
        column = standard_scores(column[:, None])[:, 0]
        around_mean, around_line = _dickey_fuller(column)
        if around_mean > min(2 * _WALK_STATISTIC, length / 5):
            continue
        wandering[index] = around_line < min(2 * _WALK_STATISTIC, length / 2)
        proportional[index] = gain > settings.least_log_gain
        grows[index] = around_line < _WALK_STATISTIC and _has_drift(
            column, settings.level / len(free)
        )
        # A smooth signal has small steps too, but unlike a random walk's they are autocorrelated.
        if _dickey_fuller(np.diff(column))[0] > length / 2:
            roughness[index] = around_mean
    are_walks = (
        np.median(roughness) < _WALK_STATISTIC / 3 and len(series) >= 2 * settings.least_rows
    )
    if not (grows.any() or proportional.any() or are_walks):
        return scaling
    logs *= wandering | proportional
    levels = np.log(np.abs(series), where=logs != 0, out=series.copy())
    # Differences of cointegrated channels would have a zero in their spectrum.
    differenced = wandering & (not _are_cointegrated(levels[:, wandering]))
    logs *= differenced | proportional.any()
    kinds = {
        "log returns": (logs != 0) & differenced,
        "differences": (logs == 0) & differenced,
        "logarithms": (logs != 0) & ~differenced,
    }
    if parts := [f"{kind} of {table.listed(one)}" for kind, one in kinds.items() if one.any()]:
        description = f"the levels grow or wander, so the fit uses {', and '.join(parts)}"
        log.add("growth", table.labels((logs != 0) | differenced), description)
    return replace(scaling, log=scaling.log + logs, difference=scaling.difference | differenced)


def _log_gain(column: Array) -> float:
    """How much lower the deviance of a random walk with Laplace steps is in the logarithms."""
    sizes = np.abs(column) / np.abs(column).max()
    linear, relative = (
        np.log(np.abs(steps - np.median(steps)).mean() + 1e-300)
        for steps in (_tamed(np.diff(sizes)), _tamed(np.diff(np.log(sizes))))
    )
    return float(2 * len(column) * (linear - relative - np.log(sizes).mean()))


def _tamed(values: Array) -> Array:
    """The values, with the most extreme hundredth at each end clipped."""
    tamed: Array = values.clip(*np.quantile(values, [0.01, 0.99]))
    return tamed


def _dickey_fuller(column: Array) -> tuple[float, float]:
    """T(1 − r) for T winsorised values with lag-1 autocorrelation r: demeaned, and detrended."""
    steps, levels = len(column) * _tamed(np.diff(column)).var() / 2, _tamed(column)
    return steps / (levels.var() + 1e-300), steps / (detrend(levels).var() + 1e-300)


def _has_drift(column: Array, level: float) -> bool:
    """Whether the mean step differs from 0."""
    means = np.array([part.mean() for part in np.array_split(np.diff(column), _STRETCHES)])
    error = means.std(ddof=1) / np.sqrt(_STRETCHES)
    return bool(abs(means.mean()) > -stdtrit(_STRETCHES - 1, level / 2) * error)


def _are_cointegrated(levels: Array) -> bool:
    """Whether some linear combination of these unit-root channels is trend-stationary."""
    rows = levels[~np.isnan(levels).any(axis=1)]
    length, count = rows.shape
    if count < 2 or length < 10 * count:
        return False
    rest = standard_scores(detrend(standard_scores(rows), axis=0))
    steps = np.diff(rest, axis=0)
    reversion = eigh(steps.T @ steps / 2, rest.T @ rest + 1e-6 * length * np.eye(count))[0][-1]
    return bool(reversion > max((_WALK_STATISTIC + _PER_WALK * count) / length, 0.1))


def skewed_channels(trials: list[Array]) -> Array:
    """Whether each channel's 5% and 95% points lie unevenly about its median."""
    values, earlier = stacked(trials)
    low, middle, high = quantiles(values, [0.05, 0.5, 0.95])
    skew = np.abs(low + high - 2 * middle) / np.where(high > low, high - low, np.inf)
    # `count` is the effective sample size. An autocorrelated channel seldom crosses its median, or
    # if it is noisy too, it stays mostly on one side for long stretches.
    sides = np.nan_to_num(np.sign(values - middle))
    crossings = (sides * np.sign(earlier - middle) < 0).sum(axis=0)
    stretches = np.array_split(sides, min(2 * _STRETCHES, len(sides)))
    leaning = np.mean([part.mean(axis=0) ** 2 for part in stretches], axis=0)
    count = np.minimum(crossings, len(stretches) / (leaning + 1e-9))
    skewed: Array = is_continuous(values) & (skew > _LEAST_SKEW) & (skew * np.sqrt(count) > 4)
    return skewed


def dependence(trials: list[Array]) -> float:
    """The deviance that a VAR of order 1 explains, beyond the channels' variances.

    If monotone transformations can make the channels jointly Gaussian, normal scores maximise it.
    """
    scores = standard_scores(np.concatenate(trials))
    lags = pooled_lags(np.split(scores, np.cumsum([len(trial) for trial in trials])[:-1]), 1)
    variances = lags[0].diagonal() + 1e-6
    diagonals(lags)[0] = variances * (1 + len(variances) / len(scores) ** 2 + 1e-6)
    explained = np.log(variances).sum() - np.linalg.slogdet(levinson(lags).noise_covariance)[1]
    return float(len(scores) * explained)
