"""What files say of themselves: labels, fill values, dimensions, calendars and annotations."""

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xarray as xr

from slgm_cvx import LatentGraphicalModel, read_series
from slgm_cvx.reading.context import Stated
from tests.support import linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning", "ignore::RuntimeWarning")
mne.set_log_level("error")

TABLE = linked_table(1200).round(3)
NAMES = list(TABLE)
RNG = np.random.default_rng(0)
HOLES = RNG.random(TABLE.shape) < 0.05


def read(source, **options):
    return read_series(source, quiet=True, **options)


def assert_is(series, table):
    assert (series.channels, len(series.trials), series.warnings) == (list(table), 1, [])
    np.testing.assert_allclose(series.trials[0], table, atol=2e-3)


def write_stata(table, labels, path):
    table.to_stata(path, write_index=False, value_labels=labels, version=118)


def write_spss(table, labels, path):
    pyreadstat.write_sav(table, str(path), variable_value_labels=labels)


@pytest.mark.parametrize("write", [write_stata, write_spss])
def test_value_labels_tell_codes_and_nominal_variables_from_scales(tmp_path, write):
    right = pd.DataFrame(
        RNG.integers(1, 6, (300, 5)), columns=["ends", "full", "de", "pole", "town"]
    )
    right["pole"] -= 3
    table, absent = right.copy(), np.arange(300) % 17 == 3
    table.loc[absent, ["ends", "full", "de"]] = [-1, 6, -2]
    agreement = [
        "Strongly disagree",
        "Disagree",
        "Neither",
        "Agree",
        "Strongly agree",
        "Don't know",
    ]
    labels = {
        "ends": {-1: "Refused", 1: "Calm", 5: "Tense"},
        "full": dict(enumerate(agreement, start=1)),
        "de": {-2: "trifft nicht zu"},
        "pole": {-2: "Sad", 2: "Happy"},
        "town": dict(enumerate(["Oslo", "Bern", "Riga", "Rome", "Lyon"], start=1)),
    }
    write(table, labels, tmp_path / "survey")
    right.loc[absent, ["ends", "full", "de"]] = np.nan
    assert_is(series := read(tmp_path / "survey"), right.drop(columns="town"))
    assert "Refused (-1)" in series.notes[0]
    assert read(tmp_path / "survey", channels="ends,town").channels == ["ends", "town"]


def netcdf(path, values, attrs=(), times=None, units="days since 2001-01-01", **options):
    """Written as it is, without the fill value that xarray would declare."""
    clock = {"units": units, "calendar": options.get("calendar", "standard")}
    times = np.arange(len(values)) if times is None else times
    coordinates = {"station": NAMES, "time": ("time", np.asarray(times, float), clock)}
    dataset = xr.Dataset({"flow": (("time", "station"), values, dict(attrs))}, coordinates)
    dataset.to_netcdf(path, engine=options.get("engine"), encoding={"flow": {"_FillValue": None}})
    return path


PACKED = {"scale_factor": 0.001, "add_offset": 5.0}


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    ("kind", "code", "attrs"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, {}),
        ("f4", -70, {"valid_range": np.float32([-50, 50])}),
        ("f8", 70, {"valid_max": 50.0}),
        ("i2", -32767, PACKED),
        ("i2", 31000, PACKED | {"valid_range": np.int16([-30000, 30000])}),
        ("i2", 31000, PACKED | {"valid_range": np.float32([-25, 25])}),
    ],
)
def test_netcdf_fill_values_and_invalid_ones_are_missing(tmp_path, engine, kind, code, attrs):
    stored = (1000 * (TABLE - 5)).round() if kind == "i2" else TABLE
    path = netcdf(
        tmp_path / "a.nc", np.where(HOLES, code, stored).astype(kind), attrs, engine=engine
    )
    assert_is(read(path), TABLE.mask(HOLES))
    with xr.open_dataset(path) as opened:
        model = LatentGraphicalModel(order=0, n_latent=0).fit(opened["flow"])
    assert np.abs(model.covariance_ - TABLE.cov()).max(axis=None) < 0.5


def test_the_fill_value_of_hdf5_is_missing(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["signals"], file["names"] = np.where(HOLES, -3.5, TABLE + 0.0001), NAMES
        file["signals"].attrs["_FillValue"] = -3.5
    assert_is(read(tmp_path / "a.h5"), TABLE.mask(HOLES))


@pytest.mark.parametrize(
    ("units", "calendar", "step"),
    [
        ("days since 2003-01-01", "noleap", 1),
        ("days since 1850-01-01", "360_day", 30),
        ("hours since 0001-01-01", "julian", 6),
        ("months since 1960-01-01", "standard", 1),
        ("months since 1960-01-01", "360_day", 1),
    ],
)
def test_any_calendar_is_read_and_only_its_true_gaps_are_seen(tmp_path, units, calendar, step):
    def written(rows):
        values, times = TABLE.to_numpy()[rows], step * rows + 0.5
        return netcdf(tmp_path / "a.nc", values, (), times, units, calendar=calendar)

    assert_is(read(written(np.arange(1200))), TABLE)
    (trial,) = read(written(np.r_[:600, 603:1200])).trials
    assert np.flatnonzero(trial["a"].isna()).tolist() == [600, 601, 602]


def test_an_array_in_a_calendar_without_leap_days_has_no_gap():
    times = xr.date_range("2003", periods=1200, calendar="noleap", use_cftime=True)
    array = xr.DataArray(TABLE, {"time": times, "site": NAMES}, ["time", "site"])
    model = LatentGraphicalModel(order=0, n_latent=0).fit(array)
    assert (model.n_samples_, model.warnings_) == (1200, [])


def test_a_third_dimension_holds_trials_only_if_its_name_says_so(tmp_path):
    coordinates = {"depth": [0, 10], "time": pd.date_range("2001", periods=1200), "station": NAMES}
    array = xr.DataArray([TABLE, -TABLE], coordinates, list(coordinates), name="heat")
    with pytest.raises(ValueError, match=r"'depth'.*isel\(depth=0\)"):
        LatentGraphicalModel().fit(array)
    array.to_netcdf(path := tmp_path / "a.nc")
    with pytest.raises(ValueError, match="table='heat:depth=0'"):
        read(path)
    assert_is(read(path, table="heat:depth=10"), -TABLE)
    array.rename(depth="member").to_netcdf(path)
    assert len(read(path).trials) == 2


def raw(names=NAMES):
    return mne.io.RawArray(1e-5 * TABLE.to_numpy().T, mne.create_info(names, 100, "eeg"))


@pytest.mark.parametrize("first", [500, 501])
def test_a_boundary_of_eeglab_ends_a_trial(tmp_path, first):
    marks = mne.Annotations([(first - 0.5) / 100], [2], ["boundary"])
    raw().set_annotations(marks).export(tmp_path / "a.set")
    assert list(map(len, read(tmp_path / "a.set").trials)) == [first, 1200 - first]


def test_a_new_segment_of_brainvision_ends_a_trial(tmp_path):
    raw().export(tmp_path / "a.vhdr")
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write("Mk1=New Segment,,1,1,0\nMk2=New Segment,,701,1,0\n")
    assert list(map(len, read(tmp_path / "a.vhdr").trials)) == [700, 500]


def test_an_annotation_of_one_channel_blanks_only_that():
    marks = mne.Annotations([3], [1], ["BAD_pop"], ch_names=[["c"]])
    recording = raw().set_annotations(marks)
    model = LatentGraphicalModel(order=0, n_latent=0).fit(recording)
    assert model.n_samples_ == 1200
    np.testing.assert_allclose(model.missing_share_, np.eye(6)[2] / 12)
    assert np.isfinite(recording.get_data()).all()


def edf(path, names=NAMES, slow=(), step=2):
    steps = [step if name in slow else 1 for name in names]
    signals = [
        edfio.EdfSignal(np.array(column)[::by], 100 / by, label=name)
        for name, column, by in zip(names, TABLE.to_numpy().T, steps, strict=True)
    ]
    edfio.Edf(signals).write(path)
    return path


def test_the_labels_of_an_edf_tell_other_signals_from_eeg(tmp_path):
    names = ["EEG Fz", "Temporal", "Oz", "ECG II", "EOG left", "Resp oro-nasal"]
    series = read(path := edf(tmp_path / "a.edf", names, slow=names[5:]))
    assert series.channels == names[:3]
    assert "'ECG II' (ecg)" in series.notes[0]
    assert read(path, channels="Oz,ECG II").channels == ["Oz", "ECG II"]


@pytest.mark.parametrize("step", [2, 4])
@pytest.mark.parametrize(("raw_loaded", "loaded"), [(True, True), (True, False), (False, True)])
def test_epochs_of_mixed_rates_are_refused_as_their_raw_is(tmp_path, raw_loaded, loaded, step):
    recording = mne.io.read_raw(edf(tmp_path / "a.edf", slow="ef", step=step), preload=raw_loaded)
    epochs = mne.make_fixed_length_epochs(recording, 2, preload=loaded)
    with pytest.raises(ValueError, match=f"'e', 'f' were recorded at {100 // step} Hz"):
        LatentGraphicalModel().fit(epochs)


def test_epochs_that_share_a_steep_filter_are_not_taken_for_mixed_rates():
    epochs = mne.make_fixed_length_epochs(raw().resample(400), 2, preload=True)
    assert LatentGraphicalModel(order=0, n_latent=0).fit(epochs).sampling_rate_ == 400


def test_a_rate_that_only_a_later_trial_states_is_used():
    plain = linked_table(200)
    timed = Stated(sampling_rate=100).on(linked_table(200, 1))
    assert LatentGraphicalModel(order=0).fit([plain, timed]).sampling_rate_ == 100
