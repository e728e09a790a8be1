"""`fit` arranges a table as `read_series` does, and ordinary files open without options."""

from io import StringIO

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.signal import butter, sosfiltfilt

from slgm_cvx import LatentGraphicalModel, differences, load, read_series, save
from slgm_cvx.cli.main import main
from tests.support import LINKED, driven_table, edge_names, linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

TABLE = linked_table(600).round(4)
NAMES, ROWS = list(TABLE), np.arange(600)
DATES = pd.date_range("2001", periods=600, name="date")
RNG = np.random.default_rng(0)
PEOPLE = TABLE + 3 * RNG.standard_normal((10, 6)).repeat(60, axis=0)
PEOPLE = PEOPLE.assign(who=[f"p{n}" for n in ROWS // 60], date=np.tile(DATES[:60], 10))


def read(table, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    return read_series(StringIO(text), quiet=True, **options)


def fit(data, **options):
    return LatentGraphicalModel(progress=False).fit(data, **options)


def assert_same_fit(first, second):
    pd.testing.assert_frame_equal(first.edges_, second.edges_, atol=1e-6)
    assert (edge_names(first), first.n_latent_, first.n_samples_) == (LINKED, 0, second.n_samples_)


@pytest.mark.parametrize(
    "data",
    [
        TABLE.set_index(DATES)[::-1],
        TABLE.assign(when=DATES)[::-1],
        TABLE.assign(year=1400 + ROWS)[::-1],
        pl.from_pandas(TABLE.assign(since=DATES - DATES[0])[::-1]),
        xr.DataArray(TABLE[::-1], {"time": 2000 - ROWS, "site": NAMES}, ["time", "site"]),
        TABLE[::-1].reset_index(drop=True)[::-1],
    ],
    ids=["index", "column", "years", "polars durations", "xarray years", "flipped by hand"],
)
def test_the_newest_row_may_come_first(data):
    assert_same_fit(fit(data), fit(TABLE))


def test_people_are_found_in_groups_an_index_or_columns():
    expected = fit(read(PEOPLE))
    newest_first = PEOPLE.sort_values(["who", "date"], ascending=[True, False])
    by_date = PEOPLE.sort_values(["date", "who"]).set_index(["date", "who"])
    assert_same_fit(fit(newest_first, groups="who"), expected)
    assert_same_fit(fit(newest_first.set_index("date")[NAMES], groups=PEOPLE["who"]), expected)
    keyed = pd.concat({n: one[NAMES].reset_index(drop=True) for n, one in PEOPLE.groupby("who")})
    for table in (PEOPLE, PEOPLE.set_index(["who", "date"]), by_date, keyed):
        assert_same_fit(fit(table), expected)
    assert differences(PEOPLE[:300], PEOPLE[300:]).model.n_samples_ == 600


def test_gaps_in_an_index_are_seen_and_results_keep_the_rows_that_were_given():
    whole = driven_table(600, 0).set_index(DATES)
    table = whole.drop(DATES[100:110])[::-1]
    model = fit(table)
    assert model.edges_.equals(fit(read_series(table, quiet=True)).edges_)
    assert (model.n_samples_, model.n_latent_) == (600, 1)
    assert any("10 absent steps" in warning for warning in model.warnings_)
    course = pd.Series(model.driver_series(table)[:, 0], table.index)
    assert course.corr(pd.Series(model.driver_series(whole)[:, 0], DATES)) > 0.99
    assert model.score(table) == model.score(table[::-1])


def test_a_plain_index_of_dates_gets_no_warning():
    assert fit(TABLE.set_index(pd.bdate_range("2001", periods=600))).warnings_ == []


def test_a_label_is_left_out_unless_it_is_a_covariate_or_the_step_is_off():
    table = TABLE.assign(eyes=ROWS // 30 % 2)
    model = fit(table)
    assert (model.channels_, model.steps_["step"].tolist()) == (NAMES, ["counters"])
    assert np.isfinite(model.score(table[:40]))
    assert LatentGraphicalModel(covariates=["eyes"]).fit(table).steps_.empty
    assert "eyes" in LatentGraphicalModel(disable=["counters"]).fit(table).channels_


def test_the_readers_warnings_are_saved_without_the_names_of_files(tmp_path):
    for name, rows in (("Ada.csv", ROWS), ("Bea.csv", np.r_[:50, 55:600])):
        TABLE.set_index(DATES).iloc[rows].to_csv(tmp_path / name)
    series = read_series(sorted(tmp_path.iterdir()), quiet=True)
    model = fit(series)
    assert model.warnings_[0] == series.warnings[0]
    save(model, tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").warnings_[0].startswith("file 2: column 'date' has a gap")


@pytest.mark.parametrize(
    "joined", [np.zeros(10, int), 3 * np.arange(10)], ids=["at once", "in turn"]
)
def test_people_whose_clocks_start_again_are_found_under_any_name(joined):
    days = ROWS % 60 // 6 + joined.repeat(60)
    seconds = 1_700_035_000 + 86400 * days + 7200 * (ROWS % 6) + RNG.integers(1500, size=600)
    series = read(TABLE.assign(key=RNG.integers(1e5, 1e6, 10).repeat(60), sent=seconds))
    assert (series.channels, len(series.trials), len(set(series.recordings))) == (NAMES, 100, 10)
    np.testing.assert_allclose(pd.concat(series.trials), TABLE)


@pytest.mark.parametrize(("block", "within"), [("Frame", "Sub Frame"), ("packet", "slot")])
def test_rows_that_are_counted_in_two_columns_are_one_trial(block, within):
    counters = {block: ROWS // 10 + 1, within: ROWS % 10}
    series = read(TABLE.assign(**counters))
    assert (series.channels, len(series.trials)) == (NAMES, 1)
    apart = pd.concat([linked_table(10, seed) for seed in range(60)])
    assert len(read(apart.assign(item=ROWS // 10 + 1, slot=ROWS % 10)).trials) == 60


@pytest.mark.parametrize("form", ["%d %m %Y %H:%M", "%m %d %Y %H:%M", "%Y %m %d %H:%M:%S"])
def test_the_parts_of_a_date_may_be_apart(form):
    stamps = pd.date_range("2018-01-30", periods=600, freq="10min").strftime(form)
    (trial,) = read(TABLE.assign(stamp=stamps).drop(range(70, 90))).trials
    assert np.flatnonzero(trial["a"].isna()).tolist() == list(range(70, 90))


def test_a_constant_column_is_left_out_unless_it_is_named(tmp_path, capsys):
    table = TABLE.assign(quality=1, unused=-9999.0)
    series = read(table)
    assert (series.channels, "'quality', 'unused'" in series.notes[0]) == (NAMES, True)
    for data in (table, table.to_numpy(), table.assign(quality=np.where(ROWS % 50, 1, np.nan))):
        assert len((model := fit(data)).channels_) == 6
        assert model.steps_["step"].tolist()[-1] == "constants"
    table.to_csv(tmp_path / "a.csv", index=False)
    for flag in ("--channels=a,b,quality", "--covariates=quality"):
        assert main(["fit", str(tmp_path / "a.csv"), flag]) == 2
        assert "'quality' is constant" in capsys.readouterr().err
    with pytest.raises(ValueError, match="'quality' is constant"):
        fit(table[["a", "quality"]])


@pytest.mark.parametrize("separator", [";", ",", "\t"])
def test_a_column_of_lists_is_text_and_says_nothing_of_decimals(separator):
    ticks = [",".join(map(str, RNG.choice(9, 1 + n % 3, replace=False))) for n in ROWS]
    table = (TABLE / 10 + 3).round(3)
    series = read(
        table.assign(activity=ticks).to_csv(sep=separator, index=False, decimal="."), decimal="."
    )
    np.testing.assert_allclose(series.trials[0], table)
    series = read(TABLE.assign(activity=ticks).to_csv(sep=separator, index=False))
    assert (series.channels, series.notes) == (NAMES, ["columns of text are left out: 'activity'"])


@pytest.mark.parametrize("empty", [[0], [0, 1, 4, 5, 6], [3, 7, 8]])
def test_rows_with_labels_and_no_values_do_not_end_a_table(empty):
    names = iter(NAMES)
    rows = [f"none {n}" if n in empty else next(names) for n in range(6 + len(empty))]
    wide = (
        TABLE[:60].T.set_axis(range(1960, 2020), axis=1).reindex(rows).reset_index(names="Country")
    )
    labels = {"Code": wide["Country"].str.upper(), "Indicator": "Growth (%)", "Key": "NY.GDP"}
    wide = pd.concat([wide[["Country"]].assign(**labels), wide.iloc[:, 1:]], axis=1)
    top = '"Data Source","Indicators",\n\n"Last Updated Date","2020-01-31",\n\n'
    (trial,) = read(top + wide.to_csv(index=False, quoting=1, lineterminator=",\r\n")).trials
    pd.testing.assert_frame_equal(trial, TABLE[:60])


@pytest.mark.parametrize("sample", ["SRR10{}", "stool{}", "s_{}_a"])
def test_named_rows_under_a_long_header_ask_which_way_the_table_lies(sample):
    values, samples = RNG.normal(size=(50, 30)).round(3), [sample.format(7 * n) for n in range(30)]
    table = pd.DataFrame(values, [f"taxon {n}" for n in range(50)], samples)
    with pytest.raises(ValueError, match="transpose=True"):
        read(table.to_csv())
    assert read(table.to_csv(), transpose=True).trials[0].shape == (30, 50)
    assert read(table.set_index(DATES[:50]).to_csv()).trials[0].shape == (50, 30)


def test_a_short_smooth_recording_is_fitted_or_refused_in_words_that_apply():
    noise = np.random.default_rng(0).normal(size=(600, 20))
    smooth, smoother = (
        sosfiltfilt(butter(4, cutoff, output="sos"), noise, axis=0)[250:338].round(5)
        for cutoff in (0.1, 0.02)
    )
    assert fit(smooth).edges_.empty
    with pytest.raises(ValueError, match="so smooth that their 88 rows hold only about"):
        fit(smoother)
