"""Detection of outlying ("wild") values, of outlying rows at a trial's ends, and of level shifts.

The level jumps where runs were joined end to end. Binary segmentation proposes the change points.
Strong autocorrelation gives spurious ones, so each must also be abrupt, and large compared with
the changes in mean elsewhere.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from slgm_cvx.core.arrays import Array, from_eigenpairs
from slgm_cvx.core.messages import listed
from slgm_cvx.core.workers import enclosing_workers, product
from slgm_cvx.recording.missing import interpolated
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.scaling import Scaling, skewed_channels
from slgm_cvx.recording.settings import DamageSettings, StepLog
from slgm_cvx.recording.statistics import is_continuous, quantiles, robust_deviation, stacked

# A value is predicted by the sum of its two neighbours in time, times the best of these weights.
_WEIGHTS = np.linspace(-0.3, 0.5, 9)
# Adjacent outliers mask each other, so the search is repeated up to this many times.
_PASSES = 4
# The number of scores between this and the outlier threshold measures how heavy the tails are.
_SHOULDER = 3
# In a skewed channel, residuals are divided by at least this many robust standard deviations.
_SKEWED = 20
# The most rows at one end of a trial that can be wild.
_LONGEST_END = 10


def wild_ends(trials: list[Array]) -> Array:
    """A mask of the rows at a trial's ends that diverge, as an extrapolation does.

    Each row is compared with the next one inward, by the sum of squared standardised differences.
    The largest such sum at that end must exceed twice the largest in the interior.
    """
    values, earlier = stacked(trials)
    deviations = robust_deviation(values - earlier)
    deviations = np.where(is_continuous(values) & (deviations > 0), deviations, np.inf)
    steps = np.nan_to_num((values - earlier - quantiles(values - earlier, [0.5])) / deviations)
    sizes = np.hypot.reduce(steps, axis=1)
    lengths, wild = np.array([len(trial) for trial in trials]), np.zeros(len(values), bool)
    ends = [
        (np.arange(last - length, last), min(length // 4, _LONGEST_END))
        for last, length in zip(np.cumsum(lengths), lengths, strict=True)
    ]
    interior = np.concatenate([sizes[rows[reach + 1 : len(rows) - reach]] for rows, reach in ends])
    if len(interior) < 3 * _LONGEST_END:
        return np.zeros(values.shape, bool)
    far, usual = np.sqrt(2) * interior.max(), np.quantile(interior, 0.99)
    for rows, reach in ends:
        # The step between two rows is kept at the later one.
        for inward, own in ((rows, sizes[rows[1:]]), (rows[::-1], sizes[rows[:0:-1]])):
            count = int(np.argmin(np.r_[own[:reach] > usual, False]))
            wild[inward[:count]] |= own[:count].max(initial=0) > far
    cells: Array = wild[:, None] & ~np.isnan(values)
    return cells


def wild_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """A mask of isolated outliers. It omits rows where many channels jump: see `robust.py`."""
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    values = np.concatenate([y - quantiles(y, [0.5]) for y in trials if len(y)])
    wild, channels = np.zeros(values.shape, bool), values.shape[1]
    # A skewed channel's long tail must not count as outliers. A later step transforms the channel.
    least = _SKEWED * robust_deviation(values) * skewed_channels(trials)
    threshold = None
    for _ in range(_PASSES):
        scores = _scores_by_channel(np.where(wild, np.nan, values), cuts, least)
        threshold = threshold or _threshold(scores, settings)
        crowded = (scores > threshold / 2).sum(axis=1, keepdims=True) > max(2, channels / 3)
        if not (found := (scores > threshold) & ~crowded).any():
            break
        wild |= found
    return wild


def _scores_by_channel(values: Array, cuts: Array, least: Array) -> Array:
    """`_scores` for a few channels at a time, so that their columns stay in the cache."""
    pool = enclosing_workers()
    shares = pool.shares(values.shape[1], len(values) // 4, cached=True)
    return np.hstack(
        pool.each(lambda some: _scores(np.split(values[:, some], cuts), least[some]), shares)
    )


def _scores(trials: list[Array], least: Array) -> Array:
    """Each |prediction error| / max(its robust deviation, `least`), or 0 unless a local maximum."""
    values = np.concatenate(trials)
    padded = [np.pad(interpolated(y), ((1, 1), (0, 0)), "reflect") for y in trials if len(y)]
    around = np.concatenate([rows[:-2] + rows[2:] for rows in padded])
    some = slice(None, None, max(len(values) // 2000, 1))
    spreads = [robust_deviation(values[some] - weight * around[some]) for weight in _WEIGHTS]
    weights = _WEIGHTS[np.argmin(spreads, axis=0)]
    residuals = values - weights * around
    residuals -= quantiles(residuals, [0.5])
    # At a trial's end, one neighbour stands for both, and predicts less well.
    lengths = np.array([len(trial) for trial in trials if len(trial)])
    ends = np.r_[np.cumsum(lengths) - 1, np.cumsum(lengths) - lengths]
    residuals[ends] *= 1 - 2 * weights.clip(min=0)
    # A channel that is mostly constant, or has few distinct values, gets scores of 0.
    deviation, (low, high) = robust_deviation(residuals), quantiles(residuals, [0.3, 0.7])
    deviation = np.where(high - low > deviation / 3, np.maximum(deviation, least), np.inf)
    scores = np.nan_to_num(np.abs(residuals) / deviation)
    # An outlier's neighbour is badly predicted too, but is spared if it is near the running median.
    rows, channels = np.nonzero(scores > _SHOULDER)
    window = (rows + np.arange(-5, 6)[:, None]).clip(0, len(values) - 1)
    off = np.abs(values[rows, channels] - quantiles(values[window, channels], [0.5])[0])
    scores[rows, channels] *= off > np.abs(residuals[rows, channels]) / 4
    beside = np.pad(scores, ((1, 1), (0, 0)))
    peaks: Array = scores * (scores >= np.maximum(beside[:-2], beside[2:]))
    return peaks


def _threshold(scores: Array, settings: DamageSettings) -> float:
    """Bonferroni's bound for Gaussian scores or, if it is larger, one for tails that go as x⁻³."""
    # Each channel's deviation is itself uncertain, the more so the shorter the recording.
    gaussian = -ndtri(settings.level / scores.size / 2) * (1 + 40 / len(scores))
    beyond, expected = (scores > gaussian).sum(), 2 * ndtr(-_SHOULDER) * scores.size
    shoulder = (scores > _SHOULDER).sum() - beyond - expected - 4 * np.sqrt(expected)
    return float(max(gaussian, _SHOULDER * np.cbrt(100 * max(shoulder - beyond / 2, 0))))


def split_at_jumps(
    recording: Recording, scaling: Scaling, season: int, settings: DamageSettings, log: StepLog
) -> Recording:
    """The recording with a new trial, and so a level of its own, from each jump on."""
    # A split would put a season out of step, and a subject's trials share one level.
    if not log.allows("jumps") or scaling.lost_rows or season > 1 or recording.subjects:
        return recording
    starts, offset = [], 0
    for trial in scaling.levels(recording):
        if len(trial) >= 4 * settings.least_run:
            starts += [offset + row for row in _jumps(trial, settings)]
        offset += len(trial)
    if starts:
        places = listed((recording.span(row, row + 1) for row in starts), quote=False)
        log.add(
            "jumps",
            recording.channels,
            f"the level jumps at {places}, as where runs are joined, so each stretch is centred as "
            "a trial of its own",
        )
    return recording.split(starts)


def _jumps(trial: Array, settings: DamageSettings) -> list[int]:
    deviation = robust_deviation(trial)
    centred = trial - quantiles(trial, [0.5])
    series = np.clip(centred / np.where(deviation > 0, deviation, np.inf), -6, 6)
    complete = np.nan_to_num(series)
    split = cache(partial(_split, complete, least=settings.least_run))
    limits = _proposed(split, complete, settings)
    if not limits[2:]:
        return []
    white, present = _whitened(series, limits), np.mean(~np.isnan(series), axis=0)
    while limits[2:]:
        for index in range(1, len(limits) - 1):
            limits[index] = split(limits[index - 1], limits[index + 1])[1]
        merits = _merits(white, present, limits, settings)
        if merits.min() >= 1:
            break
        # The weakest is dropped, and with it all that are far below the critical value.
        kept = merits > max(merits.min(), 0.3)
        limits = [0, *np.array(limits[1:-1])[kept].tolist(), len(series)]
    return _pinpointed(complete, limits, settings.least_run // 2)


def _proposed(
    split: Callable[[int, int], tuple[float, int]], series: Array, settings: DamageSettings
) -> list[int]:
    """Segment boundaries by binary segmentation, until a split explains no more than noise."""
    limits, floor = [0, len(series)], chdtri(series.shape[1], 0.01) * series.var()
    while len(limits) - 2 < settings.most_jumps:
        gain, row = max(split(*span) for span in pairwise(limits))
        if gain <= floor:
            break
        limits = sorted([*limits, row])
    return limits


def _split(series: Array, first: int, last: int, least: int) -> tuple[float, int]:
    """The largest drop in the sum of squares from one change in mean, and the row of the change."""
    length, counts = last - first, np.arange(least, last - first - least + 1)
    if not len(counts):
        return 0, first
    sums = np.cumsum(series[first:last] - series[first:last].mean(axis=0), axis=0)[counts - 1]
    gains = np.vecdot(sums, sums) * length / (counts * (length - counts))
    return float(gains.max()), first + int(counts[gains.argmax()])


def _without_levels(series: Array, limits: list[int]) -> tuple[Array, Array]:
    """Each stretch's means, and the series less those, with 0 where a value is missing."""
    parts = np.split(series, limits[1:-1])
    means = np.array([np.nansum(y, axis=0) / (~np.isnan(y)).sum(axis=0).clip(min=1) for y in parts])
    return means, np.nan_to_num(series - np.repeat(means, np.diff(limits), axis=0))


def _whitened(series: Array, limits: list[int]) -> Array:
    """The series with its channels decorrelated. A missing value is at its stretch's level."""
    means, rest = _without_levels(series, limits)
    levels, axes = np.linalg.eigh(rest.T @ rest / len(rest))
    whitener = from_eigenpairs(1 / np.sqrt(levels + 0.1 * levels.mean() + 1e-12), axes)
    return product(rest + np.repeat(means, np.diff(limits), axis=0), whitener)


def _pinpointed(series: Array, limits: list[int], reach: int) -> list[int]:
    """Each change point, moved to the nearby row that minimises a VAR(1)'s squared innovations."""
    if not limits[2:]:
        return []
    means, rest = _without_levels(series, limits)
    slopes = np.linalg.lstsq(rest[:-1], rest[1:], rcond=1e-3)[0]
    precision = np.linalg.pinv(np.cov((rest[1:] - rest[:-1] @ slopes).T), rcond=1e-4)

    def surprise(index: int, row: int) -> float:
        rows = np.arange(limits[index] - reach - 1, limits[index] + reach + 1)
        near = series[rows] - np.where(rows[:, None] < row, means[index - 1], means[index])
        errors = near[1:] - near[:-1] @ slopes
        return float(np.vdot(errors @ precision, errors))

    return [
        min(range(limit - reach + 1, limit + reach), key=partial(surprise, index))
        for index, limit in enumerate(limits[1:-1], start=1)
    ]


def _merits(series: Array, present: Array, limits: list[int], settings: DamageSettings) -> Array:
    """For each change point, its statistic over the critical value; next to 0 unless abrupt.

    `present` is the share of each channel's values that were measured.
    """
    (length, channels), sizes = series.shape, np.diff(limits)
    means, rest = _without_levels(series, limits)
    sums = np.cumsum(np.pad(rest, ((1, 0), (0, 0))), axis=0)

    def steps(rows: Array | int, width: int) -> Array:
        """The mean of the `width` rows from `rows` on, less that of the `width` rows before."""
        total: Array = sums[rows + width] - 2 * sums[rows] + sums[rows - width]
        return total / width

    merits, variances = [], (rest**2).mean(axis=0) + 1e-12
    for index, row in enumerate(limits[1:-1]):
        width = min(*sizes[index : index + 2], length // 6) // 3
        jump = means[index + 1] - means[index]
        usual = (steps(np.arange(width, length - width, width // 2 + 1), width) ** 2).mean(axis=0)
        # Where the local variance is high, means differ more by chance.
        power = (rest[row - 2 * width : row + 2 * width] ** 2).mean(axis=0)
        usual *= np.maximum(power / variances, 1)
        surprise = ((jump + steps(row, width)) ** 2 / (usual + 1e-12)) @ present**2
        at_once = 1 + steps(row, 4) @ jump / max(jump @ jump, 1e-12)
        needed = chdtri(channels, settings.level / length)
        merits.append(surprise / needed * (1 if at_once >= settings.abrupt_share else 1e-3))
    return np.array(merits)
