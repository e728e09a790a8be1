"""Whatever the input, a parser gives a result or a ValueError. FUZZ_EXAMPLES sets the count."""

import io
import json
import os
import traceback
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from slgm_cvx import LatentGraphicalModel, Solution, audit, load, read_series, save
from tests.support import DATA

COUNT = int(os.environ.get("FUZZ_EXAMPLES", 0))
fuzz = settings(
    max_examples=COUNT or 100,
    derandomize=not COUNT,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

NAMES = ["a", "b", "c", "time", "date", "t", "year", "month", "day", "hour", "MM", "mm", "id"]
NAMES += ["subject", "beep", "trial", "index", "value", "sample"]
ODD = [
    "",
    " ",
    "NA",
    "-",
    ":",
    "#",
    '"',
    '""',
    "1,5",
    "1.234",
    "1 000",
    "5 kg",
    "7 p",
    "(3)",
    "1e999",
]
ODD += [
    "inf",
    "true",
    "total",
    "12:30",
    "2020-01",
    "Q1 2020",
    "x",
    "\x00",
    "−1",
    "٣",
    "²",
    "9" * 30,
]
cells = st.one_of(
    st.sampled_from(ODD + NAMES),
    st.integers(-3, 40).map(str),
    st.floats().map(str),
    st.text(max_size=4),
)
FORMATS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%y %H:%M",
    "%Y%m%d",
    "%b %Y",
    "%H:%M:%S",
    "%Y-%m-%dT%H:%M:%SZ",
]


@st.composite
def columns(draw, length):
    """Mostly regular, as a real column is, with a few cells changed."""
    rows, kind = np.arange(length), draw(st.integers(0, 6))
    size, step = (
        draw(st.integers(1, 30)),
        draw(st.sampled_from([0, 1, -1, 60, 3600, 86400, 3e6, 0.004])),
    )
    times = pd.Timestamp("2020-02-27") + pd.to_timedelta(
        step * (rows if kind % 2 else rows % size), "s"
    )
    values = [
        np.random.default_rng(size).normal(size=length).round(2),
        times.strftime(draw(st.sampled_from(FORMATS))),
        times.strftime(draw(st.sampled_from(FORMATS))),
        rows // size,
        rows % size,
        draw(st.sampled_from([0, 2000, 1.6e9, 1.6e18, 1e308])) + step * rows,
        [f"s{row // size}" for row in rows],
    ][kind]
    column = [draw(st.sampled_from(NAMES)), *map(str, values)]
    for row, cell in draw(st.lists(st.tuples(st.integers(0, length), cells), max_size=3)):
        column[row] = cell
    return column


@st.composite
def tables(draw):
    chosen = draw(
        st.lists(columns(draw(st.sampled_from([24, 60, 5, 2, 1, 0]))), min_size=1, max_size=5)
    )
    rows = chosen if draw(st.integers(0, 7)) == 7 else zip(*chosen, strict=True)
    separator = draw(st.sampled_from(",;\t |"))
    lines = [separator.join(row) for row in rows]
    for place, extra in draw(
        st.lists(st.tuples(st.integers(0, 60), st.lists(cells, max_size=4)), max_size=2)
    ):
        lines.insert(place, separator.join(extra))
    return "\n".join(lines)


options = st.fixed_dictionaries(
    {},
    optional={
        "transpose": st.booleans(),
        "header": st.integers(0, 3),
        "skip": st.integers(0, 3),
        "keep_rows": st.booleans(),
        "decimal": st.sampled_from(".,"),
        "date_format": st.sampled_from(FORMATS),
        "long": st.lists(st.sampled_from(NAMES), min_size=3, max_size=3),
        **dict.fromkeys(("time", "trial", "exclude", "channels"), st.sampled_from(NAMES)),
    },
)


def reads_or_refuses(content, given_options):
    """Whether the content was read. A refusal must be one of the package's own."""
    try:
        series = read_series(content, quiet=True, **given_options)
    except ValueError as error:
        cause = error.__context__ or error  # the outer one only adds the file's name
        # A ValueError that NumPy or pandas raised by accident names no cause.
        place = traceback.extract_tb(cause.__traceback__)[-1]
        if not ("slgm_cvx" in place.filename and "raise" in place.line):
            raise cause from None
        return False
    assert not np.isinf(pd.concat(series.trials).to_numpy()).any()
    assert sum(map(len, series.trials)) <= 3 * len(content.getvalue())
    return True


@pytest.mark.slow
def test_text_tables_and_dates():
    accepted = []

    @fuzz
    @given(tables(), st.one_of(st.just({}), st.just({}), options))
    @example("a,a,a,a\n2020-02-27,0.35,0.35,0.35", {"transpose": True, "time": "a"})
    @example("a\n0.35", {"trial": "a"})
    @example("a,trial\n0.35,0\n0.82,s0\n0.33,s0\n-1.3,s0\n0.91,s0", {})
    @example("a,b\n1,x\n2,x\n3,y\n4,y", {"time": "a", "channels": "a"})
    @example("time\n0\n1e308\n1.234" + 22 * "\n1e308", {})
    def attempt(text, given_options):
        accepted.append(reads_or_refuses(io.StringIO(text), given_options))

    attempt()
    assert 5 <= sum(accepted) < len(accepted)


def test_bytes():
    starts = [b"", b"PK\x03\x04", b"\x93NUMPY\x01\x00", b"\x1f\x8b", b"\xff\xfe", b"1,2\n"]
    table = b"a,b\n0.3,1.5\n-0.2,0.7\n0.9,-1.1\n0.4,0.2\n"

    @fuzz
    @given(st.sampled_from([*starts, table]), st.binary())
    def attempt(start, rest):
        reads_or_refuses(io.BytesIO(start + rest), {})

    attempt()
    assert reads_or_refuses(io.BytesIO(table), {})


SAMPLES = ["problem-v1", "solution-v1", "exact-solution-v3", "model-v1", "model-v2", "model-v3"]
SAMPLES += ["model-v7", "model-v8"]
VALUES = [None, True, -1, 0, 2.5, 10**30, "x", [], [1], ["a", "a"], {}, float("nan")]
DAMAGES = [
    lambda array: array[..., :0] if array.ndim else array[None],
    lambda array: array.ravel(),
    lambda array: array.astype(str),
    lambda array: array.astype(complex),
    lambda array: array.astype(bool),
    lambda array: -array,
    lambda array: 0 * array,
    lambda array: np.where(np.arange(array.size).reshape(array.shape), array, np.nan),
    lambda array: np.full(array.shape, np.inf),
]


def loads_or_refuses(path, sample):
    """Whether the file was loaded. What is loaded must be usable, and a refusal names the file."""
    try:
        item = load(path)
    except ValueError as error:
        assert str(path) in str(error)  # noqa: PT017
        return False
    if isinstance(item, LatentGraphicalModel):
        assert np.isfinite(item.edges_["strength"].to_numpy(float)).all()
        assert np.isfinite(item.forecast(1)).all()
        assert len(item.candidates_)
    elif isinstance(item, Solution) and audit(item):
        # Damage that the audit passes has left the optimum as it was.
        assert item.objective == pytest.approx(load(DATA / f"{sample}.npz").objective, abs=1e-4)
    return True


@pytest.mark.slow
def test_saved_files_with_one_entry_damaged(tmp_path):
    accepted = []

    @fuzz
    @given(st.sampled_from(SAMPLES), st.data())
    def attempt(sample, data):
        arrays = dict(np.load(DATA / f"{sample}.npz"))
        header = json.loads(str(arrays.pop("header")))
        if data.draw(st.integers(0, 3)) == 3:
            part = header.get("model", header) if data.draw(st.booleans()) else header
            part[data.draw(st.sampled_from(sorted(part)))] = data.draw(st.sampled_from(VALUES))
        else:
            name = data.draw(st.sampled_from(sorted(arrays)))
            with suppress(TypeError, ValueError, RuntimeWarning):
                arrays[name] = data.draw(st.sampled_from(DAMAGES))(arrays.pop(name))
        np.savez(tmp_path / "file.npz", header=json.dumps(header), **arrays)
        accepted.append(loads_or_refuses(tmp_path / "file.npz", sample))

    attempt()
    assert 5 <= sum(accepted) < len(accepted)


@pytest.mark.parametrize("name", ["file.npz", "file.mat"])
def test_saved_files_with_bytes_changed(name, tmp_path):
    save(load(DATA / "solution-v1.npz"), path := tmp_path / name)
    content = path.read_bytes()
    assert loads_or_refuses(path, "solution-v1")

    @fuzz
    @given(st.integers(0, len(content) - 1), st.binary(max_size=4))
    def attempt(place, junk):
        path.write_bytes(content[:place] + (junk and junk + content[place + len(junk) :]))
        loads_or_refuses(path, "solution-v1")

    attempt()


@pytest.mark.parametrize("name", ["scale", "filters", "recent", "q_values", "factor", "mean"])
def test_a_model_with_nan_is_refused(tmp_path, name):
    arrays = dict(np.load(DATA / "model-v2.npz"))
    arrays[f"model/{name}"].flat[0] = np.nan
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(ValueError, match=f"damaged: {name} has the value nan"):
        load(tmp_path / "model.npz")
