"""Rows in order of time, with no gap closed up."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.reading.context import Log, Table
from slgm_cvx.reading.dates import DAY
from slgm_cvx.reading.numbers import LEAST_FILL_VALUE
from slgm_cvx.reading.stamps import Stamps, repeated_share

# Gaps up to the first of these lengths that does not double the rows are filled with missing rows.
_FILLED_GAPS = (100, 3, 0)
_LONGEST_HOLIDAY = 4
_SHORTEST_NIGHT = 5 * 3600
_AS_THEY_STAND = "`keep_rows=True` takes the rows as they stand"


@dataclass(frozen=True, eq=False)
class Stretch:
    """A trial, the table's row at which it starts, and whether a night comes before it."""

    values: Array
    first_row: int
    after_night: bool = False


def arranged(
    values: Array, stamps: Stamps | None, starts: Array, table: Table, log: Log
) -> list[Stretch]:
    """The trials in `values`, each with one row for each time step.

    A trial starts at each row in `starts`, and wherever the stamps show a break.
    """
    if stamps is None or len(values) < 2:
        return list(map(Stretch, np.split(values, starts[1:]), starts.tolist()))
    timeline = _Timeline(values, stamps, table, log)
    return timeline.stacked_trials(starts) if len(starts) > 1 else timeline.trials()


class _Timeline:
    """Its methods pass on `rows`, which are positions in the table."""

    def __init__(self, values: Array, stamps: Stamps, table: Table, log: Log) -> None:
        self._values, self._stamps, self._table, self._log = values, stamps, table, log
        self._column = f"column {stamps.column!r}"
        # Differences of fill values could overflow.
        self._times = np.where(np.abs(stamps.values) < LEAST_FILL_VALUE, stamps.values, np.nan)

    def trials(self) -> list[Stretch]:
        (rows,) = self._oldest_first([np.arange(len(self._times))])
        if self._lacks_times() or self._jitters(rows):
            return self._as_they_stand([rows])
        back = np.flatnonzero(np.diff(self._times[rows]) < 0) + 1
        if repeated_share(self._stamps) > 0.1:
            return self._repeating(rows, back)
        if len(back) and self._stamps.counter:
            self._warn("goes out of order", rows[back], "the rows are taken as they stand")
            return self._as_they_stand([rows])
        return self._spaced([self._without_copies(self._sorted(rows, back))])

    def stacked_trials(self, starts: Array) -> list[Stretch]:
        runs = self._oldest_first(np.split(np.arange(len(self._times)), starts[1:]))
        steps = np.concatenate([np.diff(self._times[run]) for run in runs])
        if self._lacks_times() or not len(steps) or np.mean(steps == 0) > 0.1:
            return self._as_they_stand(runs)
        ordered = []
        for run in runs:
            back = np.flatnonzero(np.diff(self._times[run]) < 0) + 1
            restarts = self._stamps.counter or len(np.unique(self._times[run])) < 0.9 * len(run)
            ordered += np.split(run, back) if restarts else [self._sorted(run, back)]
        return self._spaced([self._without_copies(run) for run in ordered])

    def _as_they_stand(self, runs: list[Array]) -> list[Stretch]:
        return [Stretch(self._values[run], int(run[0])) for run in runs]

    def _oldest_first(self, runs: list[Array]) -> list[Array]:
        known = [times[np.isfinite(times)] for times in map(self._times.take, runs)]
        steps = np.concatenate([np.diff(times) for times in known])
        if (steps < 0).sum() <= 9 * (steps > 0).sum():
            return runs
        self._log.notes.append(f"by {self._column} the newest row is first: they are reversed")
        return [run[::-1] for run in runs]

    def _lacks_times(self) -> bool:
        if (unknown := ~np.isfinite(self._times)).any():
            self._log.warnings.append(
                f"{self._column} has no valid time on {counted(unknown.sum(), self._table.unit)}, "
                f"first on {self._table.place(int(unknown.argmax()))}, so gaps are not looked for"
            )
        return bool(unknown.any())

    def _jitters(self, rows: Array) -> bool:
        """Whether a fast clock is often off by part of a step, but never far from a steady rate."""
        times = self._times[rows]
        line, step = np.linspace(times[0], times[-1], len(times), retstep=True)
        if not (self._stamps.dated and 0 < step < 60) or np.abs(times - line).max() > 12 * step:
            return False
        ratios = np.diff(np.sort(times)) / step
        if jitters := bool(np.mean(np.abs(ratios - np.maximum(ratios.round(), 1)) > 0.35) > 0.05):
            self._log.notes.append(
                f"{self._column} jitters, so the rows are taken as evenly spaced"
            )
        return jitters

    def _warn(self, finding: str, rows: Array, outcome: str) -> None:
        self._log.warnings.append(
            f"{self._column} {finding} {counted(len(rows), 'time')}, first on "
            f"{self._table.place(rows[0])}: {outcome}"
        )

    def _repeating(self, rows: Array, back: Array) -> list[Stretch]:
        """The trials when stamps repeat, because they are coarse or start again for each trial."""
        if not len(back):
            again = rows[1:][np.diff(self._times[rows]) == 0]
            outcome = "the rows are taken as they stand, which is wrong if they mix several series"
            self._warn("repeats a stamp (a duplicate)", again, outcome)
            return self._as_they_stand([rows])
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

    def _spaced(self, runs: list[Array]) -> list[Stretch]:
        rows = np.concatenate(runs)
        restarts = np.zeros(len(rows) - 1, bool)
        restarts[np.cumsum([len(run) for run in runs[:-1]], dtype=int) - 1] = True
        nights = self._nights(rows, restarts)
        restarts |= nights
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
        firsts = np.flatnonzero(np.r_[True, broken | restarts])
        parts, after_night = np.split(series, positions[firsts[1:]]), np.r_[False, nights][firsts]
        return list(map(Stretch, parts, rows[firsts].tolist(), after_night.tolist()))

    def _nights(self, rows: Array, restarts: Array) -> Array:
        """Where a pause of hours comes before a row, if that happens on most days."""
        steps = np.where(restarts, np.nan, np.diff(self._times[rows]))
        if not (self._stamps.dated and (steps > 0).any()):
            return np.zeros(len(steps), bool)
        usual = np.median(steps[steps > 0])
        pauses: Array = (steps > max(_SHORTEST_NIGHT, 2.5 * usual)) & (usual < _SHORTEST_NIGHT)
        days = (np.diff(self._times[rows] // DAY) != 0)[~restarts].sum()
        if pauses.sum() < max(3, days / 2):
            return np.zeros(len(steps), bool)
        self._log.notes.append(
            f"{self._column} pauses for {pauses.sum()} nights, and no lag crosses them; "
            f"{_AS_THEY_STAND}"
        )
        return pauses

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
