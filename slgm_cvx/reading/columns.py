"""Splits a table into trials and picks its channels, for files and for tables passed to `fit`."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Remedy, listed
from slgm_cvx.reading.cells import clean_name, is_unnamed, split_names
from slgm_cvx.reading.context import Log, ReadOptions, Table, packed_dates
from slgm_cvx.reading.numbers import Numbers, is_numeric, numbers_in
from slgm_cvx.reading.reshaping import guessed_long_columns, widened
from slgm_cvx.reading.stacking import Stacking, find_stacking, label_columns
from slgm_cvx.reading.stamps import Stamps, find_stamps
from slgm_cvx.reading.timeline import arranged


@dataclass(frozen=True, eq=False)
class Layout:
    """A `table`, its numeric columns (`numbers`), the names of its `channels`, and its trials.

    `rows` has each trial's row positions, with −1 for an absent time step. `has_nights` is whether
    overnight pauses split the rows into trials.
    """

    table: Table
    numbers: dict[str, Array]
    channels: list[str]
    stacking: Stacking
    rows: list[Array]
    has_nights: bool
    stamps: Stamps | None

    def trials(self, names: list[str]) -> list[pd.DataFrame]:
        """A table of the columns `names` for each trial. `attrs["subject"]` tells its subject."""
        cells, stacking = self.table.cells, self.stacking
        # The extra last row stays NaN, so that position −1, an absent step, gives missing values.
        values = np.full((len(cells) + 1, len(names)), np.nan)
        for position, name in enumerate(names):
            values[:-1, position] = self.numbers[name]
        firsts = cells[stacking.keys].ffill().iloc[[rows[0] for rows in self.rows]]
        subjects = firsts[stacking.subject].tolist() if stacking.subject else [""] * len(firsts)
        titles = trial_names(firsts) if stacking.keys else [None] * len(firsts)
        days = stacking.keys or stacking.prompt or self.has_nights
        frames, stated = [], replace(self.table.stated, labels=())
        for rows, subject, title in zip(self.rows, subjects, titles, strict=True):
            if days:
                stated = replace(stated, subject=str(subject).removesuffix(".0"), trial=title)
            dates = self.stamps.dates(rows) if self.stamps else None
            stated = replace(stated, dates=None if dates is None else packed_dates(dates))
            frames.append(stated.on(pd.DataFrame(values[rows], columns=pd.Index(names))))
        return frames


def trial_names(labels: pd.DataFrame) -> list[str]:
    """For each row of labels, a text such as "person 'Ada', day 3"."""

    def text(column: int, value: Any) -> str:
        name, word = labels.columns[column], str(value).removesuffix(".0")
        name = name if isinstance(name, str) else "group" if column else "subject"
        return f"{name} {word if word.isdigit() else repr(word)}"

    return [", ".join(map(text, range(len(row)), row)) for row in labels.itertuples(index=False)]


def layout_of(table: Table, options: ReadOptions, log: Log) -> Layout:
    if not len(table.cells):
        raise ValueError("too few samples: the table has no rows")
    table = _wide(_with_distinct_names(table, log), options, log)
    names = [str(name) for name in table.cells]
    wanted = _named(options.channels, names, "to fit")
    kept = wanted + _named(options.keep, names, "to keep")
    keys = _named(options.trial, names, "to take the trials from")
    excluded = _named(options.exclude, names, "to exclude")
    _named([options.time] if options.time else [], names, "to take the times from")
    unused = [name for name in excluded if name not in keys]
    table, columns = _numbers(replace(table, cells=table.cells.drop(columns=unused)), options, log)
    # A column that the user names as a channel is never guessed to hold times or labels.
    clues = {n: c.values for n, c in columns.items() if is_numeric(c) and n not in kept}
    guessable = replace(table, cells=table.cells.drop(columns=list({*kept} - {*unused, *keys})))
    stacking = find_stacking(guessable, clues, keys, options, log)
    if (ordering := stacking.ordering(table)) is not None:
        table, columns = _numbers(replace(table, cells=table.cells.iloc[ordering]), options, log)
        clues = {name: columns[name].values for name in clues}

    labels, stamps = _labels_and_stamps(table, clues, stacking, options, log)
    channels = [name for name in dict.fromkeys(kept) if name not in excluded]
    if not wanted:
        channels = _channels([name for name in columns if name not in labels], columns, log)
    elif dated := [name for name in channels if name not in columns]:
        raise ValueError(f"column {dated[0]!r} holds times, and cannot be a channel")
    _check_cells({name: columns[name] for name in channels}, table, log)
    numbers = {n: c.values for n, c in columns.items() if n in channels or is_numeric(c)}
    values = [numbers[name] for name in channels]
    rows, has_nights = arranged(values, stamps, stacking.starts(table), table, log)
    if len(rows) > 1:
        subject = None if keys else stacking.subject
        by = subject and f", centred by the {table.cells[subject].nunique()} values of {subject!r}"
        log.note(f"the rows form {len(rows)} trials{by or ''}")
    return Layout(table, numbers, channels, stacking, rows, has_nights, stamps)


def _with_distinct_names(table: Table, log: Log) -> Table:
    """Number the repeated names: the second "note" becomes "note.1", as in pandas."""
    given, names = [str(name) for name in table.cells], dict[str, None]()
    for name in given:
        numbered = (
            one for n in count(1) if (one := f"{name}.{n}") not in names and one not in given
        )
        names[next(numbered) if name in names else name] = None
    if renamed := [new for new, old in zip(names, given, strict=True) if new != old]:
        log.note(f"columns whose names are repeated are told apart as {listed(renamed)}")
    return replace(table, cells=table.cells.set_axis(list(names), axis=1))


def _wide(table: Table, options: ReadOptions, log: Log) -> Table:
    names = [str(name) for name in table.cells]
    given = _named(options.long, names, "in the long table")
    if given and len(given) != 3:
        raise DataError(
            Remedy("long"), f" takes three columns, NAME,TIME,VALUE, and not {listed(given)}"
        )
    keys = _named(options.trial, names, "to take the trials from")
    unkeyed = replace(table, cells=table.cells.drop(columns=keys))
    if not (columns := given or guessed_long_columns(unkeyed, options)):
        return table
    return _with_distinct_names(widened(table, columns, keys, not given, log), log)


def _numbers(table: Table, options: ReadOptions, log: Log) -> tuple[Table, dict[str, Numbers]]:
    """The table without any final row of totals, and its non-time columns parsed as numbers."""
    columns = numbers_in(table, options, split_names(options.channels, table.cells.columns))
    filled = [c.values for c in columns.values() if is_numeric(c) and np.isfinite(c.values[-1])]
    sums = (abs(np.nansum(values[:-1]) / values[-1] - 1) < 1e-4 for values in filled)
    if len(table.cells) <= 10 or len(filled) < 2 or not all(sums):
        return table, columns
    log.note(f"{table.place(-1)} holds the columns' totals, and is left out")
    return _numbers(replace(table, cells=table.cells.iloc[:-1]), options, log)


def _labels_and_stamps(
    table: Table, clues: dict[str, Array], stacking: Stacking, options: ReadOptions, log: Log
) -> tuple[list[str], Stamps | None]:
    """The names of the time, counter and label columns, and the time stamps to order rows by."""
    known = [*stacking.keys, *stacking.digits, *([stacking.prompt] if stacking.prompt else [])]
    rest = {name: values for name, values in clues.items() if name not in known}
    timed = replace(table, cells=table.cells.drop(columns=[n for n in known if n != options.time]))
    times, stamps = find_stamps(timed, rest, options, log)
    rest = {name: values for name, values in rest.items() if name not in times}
    known += [name for name in (*table.index, *table.stated.labels) if name in rest]
    if not options.keep_labels:
        known += label_columns(rest, table.cells[stacking.subject] if stacking.subject else None)
    given = stacking.keys if options.trial else []
    if told := [name for name in table.cells if name in known and name not in given]:
        log.note(
            f"taken for labels of the rows, and not fitted: {listed(told)}; ",
            Remedy("channels"),
            " overrides it",
        )
    if stacking.prompt and not (options.time or options.keep_rows):
        stamps = Stamps(stacking.prompt, clues[stacking.prompt], counter=True, restarts=True)
    return times + known, stamps


def _named(given: Sequence[str], names: list[str], purpose: str) -> list[str]:
    chosen = list(dict.fromkeys(split_names(map(clean_name, given), names)))
    for name in chosen:
        if name not in names:
            lowered = {known.lower(): known for known in names}
            close = difflib.get_close_matches(name.lower(), lowered, n=1)
            hint = f"did you mean {lowered[close[0]]!r}?" if close else f"it has {listed(names)}"
            raise ValueError(f"there is no column {name!r} {purpose}: {hint}")
    return chosen


def _channels(names: list[str], columns: dict[str, Numbers], log: Log) -> list[str]:
    """The columns of numbers. Empty ones with a name stay, since another file may fill them."""
    if text := [name for name in names if not is_numeric(columns[name])]:
        log.note(f"columns of text are left out: {listed(text)}")
    names = [name for name in names if name not in text]
    if blank := [n for n in names if is_unnamed(n) and np.isnan(columns[n].values).all()]:
        log.note(f"empty columns are left out: {listed(blank)}")
    return [name for name in names if name not in blank]


def _check_cells(columns: dict[str, Numbers], table: Table, log: Log) -> None:
    for name, column in columns.items():
        if (bad := column.unreadable | np.isinf(column.values)).any():
            first = int(np.argmax(bad))
            cell = str(table.cells[name].iloc[first]).strip()
            found = f"{cell[:40]!r}, which is not a number,"
            raise DataError(
                f"column {name!r} has {found if column.unreadable[first] else 'an infinite value'} "
                f"on {table.place(first)}: correct it, or give ",
                Remedy("missing", cell[:40]),
                " or ",
                Remedy("exclude", [name]),
            )
    if words := sorted({word for column in columns.values() for word in column.missing_words}):
        log.note(f"read as missing values: {listed(words)}")
    if units := sorted({column.unit for column in columns.values()} - {""}):
        log.note(f"units beside the numbers are dropped: {listed(units)}")
    if marked := [column.footnoted for column in columns.values() if column.footnoted]:
        log.note(f"footnote marks after the numbers are dropped, as in {marked[0]!r}")
