"""Cells that hold a number although nothing was measured. They all become missing values.

Each test sees the recording without the cells that the earlier tests have found.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted, listed
from slgm_cvx.recording.codes import missing_codes
from slgm_cvx.recording.filled import held_cells, interpolated_cells, outage_cells
from slgm_cvx.recording.outliers import wild_cells, wild_ends
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import DamageSettings
from slgm_cvx.recording.statistics import quantiles, runs
from slgm_cvx.recording.steps import StepLog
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
    # Normal scores make any cell tame, and log-ratios spread one over its row.
    if scaling.scored.all() or scaling.shares:
        return recording

    def test(one: Recording) -> Array:
        return wild_cells(_comparable(one, scaling), settings) & ~scaling.scored

    return _masked(recording, "outliers", test, settings, log)


def _comparable(recording: Recording, scaling: Scaling) -> list[Array]:
    """The levels, with each subject that has enough rows centred and on its own robust scale."""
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
