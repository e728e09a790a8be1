"""Dates and times of day, as seconds."""

import re
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Remedy
from slgm_cvx.core.workers import warnings_ignored
from slgm_cvx.reading.cells import CLOCK, MISSING_WORDS, Kind, kind_of, plain
from slgm_cvx.reading.context import Log

DAY = 86400.0

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d\d)\b[T ,]*(.*)")
_CLOCK = re.compile(
    r"(?:(\d+) days? )?(\d{1,2})([:.])(\d\d)(?:\3(\d\d))?([.,]\d+)?(?: ?([ap])m)?", re.I
)
_CLOCK_AND_ZONE = r"(?i)^(.*?) ?(?:z|[a-z]{3,4}|([-+])(\d\d):?(\d\d)?)?$"


def as_texts(column: "pd.Series[Any]") -> "pd.Series[str]":
    """The cells as text, with NaN for every spelling of missing."""
    texts = column.astype(str).map(plain, na_action="ignore").where(column.notna(), "")
    return texts.where(~texts.str.lower().isin(MISSING_WORDS))


def holds_times(column: "pd.Series[Any]") -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if column.dtype.kind in "biufc":
        return False
    sample = as_texts(column.iloc[:: max(len(column) // 200, 1)]).dropna()
    return 2 * sum(kind_of(cell) is Kind.TIME for cell in sample) > len(sample)


def is_clock(column: "pd.Series[Any]") -> bool:
    """Whether it has times of day or durations, and no dates."""
    if column.dtype.kind in "mM":
        return column.dtype.kind == "m"
    sample = as_texts(column.iloc[:: max(len(column) // 200, 1)]).dropna()
    # 10.03.04 could be a date or a time. It is a time if some middle number cannot be a month.
    if sample.str.fullmatch(r"\d\d?\.\d\d\.\d\d").all():
        return not sample.str.split(".").str[1].astype(int).between(1, 12).all()
    return bool(sample.str.fullmatch(rf"(?:\d+ days? )?{CLOCK}", case=False).mean() > 0.5)


def clock_seconds(column: "pd.Series[Any]") -> Array:
    if column.dtype.kind == "m":
        return np.asarray(column.dt.total_seconds(), float)
    codes, distinct = pd.factorize(as_texts(column).fillna(""))
    return np.array([_clock(text) for text in distinct])[codes]


def _clock(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, _, minutes, seconds, fraction, half = match.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    part = float(fraction.replace(",", ".")) if fraction else 0
    if seconds is None and fraction:  # minutes and seconds, as 12:34.5
        return 60 * hour + int(minutes) + part
    return DAY * int(days or 0) + 3600 * hour + 60 * int(minutes) + int(seconds or 0) + part


def date_seconds(column: "pd.Series[Any]", date_format: str | None, log: Log) -> Array:
    """The dates as seconds since 1970, and NaN where a cell is no date."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return _seconds(column, None)
    texts = as_texts(column)
    if date_format:
        seconds = _seconds(texts, date_format)
        if np.isnan(seconds).all():
            raise ValueError(f"column {column.name!r} has no date of the form {date_format!r}")
        return seconds
    if texts.head(100).str.fullmatch(_DAY_AND_MONTH.pattern).any():
        return _in_either_order(texts, log)
    if not np.isnan(seconds := _seconds(texts, "ISO8601"))[texts.notna()].any():
        return seconds
    for pattern, replacement in (
        (r"^(\d{4})[-: ]?[Qq](\d)$", r"\1Q\2"),
        (r"^[Qq](\d)[- ]?(\d{4})$", r"\2Q\1"),
        (r"^(\d{4})[-: ]?[Mm](\d\d?)$", r"\1-\2"),
        (r"^([A-Za-z]{3})-(\d\d)$", r"1 \1 \2"),
        (r"[年月](?=\d)", "-"),
        (r"[月日]", ""),
    ):
        texts = texts.str.replace(pattern, replacement, regex=True)
    weeks = _seconds(texts.str.replace("-", "") + "1", "%GW%V%u")
    return _seconds(texts, "mixed") if np.isnan(weeks).all() else weeks


def zone_of(column: "pd.Series[Any]") -> str:
    """The column's time zone, or for text the UTC offset in its last cell, or else ""."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        zone = str(column.dtype.tz)
        return zone if re.fullmatch(r"[\w/+:-]+", zone) else "UTC"
    offset = re.search(r":\d\d(?:\.\d+)? ?(?:Z|UTC|([-+]\d\d):?(\d\d))$", str(column.iloc[-1]))
    return "" if not offset else f"UTC{offset[1]}:{offset[2]}" if offset[1] else "UTC"


def _seconds(values: Any, form: str | None) -> Array:
    with warnings_ignored():
        stamps = pd.Series(pd.to_datetime(values, format=form, errors="coerce", utc=True))
    return (stamps - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds().to_numpy(float)


def from_calendar(year: Array, month: Array, day: Array) -> Array:
    return _seconds(pd.DataFrame({"year": year, "month": month, "day": day}), None)


def full_years(years: Array) -> Array:
    """Two-digit years as the shortest span that holds them all, ending between 1950 and 2049."""
    if not len(short := np.unique(years[years < 100])):
        return years
    last = short[np.argmax(np.diff(short, append=short[0] + 100))]
    return np.where(years < 100, 1950 + (last - 50) % 100 - (last - years) % 100, years)


def _since_midnight(texts: "pd.Series[str]") -> Array:
    """The seconds of each time of day, less any UTC offset that follows it. 0 if there is none."""
    codes, distinct = pd.factorize(texts)
    parts = pd.Series(distinct).str.extract(_CLOCK_AND_ZONE)
    clock = clock_seconds(parts[0].str.replace(r"^(\d\d)$", r"\1:00", regex=True))
    offset = parts[[2, 3]].astype(float).fillna(0).to_numpy() @ [3600, 60]
    offset[parts[1].eq("-").to_numpy(bool)] *= -1
    # Summer time moves an offset by an hour. One that varies more ends an interval: 10:00-11:00.
    is_zone = np.ptp(offset[~np.isnan(clock)]) <= 3600 if np.isfinite(clock).any() else False
    return np.asarray(np.nan_to_num(clock) - is_zone * offset)[codes]


def _in_either_order(texts: "pd.Series[str]", log: Log) -> Array:
    """Read dates such as 01/02/2024 day first or month first, whichever `_merit` ranks higher."""
    parts = texts.str.extract(f"^{_DAY_AND_MONTH.pattern}$")
    first, second, year = (parts[column].astype(float).to_numpy() for column in range(3))
    year, clock = full_years(year), _since_midnight(parts[3].fillna(""))
    readings: dict[str, Array] = {
        "day first": from_calendar(year, second, first) + clock,
        "month first": from_calendar(year, first, second) + clock,
    }
    merits = {name: _merit(seconds) for name, seconds in readings.items()}
    best, other = sorted(readings, key=merits.__getitem__, reverse=True)
    if merits[best][0] == merits[other][0]:
        example = texts.dropna().iloc[-1]
        one, another = (np.argsort(seconds, kind="stable") for seconds in readings.values())
        if merits[best] == merits[other] and not np.array_equal(one, another):
            raise DataError(
                f"{example!r} in column {texts.name!r} could have the day or the month first: "
                "give ",
                Remedy("date_format"),
                ", such as ",
                Remedy("date_format", "%d/%m/%Y"),
            )
        log.note(f"dates such as {example!r} are read {best}; else give ", Remedy("date_format"))
    return readings[best]


def _merit(seconds: Array) -> tuple[int, bool, float]:
    """How many dates are valid, whether they are in order, and how evenly spaced they are."""
    valid = seconds[~np.isnan(seconds)]
    steps, spacing = np.diff(valid), np.diff(np.unique(valid))
    even = np.mean(np.abs(spacing / np.median(spacing) - 1) < 0.2) if len(spacing) else 0
    return len(valid), bool((steps >= 0).all() or (steps <= 0).all()), float(even)
