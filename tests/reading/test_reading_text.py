"""Text files as people save them."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import DataWarning, read_series

NAMES = ["left", "right", "débit", "T"]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(0, 900, (60, 4)).round(2), columns=NAMES)
CSV = TABLE.to_csv(index=False)
HEAD, *ROWS = CSV.splitlines()
BODY = "\n".join(ROWS) + "\n"
NUMBERED = [f"column {number}" for number in (1, 2, 3, 4)]


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_series(io.BytesIO(data), quiet=True, **options)


def spelt(style, separator=","):
    return TABLE.map(style).to_csv(index=False, sep=separator)


def with_line(text, after=20):
    return "\n".join([HEAD, *ROWS[:after], text, *ROWS[after:]])


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
    return buffer.getvalue()


SPELLINGS = {
    "clean": (CSV, ""),
    "BOM and CRLF": (CSV.replace("\n", "\r\n").encode("utf-8-sig"), ""),
    "old Mac": (CSV.replace("\n", "\r"), ""),
    "UTF-16": (CSV.replace(",", "\t").encode("utf-16"), ""),
    "UTF-16 unmarked": (CSV.encode("utf-16-le"), "UTF-16"),
    "UTF-32": (CSV.encode("utf-32"), ""),
    "cp1252": (CSV.encode("cp1252"), "cp1252"),
    "decomposed accent": (CSV.replace("é", "e\u0301"), ""),
    "gzip": (gzip.compress(CSV.encode()), ""),
    "zip": (zipped(CSV), ""),
    "decimal commas": (TABLE.to_csv(index=False, sep=";", decimal=","), "decimal marks"),
    "quoted decimal commas": (TABLE.to_csv(index=False, decimal=","), "decimal marks"),
    "tabs and decimal commas": (TABLE.to_csv(index=False, sep="\t", decimal=","), "decimal marks"),
    "thousands commas": (spelt("{:,.2f}".format), ""),
    "thousands points": (
        spelt(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), ";"),
        "decimal marks",
    ),
    "thousands spaces": (spelt(lambda x: f"{x:_.2f}".replace("_", "\u202f"), ";"), ""),
    "brackets": (spelt(lambda x: f"({-x})" if x < 0 else x), ""),
    "minus sign": (CSV.replace("-", "−"), ""),
    "Fortran": (spelt(lambda x: f"{x:.8E}".replace("E", "D")), ""),
    "units in cells": (spelt("{} mV".format), "'mV'"),
    "pipes": (CSV.replace(",", "|"), ""),
    "aligned": (TABLE.to_string(index=False), ""),
    "padded": (CSV.replace(",", " , "), ""),
    "quoted": (TABLE.to_csv(index=False, quoting=1), ""),
    "R": (TABLE.set_axis(range(1, 61)).to_csv(sep=" ", index_label=False), "one name short"),
    "savetxt": (f"# a run\n# {CSV.replace(',', ' ')}", "above the table"),
    "title": ("Rivers, 2024\n\n" + CSV, "line 1, 'Rivers, 2024'"),
    "title with a quote": ('"Rivers\n' + CSV, "above the table"),
    "metadata": ("Rate,256\nGain,2\nSite,4\nDate,2024-01-05\n" + CSV, "lines 1–4"),
    "sep line": ("sep=;\n" + CSV.replace(",", ";"), "above the table"),
    "groups": ("A,A,B,B\n" + CSV, "above the table"),
    "units": (f"{HEAD}\nm,m,m3/s,°C\n{BODY}", "under the names"),
    "no units": (f"{HEAD}\n-,-,-,-\n{BODY}", "under the names"),
    "unknown units": (f"{HEAD}\nrod,perch,cusec,Réaumur\n{BODY}", "under the names"),
    "blank after header": (f"{HEAD}\n\n{BODY}", ""),
    "blank row": (with_line(""), "first line 22"),
    "bare separators": (with_line(",,,"), "keep_rows=True"),
    "comment": (with_line("# 3 electrodes moved"), "1 comment"),
    "trailing columns": (CSV.replace("\n", ",,\n") + ",,,,,\n" * 3, "3 empty lines"),
    "trailing separator in data": (HEAD + "\n" + BODY.replace("\n", ",\n"), ""),
    "footer": (CSV + "\nSource: the agency, 2024\n60 rows\n", "lines 63–64"),
    "labelled totals": (CSV + "Total,1,2,3\n", "below the table"),
    "totals": (CSV + ",".join(TABLE.sum().round(2).astype(str)), "totals"),
    "index": (TABLE.to_csv(), "not fitted: 'column 1'"),
    "labels": (TABLE.assign(state="at rest").to_csv(index=False), "text are left out: 'state'"),
    "empty column": (TABLE.assign(spare=np.nan).to_csv(index=False), "no values"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_gives_the_clean_table_and_tells_its_guesses(name):
    content, note = SPELLINGS[name]
    series = read(content)
    pd.testing.assert_frame_equal(series.trials[0], TABLE, check_exact=True)
    assert (len(series.trials), series.warnings) == (1, [])
    assert note in " ".join(series.notes) if note else not series.notes
    assert not any("\n" in note for note in series.notes)


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (BODY, {}, NUMBERED),
        ("A title\n" + BODY, {}, NUMBERED),
        ("0,1,2,3\n" + BODY, {}, ["0", "1", "2", "3"]),
        (TABLE.set_axis(range(4), axis=1).to_csv(), {}, ["0", "1", "2", "3"]),
        ("407,12,9001,55\n" + BODY, {}, ["407", "12", "9001", "55"]),
        ("0.5,1.5,2.5,3.5\n" + BODY, {"header": 1}, ["0.5", "1.5", "2.5", "3.5"]),
        ("1 Mo,3 Mo,1 Yr,10 Yr\n" + BODY, {}, ["1 Mo", "3 Mo", "1 Yr", "10 Yr"]),
        ("NA,EU,null,AS\n" + BODY, {}, ["NA", "EU", "null", "AS"]),
        ('"a\n(mV)",b,"c, d",e\n' + BODY, {}, ["a (mV)", "b", "c, d", "e"]),
        ("A,A,B,B\nx,y,x,y\n" + BODY, {}, ["A x", "A y", "B x", "B y"]),
        ("A,,B,\nx,y,x,y\n" + BODY, {}, ["A x", "A y", "B x", "B y"]),
        ("a,a,b,b\n" + BODY, {"header": 0}, NUMBERED),
        (TABLE.T.to_csv(), {"transpose": True}, NAMES),
        (TABLE.T.to_csv(header=False, index=False), {"transpose": True}, NUMBERED),
    ],
    ids=range(14),
)
def test_names(content, options, names):
    (table,) = read(content, **options).trials
    assert list(table) == names
    np.testing.assert_array_equal(table, TABLE)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["температура", "давление", "влажность", "скорость ветра"], "cp1251"),
        (["気温", "しつど", "風の速さ", "雨の量"], "cp932"),
        (["気温", "湿度", "a", "b"], "cp932"),
        *(([name, "b", "c", "d"], "cp1252") for name in ("T (°C)", "Preis €", "µV", "m²", "café")),
    ],
)
def test_other_scripts(names, encoding):
    content = TABLE.set_axis(names, axis=1).to_csv(index=False).encode(encoding)
    assert "`encoding`" in read(content).notes[0]
    assert read(content).channels == read(content, encoding=encoding).channels == names


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NULL", "-", "?", "#N/A", "#DIV/0!", " nan "])
def test_a_missing_value_keeps_its_row(word):
    (table,) = read(with_line(f"{word},2,3,4")).trials
    assert table.shape == (61, 4)
    assert np.argwhere(table.isna().to_numpy()).tolist() == [[20, 0]]


def test_rows_of_missing_values_are_steps():
    assert read(with_line("NaN,NaN,NaN,NaN")).trials[0].loc[20].isna().all()
    assert read(with_line(",,,"), keep_rows=True).trials[0].loc[20].isna().all()


def test_points_are_thousands_where_quoted_commas_are_decimals():
    text = 'a,b\n"1,5",2.101\n"0,25",987\n"3,5",1.004\n'
    assert read(text).trials[0]["b"].tolist() == [2101, 987, 1004]


def test_a_short_line_is_reported():
    series = read(CSV + "5,6")
    assert "first on line 62" in series.warnings[0]
    assert series.trials[0].iloc[-1].tolist()[:2] == [5, 6]


@pytest.mark.parametrize("code", ["-200", "-99.99", "9999", "1e+30"])
def test_a_code_that_is_declared_is_read_as_missing(code):
    table = TABLE.abs() / 100
    table.iloc[[3, 17, 40], 1] = float(code)
    series = read(table.to_csv(index=False), missing=code)
    assert (series.warnings, series.trials[0].isna().sum().tolist()) == ([], [0, 3, 0, 0])


def test_ordinary_repeats_are_no_sentinels():
    rng = np.random.default_rng(0)
    table = {
        "rain": rng.exponential(5, 2000).round(1) * (rng.random(2000) < 0.3),
        "clipped": rng.normal(size=2000).clip(-1, 1),
        "counts": rng.poisson(20, 2000),
        "switch": 100 * rng.integers(2, size=2000),
        "heavy": rng.standard_t(2, 2000).round(1),
    }
    assert read(pd.DataFrame(table).to_csv(index=False)).warnings == []


def test_channels_are_chosen_and_left_out_by_name():
    assert read(CSV, channels="T,left").channels == ["T", "left"]
    assert read(CSV, exclude=["T", "débit"]).channels == ["left", "right"]
    assert read(with_line("1,oops,3,4"), exclude="right").channels == ["left", "débit", "T"]
    counting = TABLE.assign(ramp=range(60)).to_csv(index=False)
    assert read(counting, channels=["ramp", "T"]).channels == ["ramp", "T"]


def test_several_tables_are_told_apart():
    content = f"First\n{CSV}\nSecond\n{(2 * TABLE).to_csv(index=False)}"
    with pytest.raises(ValueError, match=r"2 tables.*lines 3–62.*lines 66–125.*table='1'"):
        read(content)
    pd.testing.assert_frame_equal(read(content, table=2).trials[0], 2 * TABLE)
    assert len(read(content, table="all").trials) == 2


def test_several_files_are_trials_with_their_columns_matched(tmp_path):
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]
    for path, table in zip(paths, (TABLE, TABLE.iloc[:30, ::-1], TABLE.iloc[:, :3]), strict=True):
        table.to_csv(path, index=False)
    pd.testing.assert_frame_equal(read_series(paths[:2]).trials[1], TABLE[:30])
    with pytest.raises(ValueError, match=r"a.csv and .*c.csv has 'T'.*`channels`"):
        read_series(paths)


def test_the_library_tells_notes_and_warnings_too(caplog):
    with pytest.warns(DataWarning, match="lacking"):
        read_series(io.StringIO(f"A title\n{CSV}1,2"))
    assert "above the table" in caplog.text


def test_tiny_numbers_keep_their_digits():
    (table,) = read((TABLE * 1e-16).to_csv(index=False, float_format="%.25f")).trials
    np.testing.assert_allclose(table * 1e16, TABLE, rtol=1e-7)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEAD, {}, "too few samples"),
        (bytes(range(256)), {}, "not text"),
        (gzip.compress(CSV.encode())[:-30], {}, "compressed"),
        (with_line("1,oops,3,4"), {}, "'right' has 'oops'.* line 22.*missing='oops'"),
        (with_line("1,<0.5,3,4"), {}, "'<0.5'"),
        (with_line("1,3 kg,3,4"), {}, "'3 kg'"),
        (with_line("1,inf,3,4"), {}, "infinite value on line 22"),
        (with_line("1,2,3,4,5"), {}, "line 22 has 5 fields"),
        (with_line('1,"2,3,4'), {}, "line 22 has a quote"),
        (with_line("1,2").replace(",", " "), {}, "line 22 has 2 fields"),
        (f"{HEAD},e,f\n{BODY}", {}, "line 2 has 4 fields, but the header has 6"),
        (f"{HEAD}\n{BODY.replace('.', ',')}", {}, "8 fields"),
        ("a;b\n1,234;987\n2,345;5\n12;3,456\n", {}, "'1,234'.*decimal="),
        (TABLE.T.to_csv(header=False), {}, "looks transposed.*transpose=True"),
        ("a\n1\n3\n2\n", {}, "at least two channels"),
        (CSV, {"exclude": "Left"}, "did you mean 'left'"),
        (CSV, {"channels": "zzz"}, "no column 'zzz'.* it has 'left'"),
        (CSV, {"table": 2}, "no table '2'"),
        (CSV, {"header": 99}, "no line 99"),
        (CSV, {"encoding": "hex"}, "no encoding"),
        (CSV, {"encoding": "ascii"}, "'ascii' codec can't decode"),
        (CSV, {"separator": "::"}, "one character"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_what_is_wrong_or_ambiguous_is_named(content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_the_decimal_option_settles_it():
    content = "a;b\n1,234;987\n2,345;5\n12;3,456\n"
    assert read(content, decimal=",").trials[0]["a"].tolist() == [1.234, 2.345, 12]
    assert read(content, decimal=".").trials[0]["a"].tolist() == [1234, 2345, 12]


def test_a_file_beyond_the_memory_limit_is_refused_unread(tmp_path, monkeypatch):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    monkeypatch.setenv("SLGM_MEMORY_LIMIT_GB", "0.5")
    with pytest.raises(ValueError, match=r"reading 1 GB.*limit is 0\.5 GB"):
        read_series(path)
    with pytest.raises(ValueError, match=r"limit is 0\.5 GB"):
        read(gzip.compress(bytes(2 * 10**8), 1))
