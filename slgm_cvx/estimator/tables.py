"""The containers that are given to the estimator, as tables that are arranged as a file's are."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Message
from slgm_cvx.reading.cells import is_time_name
from slgm_cvx.reading.columns import layout_of
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.gridded import array_tables
from slgm_cvx.reading.signals import at_recorded_rate, signal_tables
from slgm_cvx.reading.stated import Stated, is_marked

# None of these is imported here.
_LIBRARIES = ("mne", "xarray", "polars", "pyarrow", "slgm_cvx")


def as_tables(data: Any) -> Any:
    """One table, or a list of them for trials. What is not recognised is returned as it is."""
    if isinstance(data, list | tuple):
        parts = [as_tables(part) if _library(part) else [part] for part in data]
        return [table for part in parts for table in (part if type(part) is list else [part])]
    match _library(data):
        case "mne" | "xarray" as library:
            tables = signal_tables(data) if library == "mne" else array_tables(data)
            return tables if tables[1:] else tables[0]
        case "pyarrow" if hasattr(data, "column_names"):
            return data.to_pandas(date_as_object=False)
        case "polars" if hasattr(data, "lazy"):
            return pd.DataFrame({one.name: one.to_numpy() for one in data.lazy().collect()})
    return getattr(data, "trials", data) if _library(data) else data


def _library(data: Any) -> str:
    """The library of the data's class or of a base class, since users derive their own."""
    libraries = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((name for name in libraries if name in _LIBRARIES), "")


def arranged_trials(
    table: Any, keys: pd.DataFrame | None = None, keep: Collection[Any] | None = ()
) -> list[tuple[Any, Array | None]]:
    """Each trial, with the position of each of its rows in `table`, or −1 for an absent step.

    The positions are None if the table stays as it is. `keys` has the groups of its rows. The
    columns to `keep`, or all if that is None, are not taken for times or labels. Other such columns
    of numbers stay in the trials, which state them as `labels`.
    """
    if not isinstance(table, pd.DataFrame):
        return [(table, None)]
    if repeated := [name for name, count in Counter(map(str, table)).items() if count > 1]:
        raise ValueError(f"more than one channel is named {repeated[0]!r}")
    whole = Table.of(table)
    if not whole.index and (is_marked(table) or _has_only_measurements(whole.cells)):
        return [(at_recorded_rate(table), None)]

    given = dict(zip(whole.cells.columns[len(whole.index) :], table.columns, strict=True))
    numeric = [name for name in given if whole.cells[name].dtype.kind in "biuf"]
    kept = [name for name in numeric if keep is None or given[name] in keep]
    groups = {} if keys is None else {f"groups[{n}]": one for n, one in enumerate(keys.T.values)}
    cells = whole.cells.assign(
        **{name: pd.Series(one).infer_objects() for name, one in groups.items()}
    )
    with np.errstate(all="ignore"):
        layout = layout_of(
            replace(whole, cells=cells), ReadOptions(trial=list(groups), keep=kept), log := Log()
        )
    names = [name for name in layout.numbers if name not in (*whole.index, *groups)]
    places = np.r_[layout.table.cells.index, -1]
    rows = [places[stretch.rows] for stretch in layout.stretches]

    # What the reader only recognises, such as an index of dates, needs no word.
    has_text = any(whole.cells[name].dtype.kind == "O" for name in given.keys() - names)
    present = np.concatenate([own[own >= 0] for own in rows])
    is_whole = np.array_equal(present, cells.index) and (keys is not None or len(rows) == 1)
    is_plain = is_whole and not has_text
    notes = [
        Message(message, " (in read_series)" * bool(Message(message).remedies))
        for message in ([] if is_plain else log.notes) + log.warnings
        if "groups[" not in message
    ]
    labels = tuple(given.get(name, name) for name in names if name not in layout.channels)
    trials = []
    for trial in layout.trials(names):
        stated = replace(Stated.of(trial), labels=labels, notes=(*whole.stated.notes, *notes))
        trials.append(stated.on(trial.set_axis([given.get(name, name) for name in names], axis=1)))
    return list(zip(trials, rows, strict=True))


def _has_only_measurements(cells: pd.DataFrame) -> bool:
    """Whether all columns plainly go up and down in decimals. It spares most tables the reader."""
    if len(cells) < 2 or any(dtype.kind == "c" for dtype in cells.dtypes):
        return True  # scikit-learn words those errors
    if any(dtype.kind != "f" for dtype in cells.dtypes) or any(map(is_time_name, cells.columns)):
        return False
    values = cells.to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        steps, has_decimals = np.diff(values, axis=0), (values % 1 > 0).any(axis=0)
    moves = np.minimum((steps > 0).sum(axis=0), (steps < 0).sum(axis=0))
    return bool((has_decimals & (moves > np.isfinite(steps).sum(axis=0) / 4)).all())
