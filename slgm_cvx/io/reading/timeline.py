"""Rows in order of time, with no gap closed up."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.io.reading.context import Log, Table, counted
from slgm_cvx.io.reading.dates import DAY
from slgm_cvx.io.reading.stamps import Stamps, repeated_share

# Gaps up to the first of these lengths that does not double the rows are filled with missing rows.
_FILLED_GAPS = (100, 3, 0)
_LONGEST_HOLIDAY = 4
_AS_THEY_STAND = "--keep-rows takes the rows as they stand"


def arranged(values: Array, stamps: Stamps, table: Table, log: Log) -> list[Array]:
    """The trials in `values`, each with one row for each time step."""
    return _Timeline(values, stamps, table, log).trials()


class _Timeline:
    """Its methods pass on `rows`, which are positions in the table."""

    def __init__(self, values: Array, stamps: Stamps, table: Table, log: Log) -> None:
        self._values, self._stamps, self._table, self._log = values, stamps, table, log
        self._times, self._column = stamps.values, f"column {stamps.column!r}"

    def trials(self) -> list[Array]:
        rows = np.arange(len(self._times))
        unknown = ~np.isfinite(self._times)
        steps = np.diff(self._times[~unknown])
        if (steps < 0).sum() > 9 * (steps > 0).sum():
            self._log.notes.append(f"by {self._column} the newest row is first: they are reversed")
            rows = rows[::-1]
        if unknown.any():
            self._log.warnings.append(
                f"{self._column} has no valid time on {counted(unknown.sum(), self._table.unit)}, "
                f"first on {self._table.place(int(unknown.argmax()))}, so gaps are not looked for"
            )
            return [self._values[rows]]
        back = np.flatnonzero(np.diff(self._times[rows]) < 0) + 1
        if repeated_share(self._stamps) > 0.1:
            return self._repeating(rows, back)
        if len(back) and self._stamps.counter:
            self._warn("goes out of order", rows[back], "the rows are taken as they stand")
            return [self._values[rows]]
        return self._spaced([self._without_copies(self._sorted(rows, back))])

    def _warn(self, finding: str, rows: Array, outcome: str) -> None:
        self._log.warnings.append(
            f"{self._column} {finding} {counted(len(rows), 'time')}, first on "
            f"{self._table.place(rows[0])}: {outcome}"
        )

    def _repeating(self, rows: Array, back: Array) -> list[Array]:
        """Stamps that are too coarse, or that start again for each trial."""
        if not len(back):
            again = rows[1:][np.diff(self._times[rows]) == 0]
            outcome = "the rows are taken as they stand, which is wrong if they mix several series"
            self._warn("repeats a stamp (a duplicate)", again, outcome)
            return [self._values[rows]]
        place = self._table.place(rows[back[0]])
        if len(rows) < 10 * (len(back) + 1):
            raise ValueError(
                f"the times in {self._column} repeat, and go out of order on {place}: give each "
                f"series its own column or file; {_AS_THEY_STAND}"
            )
        self._log.notes.append(
            f"{self._column} starts again on {place}, so the table is read as {len(back) + 1} "
            f"trials; {_AS_THEY_STAND}"
        )
        return self._spaced([self._without_copies(part) for part in np.split(rows, back)])

    def _sorted(self, rows: Array, back: Array) -> Array:
        if not len(back):
            return rows
        times = self._times[rows]
        retreat = times[back - 1] - times[back]
        # When summer time ends, an hour is told twice, but the rows are in order.
        seldom = len(back) <= 1 + len(rows) / 1e3
        by_an_hour = self._stamps.dated and ((retreat >= 1800) & (retreat < 3600)).all()
        if seldom and by_an_hour and repeated_share(self._stamps):
            self._warn("goes back", rows[back], "this is taken for the end of summer time")
            return rows
        self._warn("goes out of order", rows[back], f"the rows are sorted; {_AS_THEY_STAND}")
        return rows[np.argsort(times, kind="stable")]

    def _without_copies(self, rows: Array) -> Array:
        again = np.flatnonzero(np.diff(self._times[rows]) == 0) + 1
        first, second = self._values[rows[again - 1]], self._values[rows[again]]
        same = ((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1)
        if same.any():
            self._warn("has a duplicate row", rows[again[same]], "copies are left out")
        if not same.all():
            outcome = "the rows differ, so each is kept as a step"
            self._warn("has a duplicate stamp", rows[again[~same]], outcome)
        return np.delete(rows, again[same])

    def _spaced(self, runs: list[Array]) -> list[Array]:
        rows = np.concatenate(runs)
        restarts = np.zeros(len(rows) - 1, bool)
        restarts[np.cumsum([len(run) for run in runs[:-1]], dtype=int) - 1] = True
        lost = self._lost_steps(rows, restarts)
        longest = next(size for size in _FILLED_GAPS if lost[lost <= size].sum() <= len(rows))
        filled, broken = (lost > 0) & (lost <= longest), lost > longest
        if filled.any():
            outcome = f"{counted(lost[filled].sum(), 'absent step')} filled with missing values"
            self._warn("has a gap", rows[1:][filled], f"{outcome}; {_AS_THEY_STAND}")
        if broken.any():
            outcome = f"the stretches between are separate trials; {_AS_THEY_STAND}"
            self._warn("has a long gap", rows[1:][broken], outcome)
        positions = np.r_[0, np.cumsum(1 + lost * filled)]
        series = np.full((positions[-1] + 1, self._values.shape[1]), np.nan)
        series[positions] = self._values[rows]
        return np.split(series, positions[1:][broken | restarts])

    def _lost_steps(self, rows: Array, restarts: Array) -> Array:
        """How many steps are absent before each row but the first."""
        steps = np.where(restarts, 0, np.diff(self._times[rows]))
        forward = steps[steps > 0]
        if len(forward) < 2:
            return np.zeros(len(steps), int)
        # Months, rounded times and summer time all stay within this tolerance of one step.
        short = np.quantile(forward, 0.25, method="lower")
        usual = np.median(forward[(forward > 0.55 * short) & (forward < 1.6 * short)])
        usual = forward[np.abs(forward / usual - 1) < 0.35].mean()
        ratios = np.minimum(np.maximum(steps / usual, 0), 1e12)
        counts = np.round(ratios).astype(int)
        uneven = (steps > 0) & ((np.abs(ratios - counts) > 0.35) | (counts == 0))
        if uneven.mean() > 0.05:
            outcome = "the rows are taken as evenly spaced, so consider resampling them"
            self._warn("is unevenly spaced", rows[1:][uneven], outcome)
            return np.where(steps > 20 * np.median(forward), counts - 1, 0)
        if abs(usual / (DAY if self._stamps.dated else 1) - 1) < 0.01 and not self._stamps.counter:
            counts = self._working_days(counts, rows)
        skipped: Array = np.maximum(counts - 1, 0)
        return skipped

    def _working_days(self, counts: Array, rows: Array) -> Array:
        """Steps in days as steps in working days, if one or two weekdays never have a row."""
        days = np.round(
            (self._times[rows] - self._times[rows[0]]) / (DAY if self._stamps.dated else 1)
        ).astype(int)
        weekdays = np.bincount(days % 7, minlength=7) > 0
        if weekdays.sum() not in (5, 6) or np.ptp(days) < 14:
            return counts
        working = days // 7 * weekdays.sum() + np.cumsum(weekdays)[days % 7]
        counts = np.where(counts > 0, np.diff(working), 0)
        holidays = (counts > 1) & (counts <= 1 + _LONGEST_HOLIDAY)
        note = f"{self._column} has business days, which are taken as consecutive steps"
        if holidays.any():
            first = self._table.place(rows[1:][holidays][0])
            note += f", with {counted(holidays.sum(), 'short gap')} for holidays, first on {first}"
        self._log.notes.append(note)
        return np.where(holidays, 1, counts)
