"""Finds the columns of times and row numbers, and turns them into a time stamp for each row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Remedy, listed
from slgm_cvx.reading.cells import has_time_word, is_time_name, is_unnamed, is_whole, words_of
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.dates import (
    DAY,
    clock_seconds,
    date_seconds,
    from_calendar,
    full_years,
    holds_times,
    is_clock,
    zone_of,
)

COUNTERS = {"index", "idx", "id", "i", "n", "no", "nr", "row", "sample", "frame", "step", "obs"}
COUNTERS |= {"rownames", "period", "scan", "tr", "volume", ""}
# For each part of a date: its range, and abbreviations that could also be a channel's name.
_CALENDAR = {
    "year": (0, 3000, ("yr", "yy", "yyyy")),
    "quarter": (1, 4, ("q", "qtr")),
    "month": (1, 12, ("mo", "mon", "mm", "mnth")),
    "week": (0, 53, ("wk",)),
    "day": (1, 31, ("dy", "dd")),
    "doy": (1, 366, ()),
    "weekday": (0, 7, ("dow",)),
    "hour": (0, 24, ("hr", "hh")),
    "minute": (0, 59, ("min", "mn", "mm")),
    "second": (0, 60, ("sec", "ss")),
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# Roughly the seconds from 1970 to the year 9999.
_LATEST = 2.5e11


@dataclass(frozen=True, eq=False)
class Stamps:
    """A stamp for each row. `values` are seconds if `dated`, and mere row numbers if `counter`.

    `restarts` means that they are expected to start again, as a count within each day does. `zone`
    is the time zone of dates, "" if it is unknown, and None if the values are not calendar dates.
    """

    column: str
    values: Array
    dated: bool = False
    counter: bool = False
    restarts: bool = False
    zone: str | None = None

    def dates(self, rows: Array) -> pd.DatetimeIndex | None:
        """The dates of these rows, or None. That of an absent step (row −1) is interpolated."""
        seconds = np.r_[self.values, np.nan][rows]
        if self.zone is None or not (known := np.abs(seconds) < _LATEST).any():
            return None
        unit = 1e-6 if (seconds[known] % DAY).any() else DAY
        seconds = np.interp(np.arange(len(rows)), np.flatnonzero(known), seconds[known])
        micro = np.round(seconds / unit).astype(int) * round(unit * 1e6)
        dates = pd.DatetimeIndex(micro.astype("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates


def find_stamps(
    table: Table, numbers: dict[str, Array], options: ReadOptions, log: Log
) -> tuple[list[str], Stamps | None]:
    """The names of the columns of times and row numbers, and the best stamps that they give.

    `numbers` has the numeric columns that may be taken for times.
    """
    cells, found = table.cells, []
    texts = [str(name) for name in cells if name not in numbers and holds_times(cells[name])]
    if options.time and options.time not in numbers and options.time not in texts:
        texts.append(options.time)
    texts.sort(key=lambda name: name != options.time)
    # If `date_format` has a day, month or year, the first of `texts` holds dates, not times of day.
    formatted = bool(re.search("%[dmYy]", options.date_format or ""))
    clocks = [name for name in texts[formatted:] if is_clock(cells[name])]
    parts: dict[str, str] = {}
    for name, column in numbers.items():
        if fitting := _calendar_parts(name, column):
            # MM is the month, and mm after it the minute.
            parts[next((part for part in fitting if part not in parts), fitting[0])] = name
    undated = not texts and "year" not in parts
    counting = {
        name: stamps
        for position, name in enumerate(cells)
        if name in numbers and name not in parts.values()
        if (stamps := _numeric_stamps(name, numbers[name], position == 0, undated, options))
    }
    if not options.keep_rows:
        dates = [name for name in texts if name not in clocks][:1]
        found = [Stamps(n, date_seconds(cells[n], options.date_format, log), True) for n in dates]
        found += [stamps for stamps in counting.values() if stamps.dated]
        values = {part: numbers[name] for part, name in parts.items()}
        if "year" in parts and (days := _calendar_days(values)) is not None:
            found.append(Stamps(parts["year"], days, dated=True))
        clock = clock_seconds(cells[clocks[0]]) if clocks else None
        found = [_with_time_of_day(stamps, clock, values) for stamps in found]
        found = [replace(one, zone=zone_of(cells[one.column])) for one in found]
        if clock is not None:
            found.append(Stamps(clocks[0], _unwrapped(clock), dated=True))
        found += sorted((s for s in counting.values() if not s.dated), key=lambda s: s.counter)
    names = [name for name in cells if name in (*texts, *parts.values(), *counting)]
    if names:
        log.note(f"taken for times or row numbers, and not fitted: {listed(names)}")
    usable = [stamps for stamps in found if np.isfinite(stamps.values).mean() > 0.5]
    if found and not usable:
        log.warn(
            f"the times in column {found[0].column!r} cannot be read, so the order of the rows is "
            "not checked: give ",
            Remedy("date_format"),
        )
    usable.sort(key=lambda stamps: (stamps.column != options.time, repeated_share(stamps) > 0.1))
    return names, usable[0] if usable else None


def repeated_share(stamps: Stamps) -> float:
    known = stamps.values[~np.isnan(stamps.values)]
    return (len(known) - len(np.unique(known))) / max(len(known), 1)


def _calendar_parts(name: str, values: Array) -> list[str]:
    """The parts of a date that the column could be."""
    word, known, found = "".join(words_of(name)), values[~np.isnan(values)], []
    for part, (low, high, abbreviations) in _CALENDAR.items():
        if word not in (part, *abbreviations) or not len(known) or (known % 1).any():
            continue
        counts = np.sort(np.unique(np.diff(known), return_counts=True)[1])
        regular = counts[-3:].sum() >= 0.95 * counts.sum()
        if low <= known.min() and known.max() <= high and (word == part or regular):
            found.append(part)
    return found


def _calendar_days(parts: dict[str, Array]) -> Array | None:
    year = full_years(parts["year"])
    ones = np.ones_like(year)
    if "week" in parts and not {"month", "doy"} & set(parts):
        return None  # week numbers are ambiguous: conventions differ, and a year has 52 or 53
    if "doy" in parts:
        seconds: Array = from_calendar(year, ones, ones) + DAY * (parts["doy"] - 1)
        return seconds
    month = parts.get("month", 3 * parts.get("quarter", ones) - 2)
    return from_calendar(year, month, parts.get("day", ones))


def _with_time_of_day(dates: Stamps, clock: Array | None, parts: dict[str, Array]) -> Stamps:
    if np.nansum(dates.values % DAY) or repeated_share(dates) < 0.1:
        return dates
    if clock is None:
        clock = sum((size * parts[p] for p, size in _SECONDS.items() if p in parts), np.zeros(1))
    return Stamps(dates.column, dates.values + clock, dated=True)


def _unwrapped(clock: Array) -> Array:
    """Times of day in seconds, with a day added each time that they pass midnight."""
    known, seconds = ~np.isnan(clock), clock.copy()
    if clock[known].max(initial=0) < DAY:
        seconds[known] = np.unwrap(clock[known], period=DAY)
    return seconds


def _numeric_stamps(
    name: str, values: Array, first: bool, undated: bool, options: ReadOptions
) -> Stamps | None:
    """Stamps if the column holds times or counts rows. `undated`: no other column has dates."""
    known, words = values[np.isfinite(values)], words_of(name)
    word, timely = "".join(words), has_time_word(name)
    whole = is_whole(values)
    if name == options.time or word in ("date", "datetime", "timestamp", "yyyymmdd"):
        return _dated_or_plain(name, values)
    if len(known) < 3 or 2 * len(known) < len(values):
        return None
    if _epoch_unit(known) and (is_time_name(name) or (undated and _ticks(known))):
        return _dated_or_plain(name, values)
    steps = np.diff(known)
    # Ignore zero steps unless the name says "time", or a flag that seldom changes seems monotonic.
    moves = steps if timely else steps[steps != 0] * (len(np.unique(known)) > 2)
    one_way = max(np.mean(moves >= 0), np.mean(moves <= 0)) if moves.any() else 0
    if one_way == 1 and whole and not _epoch_unit(known) and known.min() > 1e7:
        dates = _dated_or_plain(name, values)
        if dates.dated and len(np.unique(known)) > 2:
            return dates
    shuffled = len(known) >= 5 and _is_even(np.sort(known))
    if is_time_name(name) and (shuffled or one_way >= (0.9 if timely else 0.99)):
        return _dated_or_plain(name, values)
    labelled = is_unnamed(name) and first and len(known) >= 20
    counts = whole and (word in COUNTERS or bool({"index", "id"} & set(words)))
    if (labelled or counts) and (shuffled or (one_way >= 0.99 and np.mean(steps != 0) > 0.9)):
        stamps = _dated_or_plain(name, values)
        return stamps if stamps.dated else Stamps(name, _unwound(values), counter=whole)
    usual = np.median(steps)
    regular = len(known) >= 20 and usual and np.mean(np.abs(steps / usual - 1) < 1e-3) >= 0.9
    if regular or (len(known) >= 5 and _is_even(known)):
        return Stamps(name, _unwound(values), counter=True)
    return None


def _epoch_unit(values: Array) -> float | None:
    """The ticks per second, if these could be Unix times in s, ms, µs or ns; else None."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return next(
        (unit for unit in (1, 1e3, 1e6, 1e9) if 9e8 * unit < low <= high < 4e9 * unit), None
    )


def _ticks(values: Array) -> bool:
    """Whether the values are nearly monotonic over a small relative range, as Unix times are."""
    if len(values) < 20 or not 0 < np.ptp(values) < 0.1 * values.min():
        return False
    return bool(abs(np.sign(values[3:] - values[:-3]).mean()) > 0.75)


def _unwound(counter: Array) -> Array:
    """Unwrap a counter that overflows. One that starts again for each trial is left as it is.

    It overflows if it always falls from near its top to near its minimum of 0 or 1, and either its
    range is a power of two from 128 up, or its first or last cycle is incomplete.
    """
    falls = np.flatnonzero(np.diff(counter) < 0)
    if not len(falls) or (counter % 1).any() or counter.min() not in (0, 1):
        return counter
    size = int(np.ptp(counter)) + 1
    # A few lost rows may hide the very top or bottom.
    if (counter[falls] - counter[falls + 1] < 0.9 * (size - 1)).any():
        return counter
    complete = counter[0] == counter.min() and counter[-1] == counter.max()
    binary = size >= 128 and not size & (size - 1)
    return np.unwrap(counter, period=size) if binary or not complete else counter


def _is_even(values: Array) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        # Times are often rounded, so they need only be near an evenly spaced grid.
        return bool(np.abs(values - line).max() < 0.4 * abs(step))


def _dated_or_plain(name: str, values: Array) -> Stamps:
    """The values as stamps: dates if they are like 20240131, 202401 or seconds since 1970."""
    if unit := _epoch_unit(values):
        return Stamps(name, values / unit, dated=True)
    for digits in (values, 100 * values + 1):
        if ((digits % 1 == 0) & (digits > 1.5e7) & (digits < 2.2e7)).all():
            seconds = from_calendar(digits // 10_000, digits // 100 % 100, digits % 100)
            if not np.isnan(seconds).any():
                return Stamps(name, seconds, dated=True)
    return Stamps(name, values)
