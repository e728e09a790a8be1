"""Columns of dates, times and row numbers, and what their stamps say of the rows."""

import io

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import read_series

COUNT = 120
VALUES = pd.DataFrame(np.random.default_rng(1).normal(size=(COUNT, 3)), columns=["a", "b", "T"])
DAYS = pd.date_range("2023-12-01", periods=COUNT)
HOURS = pd.date_range("2024-03-08 18:00", periods=COUNT, freq="h")
MONTHS = pd.date_range("2001-01-01", periods=COUNT, freq="MS")
QUARTERS = pd.period_range("1959Q1", periods=COUNT, freq="Q")
STEPS = np.arange(COUNT)
MILLENNIUM = pd.date_range("1999-11-01", periods=COUNT)
SIXTIES = pd.date_range("1968-11-01", periods=COUNT)
LOCAL = HOURS.tz_localize("UTC").tz_convert("America/New_York")
STAMPS = {
    "ISO": {"when": DAYS},
    "day first": {"Date": DAYS.strftime("%d/%m/%Y")},
    "month first": {"Date": DAYS.strftime("%m/%d/%y")},
    "dots": {"Datum": DAYS.strftime("%d.%m.%y")},
    "dots and centuries": {"day": DAYS.strftime("%d.%m.%Y")},
    "month names": {"Date": DAYS.strftime("%d %b %Y")},
    "American": {"Date": DAYS.strftime("%B %d, %Y")},
    "Japanese": {"日付": [f"{d.year}年{d.month}月{d.day}日" for d in DAYS]},
    "compact": {"date": DAYS.strftime("%Y%m%d")},
    "serial": {"Date": 45000 + STEPS},
    "business days": {"Date": pd.bdate_range("2024-01-01", periods=COUNT)},
    "Sunday to Thursday": {
        "Date": pd.bdate_range("2024-01-01", periods=COUNT, freq="C", weekmask="1111001")
    },
    "month starts, day first": {"Date": MONTHS.strftime("%d/%m/%Y")},
    "month ends": {"Date": MONTHS + pd.offsets.MonthEnd()},
    "months": {"": MONTHS.strftime("%Y%m")},
    "Eurostat": {"period": MONTHS.strftime("%YM%m")},
    "Excel's months": {"Month": MONTHS.strftime("%b-%y")},
    "quarters": {"period": QUARTERS.astype(str)},
    "weeks": {"week": pd.date_range("2020", periods=COUNT, freq="W").strftime("%G-W%V")},
    "year and quarter": {"year": QUARTERS.year, "quarter": QUARTERS.quarter},
    "parts": {"YR": HOURS.year, "MO": HOURS.month, "DY": HOURS.day, "HR": HOURS.hour},
    "date and time": {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H.%M.%S")},
    "twelve hours": {"stamp": HOURS.strftime("%m/%d/%Y %I:%M %p")},
    "summer time": {"time": LOCAL},
    "summer time, day first": {"time": LOCAL.strftime("%d/%m/%Y %H:%M%z")},
    "a named zone": {"time": HOURS.strftime("%d/%m/%Y %H:%M UTC")},
    "intervals": {"time": [f"{h:%d/%m/%Y %H:%M}-{h.hour + 1:02}:00" for h in HOURS]},
    "whole hours": {"time": HOURS.strftime("%d.%m.%Y %H")},
    "hundredths": {"time": [f"00:{step / 10:05.2f}" for step in STEPS]},
    "two-digit years": {"yy": MILLENNIUM.year % 100, "mm": MILLENNIUM.month, "dd": MILLENNIUM.day},
    "the sixties": {"Date": SIXTIES.strftime("%d/%m/%y")},
    "clock past midnight": {"clock": HOURS.strftime("%H:%M")},
    "rounded seconds": {"Time (s)": (STEPS / 256).round(3)},
    "epoch": {"ts": 1_700_000_000_000 + 250 * STEPS},
    "index": {"": STEPS},
    "any counter": {"k": 5 * STEPS},
}


def read(table, **options):
    return read_series(io.StringIO(table.to_csv(index=False)), quiet=True, **options)


def stamped(columns):
    return pd.concat([pd.DataFrame(columns), VALUES], axis=1)


@pytest.mark.parametrize("style", STAMPS)
def test_stamps_are_no_channels_and_put_rows_in_order(style):
    table = stamped(STAMPS[style])
    for series in (read(table), read(table[::-1])):
        (trial,) = series.trials
        pd.testing.assert_frame_equal(trial, VALUES)
        assert series.warnings == []
    assert "newest row is first" in series.notes[-1] + series.notes[-2]


@pytest.mark.parametrize("style", STAMPS)
def test_a_gap_is_reported_and_not_closed_up(style):
    absent = list(range(50, 57))
    series, expected = read(stamped(STAMPS[style]).drop(absent)), VALUES.copy()
    expected.loc[absent] = np.nan
    pd.testing.assert_frame_equal(series.trials[0], expected)
    assert "gap 1 time, first on line 52: 7 absent steps" in series.warnings[0]


def test_holidays_are_told_and_not_filled():
    series = read(stamped(STAMPS["business days"]).drop([12, 70]))
    assert (len(series.trials[0]), series.warnings) == (COUNT - 2, [])
    assert "2 short gaps for holidays" in series.notes[-1]


def test_a_long_gap_parts_trials_unless_rows_are_kept():
    table = stamped({"time": np.where(STEPS < 70, STEPS, STEPS + 5000)})
    assert [len(trial) for trial in read(table).trials] == [70, 50]
    pd.testing.assert_frame_equal(read(table, keep_rows=True).trials[0], VALUES)


def test_times_that_start_again_part_trials():
    series = read(stamped({"time": STEPS % 40 / 10}))
    assert [len(trial) for trial in series.trials] == [40, 40, 40]


@pytest.mark.parametrize("style", ["ISO", "day first", "rounded seconds", "year and quarter"])
def test_shuffled_rows_are_sorted(style):
    series = read(stamped(STAMPS[style]).sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(series.trials[0], VALUES)
    assert "out of order" in series.warnings[0]


def test_duplicates_are_reported():
    table = stamped(STAMPS["ISO"]).iloc[np.sort(np.r_[STEPS, 30])].reset_index(drop=True)
    series = read(table)
    pd.testing.assert_frame_equal(series.trials[0], VALUES)
    assert "duplicate row 1 time, first on line 33" in series.warnings[0]
    table.loc[31, "a"] = 0
    assert len(read(table).trials[0]) == COUNT + 1
    assert "duplicate stamp" in read(table).warnings[0]


def test_the_end_of_summer_time_shuffles_nothing():
    stamps = pd.date_range("2024-10-26 20:00", periods=COUNT, freq="10min", tz="Europe/Rome")
    series = read(stamped({"time": stamps.tz_localize(None)}))
    pd.testing.assert_frame_equal(series.trials[0], VALUES)
    assert "summer time" in series.warnings[0]


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"time": np.random.default_rng(0).exponential(size=COUNT).cumsum()}, "unevenly"),
        ({"date": DAYS[STEPS // 4]}, "repeats a stamp"),
        ({"date": DAYS.where(STEPS != 9)}, "no valid time on 1 line, first on line 11"),
    ],
)
def test_doubtful_stamps_leave_the_rows_alone(columns, warning):
    series = read(stamped(columns))
    pd.testing.assert_frame_equal(series.trials[0], VALUES)
    assert warning in series.warnings[0]


def test_channels_that_sound_or_look_like_times_are_kept():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "population": 100 + rng.uniform(0.3, 0.9, COUNT).cumsum(),
            "reaction time": rng.gamma(3, size=COUNT),
            "index": 100 + rng.normal(size=COUNT).cumsum(),
            "min": rng.integers(0, 20, COUNT),
            "HR": rng.integers(60, 90, COUNT),
        }
    )
    assert (read(table).channels, read(table).notes) == (list(table), [])


def test_the_column_and_its_format_can_be_given():
    table = stamped({"when": DAYS.strftime("day %j of %Y")})[::-1]
    series = read(table, time="when", date_format="day %j of %Y")
    pd.testing.assert_frame_equal(series.trials[0], VALUES)
    with pytest.raises(ValueError, match="no date of the form '%Y'"):
        read(table, time="when", date_format="%Y")


def test_dates_that_could_be_in_either_order_are_not_guessed():
    dates = ["01/02/2024", "02/01/2024", "03/03/2024"]
    table = VALUES[:3].assign(date=[dates[0], dates[2], dates[1]])
    with pytest.raises(ValueError, match="date_format"):
        read(table)
