"""Converts the estimator's input to a `Recording`, arranging tables as `read_series` does."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Message
from slgm_cvx.reading.cells import is_time_name
from slgm_cvx.reading.columns import layout_of, trial_names
from slgm_cvx.reading.context import Log, ReadOptions, Stated, Table, dates_of, is_marked
from slgm_cvx.reading.gridded import array_tables
from slgm_cvx.reading.signals import at_recorded_rate, signal_tables
from slgm_cvx.recording.band import Band
from slgm_cvx.recording.recording import Label, Recording, Source

# Data from these libraries are recognised by the module of their class, which needs no import.
_LIBRARIES = ("mne", "xarray", "polars", "pyarrow", "slgm_cvx")


def as_tables(data: Any) -> Any:
    """The data as a table, or a list of tables for trials. Other types are returned unchanged."""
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
    """The table's trials, each with its rows' positions in `table`, or −1 for a skipped time step.

    The positions are None if the table is not rearranged. `keys` has the rows' group labels. The
    columns to `keep`, or all if that is None, are never read as times or labels. Other numeric time
    or label columns stay in the trials, and are listed under `labels` in their `attrs`.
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
    rows = [places[own] for own in layout.rows]

    # Omit the reader's notes if it left the rows as they were and dropped no column of text.
    has_text = any(whole.cells[name].dtype.kind == "O" for name in given.keys() - names)
    present = np.concatenate([own[own >= 0] for own in rows])
    is_whole = np.array_equal(present, cells.index) and (keys is not None or len(rows) == 1)
    is_plain = is_whole and not has_text
    notes = [
        Message(message, " (in read_series)" * bool(Message(message).remedies))
        for message in ([] if is_plain else log.notes) + log.warnings
    ]
    labels = tuple(given.get(name, name) for name in names if name not in layout.channels)
    trials = []
    for trial in layout.trials(names):
        stated = replace(Stated.of(trial), labels=labels, notes=(*whole.stated.notes, *notes))
        trials.append(stated.on(trial.set_axis([given.get(name, name) for name in names], axis=1)))
    return list(zip(trials, rows, strict=True))


def _has_only_measurements(cells: pd.DataFrame) -> bool:
    """Whether all columns have decimals and often rise and fall, so none can be a time or label."""
    if len(cells) < 2 or any(dtype.kind == "c" for dtype in cells.dtypes):
        return True  # leave the error message to scikit-learn
    if any(dtype.kind != "f" for dtype in cells.dtypes) or any(map(is_time_name, cells.columns)):
        return False
    values = cells.to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        steps, has_decimals = np.diff(values, axis=0), (values % 1 > 0).any(axis=0)
    moves = np.minimum((steps > 0).sum(axis=0), (steps < 0).sum(axis=0))
    return bool((has_decimals & (moves > np.isfinite(steps).sum(axis=0) / 4)).all())


def holds_trials(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and np.ndim(data[0]) == 2
    return getattr(data, "ndim", None) == 3


def as_recording(
    estimator: Any, data: Any, groups: Any, known: list[Label] | None, keep: Collection[Any] | None
) -> Recording:
    """The data as a `Recording` of all columns, covariates included.

    Unless the columns are `known`, `estimator` records them. `keep` is as in `arranged_trials`.
    """
    data = as_tables(data)
    if not (given := list(data) if holds_trials(data) else [data]):
        raise ValueError("too few samples: there is no trial")
    given_keys = _group_keys(given, groups)
    if _names_columns(given, groups):
        given = [table.drop(columns=groups) for table in given]
    trials, stated, dates, keys, positions, labels, first = [], [], [], [], [], known, 0
    for index, whole in enumerate(given):
        own_keys = given_keys[index] if given_keys else None
        with _about_trial(index, len(given)):
            for table, rows in arranged_trials(whole, own_keys, keep):
                trials.append(_values(estimator, table, labels))
                dates.append(dates_of(table))
                labels = labels or _labels(table, trials[0].shape[1])
                stated.append(
                    _of_trial(Stated.of(table), index, apart=rows is not None and bool(given[1:]))
                )
                rows = np.arange(len(trials[-1])) if rows is None else rows
                positions.append(np.where(rows < 0, -1, first + rows))
                if own_keys is not None:  # a skipped time step gets the previous row's group
                    keys.append(own_keys.iloc[pd.Series(rows).where(rows >= 0).ffill().astype(int)])
        first += len(whole) if hasattr(whole, "__len__") else len(trials[-1])
    if known is None and trials[0].shape[1] < 2:
        raise ValueError("a graph needs at least two channels, but n_features = 1")

    subjects: list[Hashable] | None = None
    names: list[str] = []
    if keys:
        trials, subjects, names = _split(trials, keys)
    elif any(one.subject is not None for one in stated):
        subjects = [n if one.subject is None else one.subject for n, one in enumerate(stated)]
        names = [one.trial or f"trial {n}" for n, one in enumerate(stated)]
    source = Source(
        notes=tuple(dict.fromkeys(note for one in stated for note in one.notes)),
        warnings=tuple(dict.fromkeys(warning for one in stated for warning in one.warnings)),
        files=tuple(dict.fromkeys(one.file for one in stated if one.file)),
        labels=tuple(
            name for name in stated[0].labels if all(name in one.labels for one in stated)
        ),
        chosen=bool(stated[0].chosen),
        rows=np.concatenate(positions),
        dates=_joined(dates),
        starts=tuple(np.cumsum([0, *map(len, trials[:-1])]).tolist()),
    )
    rate, band = _rate_and_band(stated)
    return Recording(
        trials, labels or [], subjects, rate, band, trial_names=_distinct(names), source=source
    )


def _joined(dates: list[pd.DatetimeIndex | None]) -> pd.DatetimeIndex | None:
    """The dates of all trials, if each has them, and in the same time zone."""
    known = [one for one in dates if one is not None]
    if len(known) < len(dates) or len({str(one.tz) for one in known}) > 1:
        return None
    return pd.DatetimeIndex(known[0].append(list(known[1:])))


@contextmanager
def _about_trial(index: int, count: int) -> Iterator[None]:
    """Within the block, an error names the trial if there are several."""
    try:
        yield
    except ValueError as error:
        if count == 1:
            raise
        raise DataError(f"trial {index}: ", Message.of(error)) from None


def _of_trial(stated: Stated, index: int, apart: bool) -> Stated:
    """If `apart`, prefix the subject with its table's `index`, since tables may reuse labels."""
    if stated.subject is None or not apart:
        return stated
    return replace(stated, subject=f"table {index}: {stated.subject}".removesuffix(": "))


def _distinct(names: list[str]) -> tuple[str, ...]:
    """The trials' names, with a number appended to each one that repeats."""
    counts, seen, result = Counter(names), Counter[str](), []
    for name in names:
        result.append(name + f", stretch {seen[name]}" * (counts[name] > 1))
        seen[name] += 1
    return tuple(result)


def _names_columns(tables: list[Any], groups: Any) -> bool:
    names = groups if isinstance(groups, list) else [groups]
    if not (isinstance(tables[0], pd.DataFrame) and all(isinstance(one, str) for one in names)):
        return False
    return isinstance(groups, str) or all(name in tables[0] for name in names)


def _group_keys(tables: list[Any], groups: Any) -> list[pd.DataFrame] | None:
    """For each table, the labels of each of its rows."""
    if groups is None:
        return None
    if _names_columns(tables, groups):
        names = [groups] if isinstance(groups, str) else groups
        if absent := [name for table in tables for name in names if name not in table]:
            raise ValueError(
                f"groups names {absent[0]!r}, and there is no such column: give the labels"
            )
        return [table[names] for table in tables]
    keys, lengths = pd.DataFrame(groups if np.ndim(groups) else []), [len(one) for one in tables]
    if len(keys) == len(tables):
        keys = keys.iloc[np.repeat(np.arange(len(tables)), lengths)]
    if len(keys) != sum(lengths) or not keys.shape[1]:
        raise ValueError(
            f"groups must name columns, or have a label for each of the {sum(lengths)} rows or "
            f"for each of the {len(tables)} trials, but it has {len(keys)}. Each epoch is a trial, "
            "and so is each stretch of a Raw between annotations that cut it"
        )
    return [keys.iloc[first:last] for first, last in pairwise(np.cumsum([0, *lengths]))]


def _split(
    trials: list[Array], keys: list[pd.DataFrame]
) -> tuple[list[Array], list[Hashable], list[str]]:
    """Cut the trials wherever a label changes. Returns the parts, their subjects and names."""
    parts, subjects, names = [], [], []
    for trial, labels in zip(trials, keys, strict=True):
        codes = np.array([pd.factorize(column)[0] for _, column in labels.items()])
        if (codes[0] < 0).any():
            raise ValueError(f"groups has no label for row {int(np.argmin(codes[0]))}")
        starts = np.flatnonzero(np.diff(codes, prepend=-2).any(axis=0))
        parts += np.split(trial, starts[1:])
        subjects += labels.iloc[starts, 0].tolist()
        names += trial_names(labels.iloc[starts])
    return parts, subjects, names


def _rate_and_band(stated: list[Stated]) -> tuple[float | None, Band]:
    rates = {one.sampling_rate for one in stated} - {None}
    if len(rates) > 1:
        raise ValueError(f"the trials have different sampling rates, {rates}: resample them")
    first = max(stated, key=lambda one: bool(one.sampling_rate))
    if not (rate := first.sampling_rate):
        return None, Band()
    low, high = first.band or (0, rate / 2)
    return float(rate), Band(low / rate, min(high / rate, 0.5)) if 0 <= low < high else Band()


def _values(estimator: Any, table: Any, known: list[Label] | None) -> Array:
    if isinstance(table, pd.DataFrame):
        _check_numbered_columns(_labels(table, 0), known)
    elif np.ma.isMaskedArray(table):
        table = np.ma.filled(table.astype(float), np.nan)
    values: Array = validate_data(
        estimator, table, reset=known is None, dtype=np.float64, ensure_all_finite=False, order="C"
    )
    return values


def _check_numbered_columns(labels: list[Label], known: list[Label] | None) -> None:
    """Check integer column names, which scikit-learn ignores. 0, 1, 2, … may mean "unnamed"."""
    if known is None or len(labels) != len(known) or labels == known:
        return
    numbered = all(type(name) is int for name in [*labels, *known])
    unnamed = list(range(len(known))) in (labels, known)
    if numbered and (set(labels) == set(known) or not unnamed):
        raise ValueError(f"the columns must be {known}, in that order, but they are {labels}")


def _labels(table: Any, count: int) -> list[Label]:
    names = (
        table.columns.tolist()
        if isinstance(table, pd.DataFrame)
        else getattr(table, "columns", range(count))
    )
    return [name if type(name) is int else str(name) for name in names]
