"""Abrupt jumps in level, as where runs were joined end to end.

Binary segmentation proposes rows. Slow dependence gives such rows too, so each must also be a step:
most of the change comes at once, and it stands out among the changes elsewhere.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, from_eigenpairs
from slgm_cvx.core.messages import listed
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import DamageSettings
from slgm_cvx.recording.statistics import quantiles, robust_deviation
from slgm_cvx.recording.steps import StepLog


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
    edges = _proposed(split, complete, settings)
    if not edges[2:]:
        return []
    white, present = _whitened(series, edges), np.mean(~np.isnan(series), axis=0)
    while edges[2:]:
        for index in range(1, len(edges) - 1):
            edges[index] = split(edges[index - 1], edges[index + 1])[1]
        merits = _merits(white, present, edges, settings)
        # Where one jump is beyond doubt, others are to be expected.
        if merits.max() >= 1 and merits.min() >= settings.further_jumps:
            break
        # Those that are far off go at once, and the others one by one.
        kept = merits > max(merits.min(), 0.3)
        edges = [0, *np.array(edges[1:-1])[kept].tolist(), len(series)]
    return _pinpointed(complete, edges, settings.least_run // 2)


def _proposed(
    split: Callable[[int, int], tuple[float, int]], series: Array, settings: DamageSettings
) -> list[int]:
    """The ends of the stretches, split while a split gains more than white noise would."""
    edges, floor = [0, len(series)], chdtri(series.shape[1], 0.01) * series.var()
    while len(edges) - 2 < settings.most_jumps:
        gain, row = max(split(*span) for span in pairwise(edges))
        if gain <= floor:
            break
        edges = sorted([*edges, row])
    return edges


def _split(series: Array, first: int, last: int, least: int) -> tuple[float, int]:
    """The most squares that two means in place of one can explain, and where the second starts."""
    length, counts = last - first, np.arange(least, last - first - least + 1)
    if not len(counts):
        return 0, first
    sums = np.cumsum(series[first:last] - series[first:last].mean(axis=0), axis=0)[counts - 1]
    gains = np.vecdot(sums, sums) * length / (counts * (length - counts))
    return float(gains.max()), first + int(counts[gains.argmax()])


def _without_levels(series: Array, edges: list[int]) -> tuple[Array, Array]:
    """Each stretch's means, and the series less those, with 0 where a value is missing."""
    parts = np.split(series, edges[1:-1])
    means = np.array([np.nansum(y, axis=0) / (~np.isnan(y)).sum(axis=0).clip(min=1) for y in parts])
    return means, np.nan_to_num(series - np.repeat(means, np.diff(edges), axis=0))


def _whitened(series: Array, edges: list[int]) -> Array:
    """The series with its channels decorrelated. A missing value is at its stretch's level."""
    means, rest = _without_levels(series, edges)
    levels, axes = np.linalg.eigh(rest.T @ rest / len(rest))
    whitener = from_eigenpairs(1 / np.sqrt(levels + 0.1 * levels.mean() + 1e-12), axes)
    white: Array = (rest + np.repeat(means, np.diff(edges), axis=0)) @ whitener
    return white


def _pinpointed(series: Array, edges: list[int], reach: int) -> list[int]:
    """Each inner edge at the nearby row that least surprises a first-order autoregression."""
    if not edges[2:]:
        return []
    means, rest = _without_levels(series, edges)
    slopes = np.linalg.lstsq(rest[:-1], rest[1:], rcond=1e-3)[0]
    precision = np.linalg.pinv(np.cov((rest[1:] - rest[:-1] @ slopes).T), rcond=1e-4)

    def surprise(index: int, row: int) -> float:
        rows = np.arange(edges[index] - reach - 1, edges[index] + reach + 1)
        near = series[rows] - np.where(rows[:, None] < row, means[index - 1], means[index])
        errors = near[1:] - near[:-1] @ slopes
        return float(np.vdot(errors @ precision, errors))

    return [
        min(range(edge - reach + 1, edge + reach), key=partial(surprise, index))
        for index, edge in enumerate(edges[1:-1], start=1)
    ]


def _merits(series: Array, present: Array, edges: list[int], settings: DamageSettings) -> Array:
    """For each inner edge, its surprise over what is needed, or next to none unless abrupt.

    `present` is the share of each channel's values that were measured.
    """
    (length, channels), sizes = series.shape, np.diff(edges)
    means, rest = _without_levels(series, edges)
    sums = np.cumsum(np.pad(rest, ((1, 0), (0, 0))), axis=0)

    def steps(rows: Array | int, width: int) -> Array:
        """The mean of so many rows from these on, less that of those before."""
        total: Array = sums[rows + width] - 2 * sums[rows] + sums[rows - width]
        return total / width

    merits = []
    for index, row in enumerate(edges[1:-1]):
        width = min(*sizes[index : index + 2], length // 6) // 3
        jump = means[index + 1] - means[index]
        usual = (steps(np.arange(width, length - width, width // 2 + 1), width) ** 2).mean(axis=0)
        # In a wild spell, means differ more by chance.
        power = (rest[row - 2 * width : row + 2 * width] ** 2).mean(axis=0)
        usual *= np.maximum(power / ((rest**2).mean(axis=0) + 1e-12), 1)
        surprise = ((jump + steps(row, width)) ** 2 / (usual + 1e-12)) @ present**2
        at_once = 1 + steps(row, 4) @ jump / max(jump @ jump, 1e-12)
        needed = settings.jump_margin * chdtri(channels, settings.level / length)
        merits.append(surprise / needed * (1 if at_once >= settings.abrupt_share else 1e-3))
    return np.array(merits)
