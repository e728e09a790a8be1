"""Cells that hold a number although nothing was measured. They all become missing values.

Some are codes such as −200. Others were filled in by a logger or a program, with zeros, repeats or
straight lines. Outliers ("wild" cells and ends), which `outliers.py` finds, are masked here too.

Each test sees the recording without the cells that the earlier tests have found.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted, listed
from slgm_cvx.reading.numbers import LEAST_FILL_VALUE
from slgm_cvx.recording.outliers import wild_cells, wild_ends
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import DamageSettings, StepLog
from slgm_cvx.recording.statistics import quantiles, runs, stacked
from slgm_cvx.recording.subjects import Subjects

_FINDINGS = {
    "outages": "all channels are 0 or repeat the row before in {rows}, as in an outage",
    "held": "the last value is held in {channels} ({rows})",
    "interpolated": "values are interpolated in {channels} ({rows})",
    "ends": "the values run far out at an end, in {rows}",
    "outliers": "values lie far from the rows around them: {cells}",
}
_MOST_PLACES = 6
_LEAST_OWN_ROWS = 20
# A channel with fewer distinct values than this is discrete, such as a rating scale.
_LEAST_DISTINCT = 13
_MOST_CODES = 3
_LEAST_REPEATS = 3
# A pattern in a channel is believed only if it has been seen this often.
_LEAST_INSTANCES = 20
# Exact ties must be this many times as common as near ties, which rounding makes equally often.
_TIE_RATIO = 10
# Differences under this share of a trial's largest value are ties: single precision loses them.
_RESOLUTION = 4 * float(np.finfo(np.float32).eps)


def without_codes(recording: Recording, known: Array, log: StepLog) -> tuple[Recording, Array]:
    """The recording without its missing-value codes, in the covariates too, and those codes.

    They come as a column for each channel and covariate, filled up with NaN. The `known` ones are
    masked too.
    """
    table = recording.table
    values = np.concatenate(table.trials)
    found = zip_longest(*map(missing_codes, values.T), fillvalue=np.nan)
    codes = np.vstack([known, *found])
    cells = coded_cells(recording, codes)
    if not (log.allows("codes") and cells.any()):
        return recording, known
    total, channels = int(cells.sum()), np.any(cells, axis=0)
    texts = listed(dict.fromkeys(f"{code:.7g}" for code in np.unique(values[cells])), quote=False)
    log.add(
        "codes",
        table.labels(channels),
        f"{texts} in {table.listed(channels)} ({_rows_text(table, cells)}) lies far from "
        f"the other values, and is taken as a code for missing ({counted(total, 'value')})",
    )
    return without_cells(recording, cells), codes


def coded_cells(recording: Recording, codes: Array) -> Array:
    """Where a channel or a covariate has one of its `codes`."""
    values = np.concatenate(recording.table.trials)
    cells: Array = np.any([np.zeros(values.shape, bool), *(values == row for row in codes)], axis=0)
    return cells


def without_cells(recording: Recording, cells: Array) -> Recording:
    """With these cells of the channels and the covariates missing."""
    count, outside = len(recording.channels), recording.covariates
    outside = outside and outside.masked(cells[:, count:])
    return replace(recording.masked(cells[:, :count]), covariates=outside)


def without_filled(recording: Recording, settings: DamageSettings, log: StepLog) -> Recording:
    """The recording without outages, and without held and interpolated values."""
    tests: dict[str, Callable[[Recording], Array]] = {
        "outages": lambda one: outage_cells(one.trials, settings),
        "held": lambda one: held_cells(one.trials, settings),
        "interpolated": lambda one: interpolated_cells(one.trials),
    }
    for name, test in tests.items():
        recording = _masked(recording, name, test, settings, log)
    return recording


def without_wild_ends(
    recording: Recording, scaling: Scaling, settings: DamageSettings, log: StepLog
) -> Recording:
    return _masked(
        recording, "ends", lambda one: wild_ends(_comparable(one, scaling)), settings, log
    )


def without_wild_cells(
    recording: Recording, scaling: Scaling, settings: DamageSettings, log: StepLog
) -> Recording:
    # Normal scores bound any outlier, and log-ratios spread one over its row.
    if scaling.scored.all() or scaling.shares:
        return recording

    def test(one: Recording) -> Array:
        return wild_cells(_comparable(one, scaling), settings) & ~scaling.scored

    return _masked(recording, "outliers", test, settings, log)


def _comparable(recording: Recording, scaling: Scaling) -> list[Array]:
    """The trials after any logarithms, robustly standardised by subject if rows are enough."""
    levels = scaling.levels(recording)
    subjects = Subjects.of(recording.subjects, len(levels))
    if len(subjects.members) == 1 or recording.length < _LEAST_OWN_ROWS * len(subjects.members):
        return levels
    medians = [quantiles(series, [0.5]) for series in subjects.joined(levels)]
    gains = subjects.robust_gains(levels)
    return [(y - medians[n]) / gains[n] for y, n in zip(levels, subjects.owners, strict=True)]


def _masked(
    recording: Recording,
    name: str,
    test: Callable[[Recording], Array],
    settings: DamageSettings,
    log: StepLog,
) -> Recording:
    """The recording without the cells that `test` finds, which go into the log."""
    if not log.allows(name) or recording.length < settings.least_rows:
        return recording
    if not (cells := test(recording)).any():
        return recording
    channels, places = np.any(cells, axis=0), np.argwhere(cells)[:_MOST_PLACES].tolist()
    named = [f"{recording.channels[p]!r} in {recording.span(row, row + 1)}" for row, p in places]
    finding = _FINDINGS[name].format(
        channels=recording.listed(channels),
        rows=_rows_text(recording, cells),
        cells=", ".join(named) + " and more" * bool(cells.sum() > len(named)),
    )
    count = int(cells.sum())
    taken = f"{counted(count, 'value')} {'is' if count == 1 else 'are'} taken as missing"
    log.add(name, recording.labels(channels), f"{finding}, so {taken}")
    return recording.masked(cells)


def _rows_text(recording: Recording, cells: Array) -> str:
    spans = [recording.span(first, last) for first, last in runs(np.any(cells, axis=1)).tolist()]
    return listed(spans, quote=False, most=_MOST_PLACES if len(spans) <= _MOST_PLACES else 2)


@np.errstate(over="ignore", invalid="ignore")
def missing_codes(column: Array) -> list[float]:
    """Values at either end of the range, beyond a wide gap, that recur or are codes like −999."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(values) < _LEAST_DISTINCT:
        return _codes_among_levels(values)
    low, high = np.quantile(values, [0.16, 0.84])
    spread, found = (high - low) / 2, set[float]()
    for sign in (1, -1):
        ranked, repeats = sign * values[::sign], counts[::sign]
        for rank in range(_MOST_CODES):
            value = float(sign * ranked[rank])
            conventional = _is_nines(value) or abs(value) >= LEAST_FILL_VALUE
            # In a channel that is mostly 0, that value means "no event" and is not a code.
            is_rest = value == 0 and 2 * repeats[rank] > counts.sum()
            if is_rest or repeats[rank] < (1 if conventional else _LEAST_REPEATS):
                break
            # A negative number in a positive channel is suspect even when it is near.
            is_lone_negative = sign == 1 and value < 0 <= values[rank + 1] and value % 1 == 0
            if ranked[rank + 1] - ranked[rank] > (0.3 if is_lone_negative else 3) * spread:
                found.update(values[::sign][: rank + 1].tolist())
    return sorted(found)


def _codes_among_levels(values: Array) -> list[float]:
    """Codes such as −9 and 99 that lie far outside a rating scale, with any −8, −7, 98 and 97."""
    nines = [value for value in values if _is_nines(value)]
    series = [np.isin(values, nine - np.sign(nine) * np.arange(3)) for nine in nines]
    if not series or len(scale := values[~np.any(series, axis=0)]) < 2:
        return []
    outside = np.maximum(scale[0] - values, values - scale[-1]) > np.ptp(scale)
    return sorted(code for one in series if outside[one].all() for code in values[one].tolist())


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"-9|-?9{2,}(\.9+)?", f"{value:.7g}"))


def outage_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """The rows in which all channels are 0, or repeat the row before, for longer than by chance."""
    values, earlier = stacked(trials)
    present = ~np.isnan(values)
    zeros = _shared_runs(values == 0, present, settings)
    repeats = _shared_runs((values == earlier) & ~zeros[:, None], present, settings)
    cells: Array = present & (zeros | repeats)[:, None]
    return cells


def _shared_runs(alike: Array, present: Array, settings: DamageSettings) -> Array:
    rows: Array = (alike | ~present).all(axis=1) & (alike.sum(axis=1) > 1)
    # If so many rows qualify, the recording was upsampled, or is one of rare events.
    if rows.mean() >= settings.most_damaged:
        return np.zeros_like(rows)
    counts = present[~rows].sum(axis=0)
    log_chances = np.log((alike[~rows].sum(axis=0) + 1) / (counts + 1))
    # Counts or ratings often are 0 or repeat together. Only channels that seldom do are evidence.
    surprises = alike @ np.where(log_chances < np.log(settings.chance_repeats), -log_chances, 0)
    for first, last in runs(rows):
        rows[first:last] = surprises[first:last].sum() > np.log(len(rows) / settings.level)
    return rows


def held_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """The cells that repeat their channel's last value, where rounding cannot explain that."""
    values, earlier = stacked(trials)
    columns = zip(values.T, earlier.T, _resolutions(trials).T, strict=True)
    return np.column_stack([_held(*column, settings) for column in columns])


def _resolutions(trials: list[Array]) -> Array:
    """For each cell, the difference under which two values of its trial count as equal."""
    sizes = [np.fmax.reduce(np.abs(trial), initial=0) for trial in trials]
    return np.repeat(_RESOLUTION * np.array(sizes), [len(trial) for trial in trials], axis=0)


def _held(values: Array, earlier: Array, resolution: Array, settings: DamageSettings) -> Array:
    moves = np.abs(values - earlier)
    repeats: Array = moves <= resolution
    changes = np.flatnonzero(~repeats & ~np.isnan(moves))
    if not repeats.any() or len(changes) < _LEAST_INSTANCES:
        return np.zeros_like(repeats)
    # A channel that changes only at every kth row is held, however few levels it has.
    trials = np.cumsum(np.isnan(moves))[changes]
    waits = np.diff(changes)[np.diff(trials) == 0]
    if len(waits) >= _LEAST_INSTANCES and np.gcd.reduce(waits) > 1:
        return repeats
    # A channel may rest at an end of its range, as sunlight does at night, or at its usual value.
    levels, visits = np.unique(values[changes], return_counts=True)
    resting = np.r_[levels[[0, -1]], levels[visits > max(len(changes) / _LEAST_INSTANCES, 3)]]
    repeats &= ~np.isin(values, resting)
    # With fixed significant digits, the rounding step varies, so count moves to the next value too.
    ranks = np.searchsorted(levels, values[changes])
    to_next = (np.abs(ranks - np.searchsorted(levels, earlier[changes])) == 1) & (visits[ranks] > 3)
    least_moves = np.mean(to_next | (moves[changes] < 1.5 * moves[changes].min()))
    long = np.zeros_like(repeats)
    for first, last in runs(repeats):
        long[first:last] = last - first >= settings.least_stuck
    rare = settings.chance_repeats / _TIE_RATIO
    if least_moves < rare and np.mean(repeats & ~long) < rare:
        return long
    share = repeats.sum() / (repeats.sum() + len(changes))
    return repeats & bool(share > _TIE_RATIO * least_moves)


def interpolated_cells(trials: list[Array]) -> Array:
    """The cells that lie on the straight line between their neighbours, up to rounding."""
    values, earlier = stacked(trials)
    slopes = values - earlier
    bends = np.abs(np.diff(slopes, axis=0, append=np.nan))
    units = _resolutions(trials) + 1e-300
    return np.column_stack(list(map(_straight, values.T, (slopes / units).T, (bends / units).T)))


def _straight(values: Array, slopes: Array, bends: Array) -> Array:
    """Where the second differences (`bends`) lie below the widest gap in their distribution."""
    ranked = np.sort(bends[~np.isnan(bends)])
    if (ranked > 3).sum() <= _LEAST_INSTANCES:
        return np.zeros(len(bends), bool)
    limits = 2.0 ** np.arange(np.log2(ranked[-_LEAST_INSTANCES] / 3))
    within = np.searchsorted(ranked, limits)
    # Counts and other values on a lattice have a gap too, but as many bends just above it as below.
    ratios = within / (np.searchsorted(ranked, 3 * np.maximum(limits, ranked[within])) - within)
    if not (ratios > _TIE_RATIO).any():
        return np.zeros(len(bends), bool)
    limit = limits[ratios.argmax()]
    straight: Array = bends < limit
    if straight.mean() < 1 / 4:  # then single cells, and those at common values, are coincidences
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        straight &= (np.convolve(straight, np.ones(3), "same") > 1) & (counts[places] <= 10)
    if straight.sum() < _LEAST_INSTANCES / 2:
        return np.zeros_like(straight)
    # Faint noise between large events has such a gap too, but no slope.
    slopes_out = np.median(np.abs(slopes[straight])) > 4 * limit
    # A smooth signal curves for many rows on end, an interpolated one only at its measured rows.
    at_knots = straight.mean() < 1 / 2 or np.median(np.diff(runs(bends >= limit))) <= 2
    return straight & bool(slopes_out and at_knots)
