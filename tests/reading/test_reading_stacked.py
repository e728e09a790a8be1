"""Tables with labels, subjects and days, long tables, and what offices add to their numbers."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import read_series
from tests.support import linked_table

TABLE = linked_table(240).round(3)
ROWS = np.arange(240)
RNG = np.random.default_rng(0)
DIARY = pd.DataFrame(
    {"subj_id": 101 + ROWS // 80, "dayno": ROWS // 8 % 10 + 1, "beep": ROWS % 8 + 1}
)
DATES = pd.date_range("2020", periods=240, name="date")


def read(table, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    return read_series(StringIO(text), quiet=True, **options)


def assert_is_the_table(series, trials=1, channels=tuple(TABLE)):
    assert (series.channels, len(series.trials), series.warnings) == (list(channels), trials, [])
    np.testing.assert_allclose(pd.concat(series.trials), TABLE)


@pytest.mark.parametrize(
    "column",
    [
        {"timestamps": 1.6e9 + ROWS / 250 + RNG.normal(0, 0.003, 240)},
        {"logged": 1.6e12 + 40 * ROWS + RNG.integers(-15, 15, 240)},
        {"packet": (ROWS + 30) % 100},
        {"Sample Index": ROWS % 128},
        {"condition": RNG.integers(0, 2, 240)},
        {"eyes": ROWS // 30 % 2},
        {"Year": DATES.year, "MM": DATES.month, "DD": DATES.day},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_column_that_counts_clocks_or_labels_rows_is_no_channel(column):
    name, table = next(iter(column)), TABLE.assign(**column)
    series = read(table)
    assert_is_the_table(series)
    assert any(repr(name) in note for note in series.notes)
    assert read(table, channels=["a", name]).channels == ["a", name]


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(1, 8, 240),
        RNG.poisson(0.2, 240),
        np.cumsum(RNG.integers(-1, 2, 240)),
        np.repeat(RNG.normal(size=24), 10),
        1e9 + np.cumsum(RNG.uniform(0, 4e6, 240)),
    ],
    ids=["ratings", "rare counts", "a walk", "a rate in steps", "a population"],
)
def test_channels_of_whole_or_steady_numbers_stay(values):
    assert read(TABLE.assign(x=values)).channels == [*TABLE, "x"]


def test_a_diary_is_cut_by_day_and_centred_by_person():
    table = pd.concat([DIARY, TABLE], axis=1).assign(age=np.repeat([31.5, 24.0, 58.2], 80))
    series = read(table)
    assert_is_the_table(series, 30)
    assert [trial.attrs["subject"] for trial in series.trials[9:11]] == ["101", "102"]
    assert series.recordings[9:11] == ["101", "102"]
    renamed = table.rename(columns={"subj_id": "x", "dayno": "y", "beep": "z"})
    assert_is_the_table(read(renamed, trial="x,y"), 30)
    missed = read(table.drop(index=3))
    assert missed.trials[0].isna().all(axis=1).tolist() == [n == 3 for n in range(8)]


def test_subjects_that_take_turns_are_put_together():
    table = TABLE.assign(participant=np.repeat(list("xyz"), 80), date=np.tile(DATES[:80], 3))
    assert_is_the_table(read(table.sort_values(["date", "participant"])), 3)


def test_nights_are_boundaries_and_not_missing_values():
    hours = pd.to_timedelta(24 * (ROWS // 16) + 7 + ROWS % 16, "h")
    series = read(TABLE.assign(time=pd.Timestamp("2020") + hours))
    assert_is_the_table(series, 15)
    assert len({trial.attrs["subject"] for trial in series.trials}) == 1


def test_a_long_table_is_made_wide():
    long = TABLE.set_index(DATES).melt(ignore_index=False, var_name="site").reset_index()
    assert_is_the_table(read(long))
    assert_is_the_table(read(long.sort_values(["date", "site"]).assign(unit="cm")))
    assert read(long, exclude="f").channels == list("abcde")
    assert_is_the_table(read(long.assign(error=RNG.random(len(long))), long="site,date,value"))
    with pytest.raises(ValueError, match="line 1442 repeats"):
        read(pd.concat([long, long[:1]]))
    both = pd.concat([long.assign(who=1), long.assign(who=2)])
    assert len(read(both, long="site,date,value", trial="who").trials) == 2


def test_lines_are_skipped():
    text = "Hill station\n41.2 -98.5 612 m version 1\n" + TABLE.to_csv(
        sep=" ", index=False, header=False
    )
    assert_is_the_table(read(text, skip=2), channels=[f"column {n}" for n in range(1, 7)])


@pytest.mark.parametrize("start", ["# a b c d e f\n", "#a b c d e f\n#m/s m/s sec hPa degC degC\n"])
def test_names_and_units_may_follow_a_hash(start):
    assert_is_the_table(read(start + TABLE.to_csv(sep=" ", index=False, header=False)))


def test_repeated_names_are_told_apart():
    series = read(TABLE.set_axis(["a", "b", "a", "a.1", "a", "b"], axis=1))
    assert_is_the_table(series, channels=["a", "b", "a.2", "a.1", "a.3", "b.1"])
    assert "told apart" in series.notes[0]


@pytest.mark.parametrize("times", [1700 + ROWS, DATES.date])
def test_a_wide_table_is_turned_and_its_empty_row_left_out(times):
    wide = TABLE.set_axis(times).T.reindex(["a", "b", "other", "c", "d", "e", "f"])
    assert_is_the_table(read(wide.to_csv(index_label="Region")))


def test_footnote_marks_are_dropped():
    marks = RNG.choice(["", "", "", " p", " be", "*", " (e)"], TABLE.shape)
    series = read((TABLE.astype(str) + marks).to_csv(sep="\t", index=False))
    assert_is_the_table(series)
    assert any("footnote" in note for note in series.notes)
    with pytest.raises(ValueError, match="'5k', which is not a number"):
        read(TABLE.astype(str).mask(TABLE.iloc[9, 0] == TABLE, "5k"))


def test_spaces_may_part_thousands():
    texts = (TABLE + 1000).map(lambda value: f"{value:,.3f}".replace(",", " ").replace(".", ","))
    np.testing.assert_allclose(read(texts.to_csv(sep=";", index=False)).trials[0], TABLE + 1000)


@pytest.mark.parametrize("prompts", [3, 8])
@pytest.mark.parametrize("people", [101 + 7 * (ROWS // 48), [f"R{n // 48}" for n in ROWS]])
def test_people_days_and_prompts_are_found_under_any_names(people, prompts):
    table = TABLE.assign(wer=people, tag=ROWS % 48 // prompts + 1, nudge=ROWS % prompts + 1)
    missed = ROWS % (3 * prompts) == 1
    series = read(table[~missed])
    assert (series.channels, len(series.trials)) == (list(TABLE), 240 // prompts)
    assert len(set(series.recordings)) == 5
    np.testing.assert_allclose(pd.concat(series.trials), TABLE.where(pd.Series(~missed), axis=0))
    assert f"{240 // prompts} trials, centred by the 5 values of 'wer'" in series.notes[-1]


def test_subjects_that_recur_in_blocks_are_subjects():
    series = read(TABLE.assign(condition=ROWS // 120, subject=ROWS // 40 % 3))
    assert_is_the_table(series, trials=6)
    assert len(set(series.recordings)) == 3


@pytest.mark.parametrize("clock", [{}, {"date": DATES}])
@pytest.mark.parametrize(
    "column",
    [
        {"user": RNG.integers(0, 20, 240)},
        {"patient": RNG.poisson(40, 240)},
        {"stage": np.round(100 + 8 * np.sin(ROWS / 25))},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_measurement_with_the_name_of_a_label_is_a_channel(clock, column):
    series = read(TABLE.assign(**column, **clock))
    assert (series.channels, len(series.trials)) == ([*TABLE, *column], 1)
    np.testing.assert_allclose(series.trials[0][list(TABLE)], TABLE)


def test_a_population_beside_dates_is_no_clock():
    population = np.round(1.38e9 + 1e5 * ROWS + RNG.normal(0, 2e4, 240))
    assert read(TABLE.assign(date=DATES, people=population)).channels == [*TABLE, "people"]


def test_a_recurring_label_does_not_split_a_steady_recording():
    sessions = np.array(["Asia", "Europe", "America"])[ROWS // 8 % 3]
    assert_is_the_table(read(TABLE.assign(date=DATES, session=sessions)))
