"""One file for each variable, joined on time."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from slgm_cvx.core.messages import counted
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.numbers import is_numeric, numbers_in
from slgm_cvx.reading.stamps import find_stamps

# Files with the same columns hold one variable each only if they have at most so many.
_MOST_ALIKE = 4


def joined(
    names: list[str], contents: list[list[Table]], options: ReadOptions, log: Log
) -> Table | None:
    """One table, if each has its own times and no channel of another. Otherwise they are trials."""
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
            frame.columns = pd.Index([Path(name).name.partition(".")[0]])
    return _overlap(names, frames, log)


def _dated(table: Table, options: ReadOptions) -> pd.DataFrame | None:
    """The table's numeric columns as they stand, by time; or None if it tells no time."""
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
