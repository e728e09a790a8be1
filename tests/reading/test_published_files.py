"""Files and containers as their own libraries and publishers write them."""

import json
import stat
from io import StringIO

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import xarray as xr
from scipy.io import loadmat, savemat
from sklearn.model_selection import GridSearchCV, GroupKFold

from slgm_cvx import LatentGraphicalModel, read_series, save
from slgm_cvx.io.atomic import write_all
from tests.support import LINKED, edge_names, linked_table, small_problem

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
mne.set_log_level("error")

TABLE = linked_table(1200).round(4)
NAMES = list(TABLE)
DATES = pd.date_range("2001", periods=len(TABLE))


def read(source, **options):
    text = isinstance(source, str)
    return read_series(StringIO(source) if text else source, quiet=True, **options)


def assert_is(series, table=TABLE, scale=1):
    assert series.channels == list(table)
    np.testing.assert_allclose(pd.concat(series.trials) * scale, table, atol=2e-3)


def raw(table=TABLE, kinds="eeg"):
    return mne.io.RawArray(1e-5 * table.to_numpy().T, mne.create_info(list(table), 100, kinds))


def quick_fit(data, **options):
    return LatentGraphicalModel(order=0, n_latent=0).fit(data, **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", [".vhdr", ".vmrk", ".eeg"])
def test_brainvision_is_opened_by_any_of_its_files(tmp_path, suffix):
    raw().export(tmp_path / "rest.vhdr")
    assert_is(read(tmp_path / f"rest{suffix}"), scale=1e5)
    with (tmp_path / "rest.vhdr").open("rb") as file, pytest.raises(ValueError, match="no samples"):
        read(file)


def test_eeglab_is_read_with_or_without_a_file_of_samples(tmp_path):
    raw().export(path := tmp_path / "rest.set")
    assert_is(read(path), scale=1e5)
    fields = {name: one for name, one in loadmat(path).items() if not name.startswith("__")}
    fields["data"].T.astype("<f4").tofile(tmp_path / "rest.fdt")
    savemat(path, fields | {"data": "rest.fdt"})
    for name in ("rest.set", "rest.fdt"):
        assert_is(read(tmp_path / name), scale=1e5)
    mne.make_fixed_length_epochs(raw(), 2, preload=True).export(tmp_path / "epochs.set")
    assert len(read(tmp_path / "epochs.set").trials) == 6


def test_a_fif_file_in_several_parts_is_read_whole(tmp_path):
    long = pd.concat([TABLE] * 50)
    assert len(raw(long).save(tmp_path / "long_raw.fif", split_size="2MB")) > 1
    assert_is(read(tmp_path / "long_raw.fif"), long, 1e5)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_has_a_table_for_each_variable(tmp_path, engine):
    flow = xr.DataArray(TABLE.T, {"gauge": NAMES, "day": DATES}, ["gauge", "day"])
    single = {name: ("day", TABLE[name]) for name in "ab"}
    xr.Dataset({"flow": flow, **single}).to_netcdf(tmp_path / "data", engine=engine)
    with pytest.raises(ValueError, match="2 tables"):
        read(tmp_path / "data")
    assert_is(read(tmp_path / "data", table="flow"))
    assert_is(read(tmp_path / "data", table="variables"), TABLE[["a", "b"]])


def test_hdf5_gives_its_arrays_and_names(tmp_path):
    with h5py.File(tmp_path / "data", "w") as file:
        file["rest/signals"], file["task/signals"] = TABLE, -TABLE
        file["names"] = NAMES
    assert_is(read(tmp_path / "data", table="task.signals"), -TABLE)


@pytest.mark.parametrize(
    "text",
    [
        *(TABLE.to_json(orient=one) for one in ("records", "columns", "index", "split", "table")),
        TABLE.assign(date=DATES).to_json(orient="records", lines=True, date_format="iso"),
        json.dumps({"units": {"a": "m", "b": "m"}, "hourly": TABLE.to_dict("list")}),
    ],
    ids=["records", "columns", "index", "split", "table", "lines", "nested"],
)
def test_json_is_read(text):
    assert_is(read(text))


@pytest.mark.parametrize("column", [None, "value"])
def test_a_file_for_each_variable_is_joined_on_time(tmp_path, column):
    for shift, name in enumerate(NAMES):
        table = pd.DataFrame({"date": DATES, "station": 7, column or name: TABLE[name]})
        table[shift : 1195 + shift][::-1].to_csv(tmp_path / f"{name}.csv", index=False)
    series = read(sorted(tmp_path.iterdir()))
    assert_is(series, TABLE[5:1195])
    assert "overlap in 1190 rows of 1200, from 2001-01-06" in series.notes[0]


def test_a_channel_that_is_named_after_its_file_keeps_the_dots_in_that_name(tmp_path):
    files = [tmp_path / name for name in ("BRK.A.csv", "BRK.B.csv.gz")]
    for file, name in zip(files, NAMES, strict=False):
        pd.DataFrame({"date": DATES, "close": TABLE[name]}).to_csv(file, index=False)
    assert read(files).channels == ["BRK.A", "BRK.B"]


@pytest.mark.parametrize("date", ["YYYYMMDD", "DTG"])
def test_a_date_as_a_number_beside_an_hour_and_a_flag_is_one_trial(date):
    stamps = {date: DATES[:50].strftime("%Y%m%d").repeat(24), "HH": np.tile(np.arange(1, 25), 50)}
    table = pd.DataFrame(stamps).join(TABLE).assign(S=1 * (np.arange(1200) // 70 == 9))
    series = read("# Hourly values\n# S = snow\n# " + table.to_csv(index=False))
    assert len(series.trials) == 1
    assert_is(series, table[[*NAMES, "S"]])


def test_a_header_with_a_name_to_spare_is_read_with_a_note():
    series = read("a,b,c,d,e,f,Events\n" + TABLE.to_csv(index=False, header=False))
    assert_is(series)
    assert "'Events'" in series.notes[0]


def test_a_wide_table_of_years_with_many_empty_rows_is_one_table():
    table = (1000 * TABLE[:40]).round()
    wide = table.T.set_axis(range(1980, 2020), axis=1)
    empty = [f"none {number}" for number in range(60)]
    wide = wide.reindex([*empty[:5], *NAMES[:3], *empty[5:50], *NAMES[3:], *empty[50:]])
    wide.insert(0, "Indicator Name", "GDP per head")
    series = read('"Data Source","WDI",\n\n' + wide.rename_axis("Country Name").to_csv())
    assert_is(series, table)


def test_counts_under_a_header_of_samples_ask_to_be_transposed():
    samples = [f"M{mouse}_D{day}" for mouse in (1, 2) for day in range(15)]
    counts = np.random.default_rng(0).poisson(40, (50, 30))
    text = pd.DataFrame(counts, [f"OTU {n}" for n in range(50)], samples).to_csv()
    with pytest.raises(ValueError, match="transpose=True"):
        read(text)
    assert len(read(text, transpose=True).channels) == 50


@pytest.mark.parametrize(
    "line",
    [
        "Ch{0}=1,{1},{2}",
        "gain_{0}: {1}, {2}, 4",
        "epoch {0} loss {1} accuracy {2}",
        "2024-01-01 12:00:{0:02} INFO worker took {1} ms for {2} rows",
        "<point> {0} {1} {2} </point>",
    ],
)
def test_text_that_is_no_table_is_refused(line):
    text = "\n".join(line.format(n, *row) for n, row in enumerate(TABLE.to_numpy()[:60, :2]))
    with pytest.raises(ValueError, match="no table of samples"):
        read(text)


def edf(path, slow=(), annotations=None):
    signals = [
        edfio.EdfSignal(
            np.array(column)[:: 1 + (name in slow)], 100 / (1 + (name in slow)), label=name
        )
        for name, column in TABLE.items()
    ]
    edfio.Edf(signals, annotations=annotations).write(path)
    return path


def test_channels_of_an_edf_are_fitted_at_their_own_rate_or_refused(tmp_path):
    path = edf(tmp_path / "mixed.edf", slow="ef")
    for attempt in (lambda: read(path), lambda: quick_fit(mne.io.read_raw(path))):
        with pytest.raises(ValueError, match="'e', 'f' were recorded at 50 Hz"):
            attempt()
    assert_is(read(path, exclude=["e", "f"]), TABLE[list("abcd")])
    assert_is(slow := read(path, channels=["e", "f"]), TABLE[["e", "f"]][::2])
    assert quick_fit(slow).sampling_rate_ == 50


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_truncated_edf_and_the_pauses_of_one_are_told(tmp_path):
    data = edf(path := tmp_path / "a.edf", annotations=[]).read_bytes()
    path.write_bytes(data[:-2000])
    assert "truncated: it has 10 of its 12 records" in read(path).notes[0]
    for second in (11, 10):
        data = data.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    path.write_bytes(data.replace(b"EDF+C", b"EDF+D"))
    series = read(path)
    assert [len(trial) for trial in series.trials] == [1000, 200]
    assert "1 pause" in series.notes[0]


def test_a_stated_filter_counts_only_if_the_data_show_it():
    envelope = raw().filter(20, 30).apply_hilbert(envelope=True)
    assert quick_fit(envelope).band_[0] == 0
    stale = raw()
    with stale.info._unlock():
        stale.info["highpass"], stale.info["lowpass"] = 10, 25
    assert quick_fit(stale).band_ == (0, 50)


def test_what_is_left_out_of_a_raw_is_told():
    recording = raw(kinds=["eeg"] * 5 + ["ecg"])
    recording.info["bads"] = ["e"]
    recording.set_annotations(mne.Annotations([2, 6], [1, 1], ["BAD_blink", "Badminton"]))
    model = quick_fit(recording)
    assert (model.channels_, model.n_samples_) == (list("abcd"), 1100)
    for words, warning in zip(["'f' (ecg)", "'e'", "100 rows"], model.warnings_, strict=False):
        assert words in warning
    with pytest.raises(ValueError, match="each of the 2 trials"):
        quick_fit(recording, groups=np.arange(1200) // 600)
    with pytest.raises(ValueError, match="all of it is marked as bad"):
        quick_fit(recording.set_annotations(mne.Annotations([0], [12], ["bad"])))


def test_epochs_take_a_label_each():
    epochs, groups = mne.make_fixed_length_epochs(raw(), 2), list("xxxyyy")
    assert list(quick_fit(epochs, groups=groups).strengths(epochs, groups=groups).index) == [
        "x",
        "y",
    ]


def test_the_dimensions_of_an_xarray_go_by_their_names():
    values = TABLE.to_numpy().reshape(4, 300, 6).T
    array = xr.DataArray(values, {"channel": NAMES}, ["channel", "time", "visit"])
    assert quick_fit(array).channels_ == NAMES
    assert quick_fit(array.rename(channel="x", visit="participant")).channels_ == NAMES
    for unclear in (array.rename(channel="x", visit="y"), array[0].rename(visit="participant")):
        with pytest.raises(ValueError, match="rename them"):
            quick_fit(unclear)


def test_polars_takes_dates_as_groups_and_durations_as_times():
    table = TABLE.assign(day=DATES[:12].repeat(100))
    expected = quick_fit(table, groups="day").edges_
    assert quick_fit(pl.from_pandas(table), groups="day").edges_.equals(expected)
    timed = pl.from_pandas(table.assign(since=DATES - DATES[0]))
    assert quick_fit(timed, groups="day").edges_.equals(expected)
    assert quick_fit(timed.drop("day")).channels_ == NAMES


def test_groups_reach_the_fit_in_a_grid_search():
    groups = np.arange(1200) // 300
    table = TABLE.add(5.0 * groups, axis=0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = LatentGraphicalModel(correct=False).set_fit_request(groups=True)
        search = GridSearchCV(
            model.set_score_request(groups=True), {"order": [2]}, cv=GroupKFold(2)
        )
        best = search.fit(table, groups=groups).best_estimator_
    assert (edge_names(best), best.n_latent_) == (LINKED, 0)


def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (path := tmp_path / "problem.npz").touch(0o600)
    save(small_problem(0), path)
    write_all(tmp_path, {path.name: path.read_bytes()}, overwrite=True)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_tables_own_attrs_mean_nothing():
    table = TABLE.copy()
    table.attrs = {"sampling_rate": "daily", "band": "alpha", "subject": ["x"]}
    assert quick_fit(table).sampling_rate_ is None
    assert quick_fit(read(table)).edges_.equals(quick_fit(TABLE).edges_)


@pytest.mark.parametrize("lengths", [[30] * 40, [10, 50, 20, 40] * 10])
def test_a_valves_position_is_a_channel(lengths):
    positions = np.random.default_rng(0).choice([0, 25, 50, 100], 40).repeat(lengths)
    assert read(TABLE.assign(valve=positions)).channels == [*NAMES, "valve"]
