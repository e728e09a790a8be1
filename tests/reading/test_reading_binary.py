"""Excel, Parquet, NumPy and MATLAB files."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from slgm_cvx import read_series
from tests.support import DATA

ARRAY = np.random.default_rng(2).normal(size=(40, 3)).round(6)
TABLE = pd.DataFrame(ARRAY, columns=["a", "b", "c"])
DATED = TABLE.set_index(pd.date_range("2024", periods=40, name="day"))


def workbook(path, **sheets):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"About": ["Measured in 2024"]}).to_excel(writer, sheet_name="Read me")
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, startrow=2, startcol=1)


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"], file["fs"] = ARRAY.T, [[256.0]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.xlsx": lambda path: workbook(path, data=DATED[::-1]),
    "a.parquet": lambda path: DATED[::-1].to_parquet(path),
    "zoned.parquet": lambda path: DATED.tz_localize("Asia/Kolkata").reset_index().to_parquet(path),
    "nullable.parquet": lambda path: TABLE.astype("Float64").to_parquet(path),
    "a.npy": lambda path: np.save(path, ARRAY),
    "big-endian.npy": lambda path: np.save(path, ARRAY.astype(">f8")),
    "records.npy": lambda path: np.save(path, TABLE.to_records()),
    "a.npz": lambda path: np.savez(path, x=ARRAY[::-1], names=list(TABLE), t=-np.arange(40)),
    "vectors.npz": lambda path: np.savez(path, **TABLE, fs=256),
    "a.mat": lambda path: savemat(path, {"y": ARRAY, "fs": 256}),
    "struct.mat": lambda path: savemat(
        path, {"s": {"y": ARRAY, "labels": np.array(list("abc"), object)}}
    ),
    "v73.mat": matlab_73,
}
UNNAMED = {"a.npy", "big-endian.npy", "a.mat", "v73.mat"}


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_gives_the_table_whatever_the_file_is_called(name, tmp_path):
    WRITERS[name](tmp_path / name)
    series = read_series((tmp_path / name).rename(tmp_path / "data"), quiet=True)
    np.testing.assert_array_equal(series.trials[0], ARRAY)
    assert series.channels == ([f"column {n}" for n in "123"] if name in UNNAMED else list(TABLE))
    assert series.warnings == []


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_an_error_that_names_it(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=f"{name}: it cannot be read"):
        read_series(path)


def test_several_sheets_or_arrays_need_a_choice(tmp_path):
    workbook(tmp_path / "a.xlsx", rest=TABLE, task=2 * TABLE)
    np.savez(tmp_path / "a.npz", rest=ARRAY, task=2 * ARRAY)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"2 tables.*table='rest'"):
            read_series(path)
        series = read_series(path, table="task", quiet=True)
        np.testing.assert_allclose(series.trials[0], 2 * ARRAY)
        assert "other tables are left out: 'rest'" in series.notes
        assert len(read_series(path, table="all", quiet=True).trials) == 2


def test_a_wide_array_needs_a_word(tmp_path):
    np.save(path := tmp_path / "a.npy", ARRAY.T)
    with pytest.raises(ValueError, match="3 rows and 40 columns, and looks transposed"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, transpose=True).trials[0], ARRAY)
    assert read_series(path, transpose=False).trials[0].shape == (3, 40)


def test_stacks_and_cell_arrays_are_trials(tmp_path):
    np.save(tmp_path / "a.npy", [ARRAY, 2 * ARRAY])
    savemat(tmp_path / "a.mat", {"y": np.dstack([ARRAY, 2 * ARRAY])})
    savemat(tmp_path / "cells.mat", {"y": np.array([ARRAY[:30], 2 * ARRAY], object)})
    for path in tmp_path.iterdir():
        _, second = read_series(path, quiet=True).trials
        np.testing.assert_array_equal(second, 2 * ARRAY)


def test_a_sentinel_in_single_precision_is_matched(tmp_path):
    np.save(path := tmp_path / "a.npy", np.where(ARRAY > 1, -99.99, ARRAY).astype(np.float32))
    np.testing.assert_array_equal(read_series(path, missing=-99.99).trials[0].isna(), ARRAY > 1)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (ARRAY.astype(object), "never unpickled"),
        (ARRAY * 1j, "complex"),
        (ARRAY[:, 0], "at least two channels"),
        (np.ones((2, 2, 2, 2)), "no array of"),
    ],
)
def test_an_array_that_is_no_series(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        read_series(tmp_path / "a.npy")


def test_a_saved_model_is_no_series():
    with pytest.raises(ValueError, match="saved model"):
        read_series(DATA / "model-v1.npz")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.xlsx", "openpyxl", "excel"),
        ("a.parquet", "pyarrow.parquet", "parquet"),
        ("v73.mat", "h5py", "matlab"),
    ],
)
def test_a_missing_library_says_how_to_install_it(name, module, extra, tmp_path, monkeypatch):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"pip install .*slgm-cvx\[{extra}\]"):
        read_series(tmp_path / name)
