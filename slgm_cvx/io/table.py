"""Reading a recording from a CSV file."""

import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from io import StringIO
from pathlib import Path
from typing import Any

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
    first_line, *next_lines = text.lstrip("\n").split("\n", 3)[:3]
    # Names may have commas in them, so a separator must be in the next lines too.
    separator = max(
        "\t;,",
        key=lambda mark: min(line.count(mark) for line in (first_line, *filter(None, next_lines))),
    )
    skipped = len(text) - len(text.lstrip("\n"))
    cells = _parse(StringIO(first_line), separator, 0, str).iloc[0].fillna("").str.strip()
    names, notes = list(cells), []
    if _is_data(cells):
        names = [f"column {index + 1}" for index in range(len(cells))]
        notes.append("the first line holds numbers, so it is read as data and not as names")
    else:
        skipped += 1
        if next_lines and not next_lines[0].strip():
            raise ValueError(f"line {skipped + 1} is blank: remove it")
        if cells.str.isdigit().all():
            notes.append("the first line counts the columns, so it is read as their names")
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
    columns, notes = {}, []
    filled = table.loc[: table.last_valid_index()]
    if len(filled) < len(table):
        notes.append(f"the last {len(table) - len(filled)} lines have no values, and are left out")
    table = filled.drop(columns=list(exclude))
    for name, column in table.items():
        if kind := _not_a_channel(column):
            notes.append(f"column {name!r} {kind}, and is left out")
        else:
            columns[str(name)] = _numbers(column)
    if len(columns) < 2:
        cause = "columns must be separated by commas, semicolons or tabs"
        if filled.shape[1] > 1:
            cause = "the other columns are excluded, empty or times"
        raise ValueError(f"a graph needs at least two channels, not {len(columns)}: {cause}")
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
    """Whether a first line is values. Columns named 0, 1, 2 or 1, 2, 3 are a header."""
    given = cells[~cells.str.lower().isin(["", "na", "nan", "n/a", "null"])]
    numeric = pd.to_numeric(given, errors="coerce").notna()
    if not numeric.any() or _dates(given[~numeric]).isna().any():
        return False
    return all(
        list(given) != [str(first + index) for index in range(len(given))] for first in (0, 1)
    )


def _dates(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(cells.astype(str), format="ISO8601", errors="coerce", utc=True)


def _not_a_channel(column: "pd.Series[Any]") -> str | None:
    if len(column) < 5:
        return None
    if column.isna().all():
        return "is empty" if str(column.name).startswith("column ") else None
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float)
        with np.errstate(invalid="ignore", over="ignore"):
            line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
            # Times are often rounded, so they need only be near their place.
            even = np.abs(values - line).max() < 0.4 * abs(step)
        return "counts time steps" if even else None
    if pd.to_numeric(column.head(100), errors="coerce").notna().any():
        return None
    dates = _dates(column)
    if dates.isna().any():
        return None
    if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
        steps = dates.diff().dt.total_seconds()
        turn = (steps * steps[steps != 0].iloc[1] < 0).idxmax()
        raise ValueError(
            f"the dates in column {column.name!r} go out of order on line {turn}: sort the rows"
        )
    return "holds dates"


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
