"""Reading a recording from a CSV file."""

import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Recording:
    """`values` has one row per time step. `notes` tells each guess that the reader made."""

    values: Array
    channels: list[str]
    notes: list[str]


def read_csv(path: Path, exclude: Collection[str] = ()) -> Recording:
    """The numeric columns of a file, or a ValueError that names the line and the column."""
    text = _text(path)
    first_line = text.lstrip("\n").partition("\n")[0]
    separator = max(",;\t", key=first_line.count)
    skipped = len(text) - len(text.lstrip("\n"))
    cells = _parse(StringIO(first_line), separator, 0, str).iloc[0].fillna("").str.strip()
    names, notes = list(cells), []
    if _is_data(cells):
        names = [f"column {index + 1}" for index in range(len(cells))]
        notes.append("the first line holds numbers, so it is read as data and not as names")
    else:
        skipped += 1
    table = _parse(StringIO(text), separator, skipped, None)
    table.index = table.index + skipped + 1  # line numbers
    if table.shape[1] != len(names):
        raise ValueError(
            f"line {skipped + 1} has {table.shape[1]} fields, but the header has {len(names)}"
        )
    table.columns = pd.Index([name or f"column {index + 1}" for index, name in enumerate(names)])
    recording = from_table(table, exclude)
    return Recording(recording.values, recording.channels, notes + recording.notes)


def from_table(table: pd.DataFrame, exclude: Collection[str] = ()) -> Recording:
    """The channels of a table whose index holds line numbers."""
    if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
        raise ValueError(f"more than one column is named {repeated[0]!r}")
    if unknown := [name for name in exclude if name not in table.columns]:
        raise ValueError(f"there is no column {unknown[0]!r} to exclude")
    table = table.loc[: table.last_valid_index()].drop(columns=list(exclude))
    columns, notes = {}, []
    for name, column in table.items():
        if kind := _not_a_channel(column):
            notes.append(f"column {name!r} {kind}, and is left out")
        else:
            columns[str(name)] = _numbers(column)
    if len(columns) < 2:
        raise ValueError(
            f"a graph needs at least two channels, and the file has {len(columns)}: "
            "columns must be separated by commas, semicolons or tabs"
        )
    return Recording(np.column_stack(list(columns.values())), list(columns), notes)


def _text(path: Path) -> str:
    data = path.read_bytes()
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text: save the file as UTF-8 CSV") from None
    if "\0" in text:
        raise ValueError("this is not a text file: save it as UTF-8 CSV")
    if not text.strip():
        raise ValueError("the file is empty")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip(" \n")


def _parse(source: StringIO, separator: str, skipped: int, dtype: type[str] | None) -> pd.DataFrame:
    try:
        return pd.read_csv(
            source,
            sep=separator,
            header=None,
            skiprows=skipped,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            dtype=dtype,
            na_filter=dtype is None,
        )
    except pd.errors.EmptyDataError:
        raise ValueError(f"too few samples: line {skipped + 1} has no data") from None
    except pd.errors.ParserError as error:
        raise ValueError(str(error).rpartition("error: ")[2].strip()) from None


def _is_data(cells: "pd.Series[str]") -> bool:
    """Whether a first line is numbers. Columns named 0, 1, 2 or 1, 2, 3 are a header."""
    numbers = pd.to_numeric(cells[cells != ""], errors="coerce")
    if numbers.isna().any():
        return False
    return not any(np.array_equal(numbers, np.arange(len(numbers)) + first) for first in (0, 1))


def _not_a_channel(column: "pd.Series[float]") -> str | None:
    if len(column) < 5:
        return None
    if column.isna().all():
        return "is empty" if str(column.name).startswith("column ") else None
    if pd.api.types.is_numeric_dtype(column):
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.diff(column.to_numpy(float))
            even = steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
        return "counts time steps" if even else None
    if pd.to_numeric(column.head(100), errors="coerce").notna().any():
        return None
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce", utc=True)
    return "holds dates" if dates.notna().all() else None


def _numbers(column: "pd.Series[float]") -> Array:
    values = pd.to_numeric(column, errors="coerce").to_numpy(float)
    bad = ~np.isfinite(values)
    if not bad.any():
        return values
    first = int(np.argmax(bad))
    cell, line = column.iloc[first], column.index[first]
    found = "a missing value" if pd.isna(cell) else f"{str(cell)[:40]!r}, which is not a number,"
    if np.isinf(values[first]):
        found = "an infinite value"
    remedy = "exclude the column" if bad.all() else "correct it, or exclude the column"
    raise ValueError(f"column {column.name!r} has {found} on line {line}: {remedy} with --exclude")
