"""Stacked subjects, and the containers and files of other libraries."""

import sys

import mne
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xarray as xr

from slgm_cvx import LatentGraphicalModel, read_series
from tests.support import LINKED, edge_names, linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
mne.set_log_level("error")

TABLE = linked_table(1200)
DATED = TABLE.assign(when=pd.date_range("2020", periods=len(TABLE)).date)


def raw():
    info = mne.create_info([*TABLE, "broken", "trigger"], 100, ["eeg"] * 7 + ["stim"])
    info["bads"] = ["broken"]
    return mne.io.RawArray(np.c_[1e-5 * TABLE, np.zeros((len(TABLE), 2))].T, info)


def diary(seed=0):
    days = [linked_table(8, 1000 * seed + day) for day in range(150)]
    table = pd.concat(days, ignore_index=True)
    table += np.repeat(3 * np.random.default_rng(seed).standard_normal((15, 6)), 80, axis=0)
    return table.assign(
        who=np.repeat([f"p{n}" for n in range(15)], 80), day=np.arange(1200) // 8 % 10
    )


@pytest.mark.parametrize(
    "make",
    [
        raw,
        lambda: mne.make_fixed_length_epochs(raw(), 2),
        lambda: xr.DataArray(TABLE.T, dims=["region", "time"]),
        lambda: xr.DataArray(
            TABLE.to_numpy().reshape(4, -1, 6).T, {"site": list(TABLE)}, ["site", "time", "trial"]
        ),
        lambda: pl.from_pandas(DATED),
        lambda: pa.Table.from_pandas(DATED),
    ],
    ids=["Raw", "Epochs", "DataArray", "DataArray of trials", "polars", "pyarrow"],
)
def test_a_container_gives_its_names_and_the_graph(make):
    model = LatentGraphicalModel().fit(make())
    assert (model.channels_, edge_names(model), model.n_samples_) == (list(TABLE), LINKED, 1200)
    assert np.isfinite(model.score(make()))


def test_mne_gives_its_rate_its_filter_and_its_bad_stretches():
    recording = raw().filter(None, 30).set_annotations(mne.Annotations([3], [1], ["BAD_blink"]))
    model = LatentGraphicalModel().fit(recording)
    assert (model.sampling_rate_, model.band_, model.n_samples_) == (100, (0, 30), 1100)


def bdf(path):
    recording = raw().pick(list(TABLE))
    try:
        recording.export(path)
    except ValueError:
        pytest.skip("this MNE cannot write BDF")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a_raw.fif", lambda path: raw().save(path)),
        ("a-epo.fif", lambda path: mne.make_fixed_length_epochs(raw(), 2).save(path)),
        ("a.edf", lambda path: raw().pick(list(TABLE)).export(path)),
        ("a.bdf", bdf),
        ("a.dta", lambda path: TABLE.to_stata(path, write_index=False)),
        ("b.dta", lambda path: TABLE.to_stata(path, write_index=False, version=118)),
        ("a.sav", lambda path: pyreadstat.write_sav(TABLE, str(path))),
    ],
)
def test_a_file_is_read_through_its_library(tmp_path, name, write):
    write(tmp_path / name)
    series = read_series((tmp_path / name).rename(tmp_path / "data"), quiet=True)
    signal = name.endswith("f")
    np.testing.assert_allclose(pd.concat(series.trials) * (1e5 if signal else 1), TABLE, atol=1e-3)
    assert series.channels == list(TABLE)
    assert LatentGraphicalModel(order=0).fit(series).sampling_rate_ == (100 if signal else None)


def test_a_missing_library_names_the_install_command(tmp_path, monkeypatch):
    raw().save(tmp_path / "a_raw.fif")
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(ValueError, match="pip install mne"):
        read_series(tmp_path / "a_raw.fif")


def test_groups_are_named_or_given_for_each_row_or_trial():
    table = diary()
    model = LatentGraphicalModel().fit(table, groups=["who", "day"])
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
    values = table[list("abcdef")]
    days = [values[first : first + 8] for first in range(0, 1200, 8)]
    for data, groups in ((values, table[["who", "day"]].to_numpy()), (days, table["who"][::8])):
        assert LatentGraphicalModel().fit(data, groups=groups).edges_.equals(model.edges_)
    assert model.strengths(table, groups=["who", "day"]).index[:2].tolist() == ["p0", "p1"]


def test_no_lag_crosses_a_boundary_and_days_are_not_centred():
    values = np.random.default_rng(0).standard_normal((2000, 3))
    values[4::4, 1] = values[3:-1:4, 0]
    labels = np.c_[np.arange(2000) // 200, np.arange(2000) // 4]
    model = LatentGraphicalModel(order=1).fit(values, groups=labels)
    assert not len(model.edges_)
    assert np.abs(model.var_coefficients_).max() < 0.08
    assert edge_names(LatentGraphicalModel(order=1).fit(values)) == {"01"}


def test_an_empty_subject_or_a_constant_channel_does_not_stop_the_fit():
    table = diary(1)
    table.loc[table["who"] == "p1", list("abcdef")] = np.nan
    table.loc[table["who"] == "p2", "a"] = 3
    model = LatentGraphicalModel().fit(table, groups=["who", "day"])
    assert edge_names(model) == LINKED
    with pytest.warns(UserWarning, match="2 of 15 recordings lack"):
        lacking = model.strengths(table, groups=["who", "day"]).isna()
    assert (lacking.loc["p1"].all(), lacking.columns[lacking.loc["p2"]].tolist()) == (
        True,
        ["a -- b"],
    )


@pytest.mark.parametrize(("groups", "words"), [("nobody", "no such column"), ([1, 2], "1200 rows")])
def test_bad_groups_are_explained(groups, words):
    with pytest.raises(ValueError, match=words):
        LatentGraphicalModel().fit(TABLE, groups=groups)
