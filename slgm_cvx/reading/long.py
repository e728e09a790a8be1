"""Long tables, with one row for each channel and time, made wide."""

from dataclasses import replace

import numpy as np
import pandas as pd

from slgm_cvx.core.messages import DataError, Remedy
from slgm_cvx.reading.cells import clean_name, is_time_name
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.dates import holds_times
from slgm_cvx.reading.numbers import is_numeric, numbers_in


def guessed_long_columns(table: Table, options: ReadOptions) -> list[str]:
    """The name, time and value columns, if there is one of each and the times repeat.

    Any other column must have one value for each name, as a unit or a description has.
    """
    cells = table.cells
    if options.keep_rows or not 3 <= cells.shape[1] <= 8:
        return []
    times = [n for n in cells if n == options.time or is_time_name(str(n)) or holds_times(cells[n])]
    others = [name for name in cells if name not in times and cells[name].dtype.kind != "c"]
    columns = numbers_in(replace(table, cells=cells[others]), options, ())
    numeric = [name for name, column in columns.items() if is_numeric(column)]
    texts = [name for name in others if name not in numeric and cells[name].nunique() > 1]
    if len(times) != 1 or not texts:
        return []
    name = max(texts, key=lambda text: cells[text].nunique())
    varying = [n for n in others if cells[n].groupby(cells[name]).nunique().max() > 1]
    if len(varying) != 1 or varying[0] not in numeric:
        return []
    plain = cells[times[0]].nunique() < 0.9 * len(cells) and cells[name].nunique() <= len(cells) / 3
    return list(map(str, (name, times[0], varying[0]))) if plain else []


def widened(table: Table, columns: list[str], trial: list[str], guessed: bool, log: Log) -> Table:
    """One column for each name, and one row for each time within each `trial`."""
    name, time, value = columns
    cells, keys = table.cells, [*trial, time]
    if (lacking := cells[[name, time]].isna().any(axis=1)).any():
        raise ValueError(f"{table.place(int(lacking.argmax()))} has no {name!r} or no {time!r}")
    if (again := cells.duplicated([*keys, name])).any():
        raise DataError(
            f"{table.place(int(again.argmax()))} repeats the {name!r} and {time!r} of an earlier "
            "one: remove it, or name the columns that tell them apart with ",
            Remedy("trial"),
        )
    rows = cells.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    codes, names = pd.factorize(cells[name])
    if len(names) * (rows.max() + 1) > 20 * len(cells):
        raise ValueError(f"the channels in {name!r} have next to no {time!r} in common")
    kind = float if cells[value].dtype.kind in "biuf" else object
    values = np.full((rows.max() + 1, len(names)), np.nan, kind)
    values[rows, codes] = cells[value]
    first = cells[keys].iloc[np.unique(rows, return_index=True)[1]]
    wide = pd.DataFrame(values, first.index, pd.Index(map(clean_name, names)))
    if guessed:
        log.note(
            f"the table is read as a long one, with {len(names)} channels in {name!r}, as with ",
            Remedy("long", columns),
        )
    return replace(table, cells=pd.concat([first, wide], axis=1))
