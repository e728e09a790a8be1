"""A table with one column for each channel, by pivoting a long table or joining files on time."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from slgm_cvx.core.messages import DataError, Remedy, counted
from slgm_cvx.reading.cells import clean_name, is_time_name
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.dates import holds_times
from slgm_cvx.reading.numbers import is_numeric, numbers_in
from slgm_cvx.reading.stamps import find_stamps

# Files with identical column names are never joined if they have more columns than this.
_MOST_ALIKE = 4


def guessed_long_columns(table: Table, options: ReadOptions) -> list[str]:
    """The channel-name, time and value columns if the table seems to be in long format, or else [].

    The times must repeat, and any other column must be constant for each channel, as a unit is.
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
    """Pivot to one column for each channel, and one row for each time in each trial.

    `columns` names the channel-name, time and value columns, and `trial` those that label a trial.
    """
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


def joined(
    names: list[str], contents: list[list[Table]], options: ReadOptions, log: Log
) -> Table | None:
    """The files joined on time, or None if they are to be read as separate trials.

    Each must be one table with times. If channel names recur between files, each file must have a
    single channel, which is then named after the file.
    """
    layouts = {frozenset(table.cells) for tables in contents for table in tables}
    alike = len(layouts) == 1 and len(*layouts) > _MOST_ALIKE
    if len(names) < 2 or options.keep_rows or alike or any(one[1:] for one in contents):
        return None
    found = [_dated(tables[0], options) for tables in contents]
    frames = [frame for frame in found if frame is not None]
    if len(frames) < len(names) or len({frame.index.dtype.kind for frame in frames}) > 1:
        return None
    # A column that all share, and that is constant in each, names a station or a unit.
    shared = [n for n in frames[0] if all(n in one and one[n].nunique() < 2 for one in frames)]
    frames = [frame.drop(columns=shared) for frame in frames]
    if max(Counter(name for frame in frames for name in frame).values(), default=0) != 1:
        if any(frame.shape[1] != 1 for frame in frames):
            return None
        for name, frame in zip(names, frames, strict=True):
            frame.columns = pd.Index([Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", name)).stem])
    return _overlap(names, frames, log)


def _dated(table: Table, options: ReadOptions) -> pd.DataFrame | None:
    """The table's numeric columns indexed by time, or None if it has no usable times."""
    cells = table.cells
    if not cells.columns.is_unique or (options.time and options.time not in cells):
        return None
    columns = numbers_in(table, options, options.channels)
    numbers = {name: column.values for name, column in columns.items() if is_numeric(column)}
    times, stamps = find_stamps(table, numbers, options, Log())
    if stamps is None or stamps.counter or np.isnan(stamps.values).any():
        return None
    index = pd.to_datetime(stamps.values, unit="s") if stamps.dated else pd.Index(stamps.values)
    # A column with a bad cell stays text, so that the cell is reported once the tables are joined.
    values = {
        name: cells[name].to_numpy() if columns[name].unreadable.any() else numbers[name]
        for name in numbers
        if name not in times
    }
    return pd.DataFrame(values, index)


def _overlap(names: list[str], frames: list[pd.DataFrame], log: Log) -> Table:
    for name, frame in zip(names, frames, strict=True):
        if not frame.index.is_unique:
            again = frame.index[frame.index.duplicated()][0]
            raise ValueError(f"{name} has the time {again} twice, so the files cannot be joined")
    first, last = max(one.index.min() for one in frames), min(one.index.max() for one in frames)
    if first > last:
        raise ValueError("the files have different channels, and no stretch of time in common")
    whole = pd.concat(frames, axis=1, sort=True)
    cells = whole[(whole.index >= first) & (whole.index <= last)]
    ends = " to ".join(str(end).removesuffix(" 00:00:00") for end in (first, last))
    log.note(
        f"the {len(frames)} files are joined on time, and overlap in {counted(len(cells), 'row')} "
        f"of {len(whole)}, from {ends}; the other rows are left out"
    )
    return Table(cells.rename_axis("timestamp").reset_index(allow_duplicates=True))
