"""Sorts rows by time, fills short gaps with missing rows, and splits trials at long gaps."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Message, Remedy, counted
from slgm_cvx.reading.context import Log, Table
from slgm_cvx.reading.dates import DAY
from slgm_cvx.reading.numbers import LEAST_FILL_VALUE
from slgm_cvx.reading.stamps import Stamps, repeated_share

# The longest gap to fill, in steps: the first of these for which filling at most doubles the rows.
_FILLED_GAPS = (100, 3, 0)
_LONGEST_HOLIDAY = 4
_SHORTEST_NIGHT = 5 * 3600
_AS_THEY_STAND = Message("; ", Remedy("keep_rows", True), " takes the rows as they stand")


def arranged(
    channels: list[Array], stamps: Stamps | None, starts: Array, table: Table, log: Log
) -> tuple[list[Array], bool]:
    """Each trial's row positions (−1 for an absent step), and whether nights split any trials.

    A trial starts at each row in `starts`, after a long gap or a night, and where stamps restart.
    """
    runs = np.split(np.arange(len(table.cells)), starts[1:])
    if stamps is None or len(runs) == len(table.cells):
        return runs, False
    return _Timeline(channels, stamps, table, log).trials(runs)


class _Timeline:
    """Arranges rows by their stamps. `rows` are positions in the table, `runs` lists of `rows`."""

    def __init__(self, channels: list[Array], stamps: Stamps, table: Table, log: Log) -> None:
        self._channels, self._stamps, self._table, self._log = channels, stamps, table, log
        self._column, self._day = f"column {stamps.column!r}", DAY if stamps.dated else 1
        # Differences of fill values could overflow.
        self._times = np.where(np.abs(stamps.values) < LEAST_FILL_VALUE, stamps.values, np.nan)

    def trials(self, runs: list[Array]) -> tuple[list[Array], bool]:
        runs, alone = self._oldest_first(runs), len(runs) == 1
        again = np.concatenate([run[1:][np.diff(self._times[run]) == 0] for run in runs])
        if len(unknown := np.flatnonzero(np.isnan(self._times))):
            self._log.warn(
                f"{self._column} has no valid time on {counted(len(unknown), self._table.unit)}, "
                f"first on {self._table.place(unknown[0])}, so gaps are not looked for"
            )
        elif alone and self._jitters(runs[0]):
            self._log.note(f"{self._column} jitters: the rows are taken as evenly spaced")
        elif len(again) < 0.1 * (len(self._times) - len(runs)):
            parts = [part for run in runs for part in self._in_order(run, alone)]
            return self._spaced([self._without_copies(part) for part in parts])
        elif alone:
            outcome = "the rows are taken as they stand, which is wrong if they mix several series"
            self._warn("repeats a stamp (a duplicate)", again, outcome)
        return runs, False

    def _oldest_first(self, runs: list[Array]) -> list[Array]:
        known = [times[np.isfinite(times)] for times in map(self._times.take, runs)]
        steps = np.concatenate([np.diff(times) for times in known])
        if (steps < 0).sum() <= 9 * (steps > 0).sum():
            return runs
        self._log.note(f"by {self._column} the newest row is first: they are reversed")
        return [run[::-1] for run in runs]

    def _jitters(self, rows: Array) -> bool:
        """Whether stamps under a minute apart are often irregular, but stay near a steady rate."""
        times = self._times[rows]
        line, step = np.linspace(times[0], times[-1], len(times), retstep=True)
        if not (self._stamps.dated and 0 < step < 60) or np.abs(times - line).max() > 12 * step:
            return False
        ratios = np.diff(np.sort(times)) / step
        return bool(np.mean(np.abs(ratios - np.maximum(ratios.round(), 1)) > 0.35) > 0.05)

    def _warn(self, finding: str, rows: Array, *outcome: str) -> None:
        self._log.warn(
            f"{self._column} {finding} {counted(len(rows), 'time')}, first on "
            f"{self._table.place(rows[0])}: ",
            *outcome,
        )

    def _in_order(self, rows: Array, alone: bool) -> list[Array]:
        """Split the rows where the stamps start again. Otherwise sort them, as a single run."""
        times = self._times[rows]
        if not len(back := np.flatnonzero(np.diff(times) < 0) + 1):
            return [rows]
        if self._stamps.counter or len(np.unique(times)) < 0.9 * len(rows):
            if alone and not self._stamps.restarts:
                self._tell_restarts(rows[back], len(rows))
            return np.split(rows, back)
        retreat = times[back - 1] - times[back]
        # When summer time ends, an hour of stamps repeats, but the rows are in order.
        seldom = len(back) <= 1 + len(rows) / 1e3
        by_an_hour = self._stamps.dated and ((retreat >= 1800) & (retreat < 3600)).all()
        if seldom and by_an_hour and repeated_share(self._stamps):
            self._warn("goes back", rows[back], "this is taken for the end of summer time")
            return [rows]
        self._warn("goes out of order", rows[back], "the rows are sorted", _AS_THEY_STAND)
        return [rows[np.argsort(times, kind="stable")]]

    def _tell_restarts(self, firsts: Array, length: int) -> None:
        place = self._table.place(firsts[0])
        if length < 10 * (len(firsts) + 1):
            raise DataError(
                f"the times in {self._column} repeat, or go out of order, on {place}: sort the "
                f"rows, or give each series its own column or file",
                _AS_THEY_STAND,
            )
        self._log.note(f"{self._column} starts again on {place}", _AS_THEY_STAND)

    def _without_copies(self, rows: Array) -> Array:
        again = np.flatnonzero(np.diff(self._times[rows]) == 0) + 1
        same = np.ones(len(again), bool)
        for values in self._channels if len(again) else ():
            same &= np.isclose(values[rows[again - 1]], values[rows[again]], 0, 0, equal_nan=True)
        if same.any():
            self._warn("has a duplicate row", rows[again[same]], "copies are left out")
        if not same.all():
            outcome = "the rows differ, so each is kept as a step"
            self._warn("has a duplicate stamp", rows[again[~same]], outcome)
        return np.delete(rows, again[same])

    def _spaced(self, runs: list[Array]) -> tuple[list[Array], bool]:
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
            self._warn("has a gap", rows[1:][filled], outcome, _AS_THEY_STAND)
        if broken.any():
            outcome = "the stretches between are separate trials"
            self._warn("has a long gap", rows[1:][broken], outcome, _AS_THEY_STAND)
        positions = np.r_[0, np.cumsum(1 + lost * filled)]
        steps = np.full(positions[-1] + 1, -1)
        steps[positions] = rows
        return np.split(steps, positions[1:][broken | restarts]), bool(nights.any())

    def _nights(self, rows: Array, restarts: Array) -> Array:
        """For each step, whether it is an overnight pause. None is, unless most days have one."""
        steps = np.where(restarts, np.nan, np.diff(self._times[rows]))
        if not (self._stamps.dated and (steps > 0).any()):
            return np.zeros(len(steps), bool)
        usual = np.median(steps[steps > 0])
        pauses: Array = (steps > max(_SHORTEST_NIGHT, 2.5 * usual)) & (usual < _SHORTEST_NIGHT)
        days = (np.diff(self._times[rows] // DAY) != 0)[~restarts].sum()
        if pauses.sum() < max(3, days / 2):
            return np.zeros(len(steps), bool)
        self._log.note(
            f"{self._column} pauses for {pauses.sum()} nights, and no lag crosses them",
            _AS_THEY_STAND,
        )
        return pauses

    def _lost_steps(self, rows: Array, restarts: Array) -> Array:
        """How many steps are absent before each row but the first."""
        steps = np.where(restarts, 0, np.diff(self._times[rows]))
        forward = steps[steps > 0]
        if len(forward) < 2:
            return np.zeros(len(steps), int)
        # Estimate the usual step. The 35% tolerance covers months, rounded times and summer time.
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
        if abs(usual / self._day - 1) < 0.01 and not self._stamps.counter:
            counts = self._working_days(counts, rows)
        skipped: Array = np.maximum(counts - 1, 0)
        return skipped

    def _working_days(self, counts: Array, rows: Array) -> Array:
        """Convert `counts` from days to working days, if one or two weekdays never have a row."""
        days = np.round((self._times[rows] - self._times[rows[0]]) / self._day).astype(int)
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
        self._log.note(note)
        return np.where(holidays, 1, counts)
