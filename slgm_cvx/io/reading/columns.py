"""From a table to the trials of its channels."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from slgm_cvx.io.names import split_names
from slgm_cvx.io.reading.cells import clean_name, is_unnamed
from slgm_cvx.io.reading.context import Log, ReadOptions, Table, flag, listed
from slgm_cvx.io.reading.dates import holds_times
from slgm_cvx.io.reading.numbers import Numbers, as_numbers
from slgm_cvx.io.reading.stamps import find_stamps
from slgm_cvx.io.reading.timeline import arranged

# A column with a smaller share of numbers than this holds labels or remarks.
_LEAST_NUMERIC = 0.2


def trials_of(table: Table, options: ReadOptions, log: Log) -> list[pd.DataFrame]:
    names = [str(name) for name in table.cells]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"more than one column is named {repeated[0]!r}: rename them, or give --header 0 to "
            "number the columns"
        )
    if not len(table.cells):
        raise ValueError("too few samples: the table has no rows")
    wanted = _named(options.channels, names, "to fit")
    excluded = _named(options.exclude, names, "to exclude")
    _named([options.time] if options.time else [], names, "to take the times from")
    table = Table(table.cells.drop(columns=excluded), table.unit, table.decimal)
    columns = {
        str(name): as_numbers(column, table.decimal, options.missing)
        for name, column in table.cells.items()
        if not holds_times(column) and (column.dtype.kind != "c" or not wanted or name in wanted)
    }
    numeric = {name: column for name, column in columns.items() if _is_numeric(column)}
    if _ends_in_totals(list(numeric.values())):
        log.notes.append(f"{table.place(-1)} holds the columns' totals, and is left out")
        shorter = Table(table.cells.iloc[:-1], table.unit, table.decimal)
        return trials_of(shorter, replace(options, exclude=()), log)
    clues = {name: column.values for name, column in numeric.items() if name not in wanted}
    times, stamps = find_stamps(table, clues, options, log)
    if wanted:
        channels = [name for name in wanted if name not in excluded]
        if dated := [name for name in channels if name not in columns]:
            raise ValueError(f"column {dated[0]!r} holds times, and cannot be a channel")
    else:
        channels = _channels([name for name in columns if name not in times], columns, log)
    _check_cells({name: columns[name] for name in channels}, table, log)
    values = np.empty((len(table.cells), len(channels)))
    for position, name in enumerate(channels):
        values[:, position] = columns[name].values
    trials = arranged(values, stamps, table, log) if stamps and len(values) > 1 else [values]
    return [pd.DataFrame(trial, columns=pd.Index(channels), copy=False) for trial in trials]


def _named(given: Sequence[str], names: list[str], purpose: str) -> list[str]:
    chosen = list(dict.fromkeys(split_names(map(clean_name, given), names)))
    for name in chosen:
        if name not in names:
            lowered = {known.lower(): known for known in names}
            close = difflib.get_close_matches(name.lower(), lowered, n=1)
            hint = f"did you mean {lowered[close[0]]!r}?" if close else f"it has {listed(names)}"
            raise ValueError(f"there is no column {name!r} {purpose}: {hint}")
    return chosen


def _is_numeric(column: Numbers) -> bool:
    count = np.count_nonzero(~np.isnan(column.values))
    return bool(count >= _LEAST_NUMERIC * (count + column.unreadable.sum()))


def _ends_in_totals(columns: list[Numbers]) -> bool:
    """A row of totals need not say so."""
    filled = [c.values for c in columns if len(c.values) > 10 and np.isfinite(c.values[-1])]
    with np.errstate(all="ignore"):
        matches = [abs(np.nansum(values[:-1]) / values[-1] - 1) < 1e-4 for values in filled]
    return len(matches) > 1 and all(matches)


def _channels(names: list[str], columns: dict[str, Numbers], log: Log) -> list[str]:
    """Named columns that are empty stay for now, since another trial may fill them."""
    text = [name for name in names if not _is_numeric(columns[name])]
    blank = [n for n in names if is_unnamed(n) and np.isnan(columns[n].values).all()]
    blank = [name for name in blank if name not in text]
    if text:
        log.notes.append(f"columns of text are left out: {listed(text)}")
    if blank:
        log.notes.append(f"empty columns are left out: {listed(blank)}")
    return [name for name in names if name not in text and name not in blank]


def _check_cells(columns: dict[str, Numbers], table: Table, log: Log) -> None:
    for name, column in columns.items():
        if (bad := column.unreadable | np.isinf(column.values)).any():
            first = int(np.argmax(bad))
            cell = str(table.cells[name].iloc[first]).strip()
            found = f"{cell[:40]!r}, which is not a number,"
            raise ValueError(
                f"column {name!r} has {found if column.unreadable[first] else 'an infinite value'} "
                f"on {table.place(first)}: correct it, or give {flag('missing', cell[:40])} or "
                f"{flag('exclude', name)}"
            )
    if words := sorted({word for column in columns.values() for word in column.missing_words}):
        log.notes.append(f"read as missing values: {listed(words)}")
    if units := sorted({column.unit for column in columns.values()} - {""}):
        log.notes.append(f"units beside the numbers are dropped: {listed(units)}")
