"""From a table to the trials of its channels."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Remedy, listed
from slgm_cvx.reading.cells import clean_name, is_unnamed, split_names
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.dates import holds_times
from slgm_cvx.reading.labels import label_columns
from slgm_cvx.reading.long import guessed_long_columns, widened
from slgm_cvx.reading.numbers import Numbers, as_numbers, is_numeric
from slgm_cvx.reading.stacking import Stacking, find_stacking, grouped_by_subject
from slgm_cvx.reading.stamps import Stamps, find_stamps
from slgm_cvx.reading.stated import at_recorded_rate, trial_names
from slgm_cvx.reading.timeline import Stretch, arranged


def trials_of(table: Table, options: ReadOptions, log: Log) -> list[pd.DataFrame]:
    """The table's trials. Those of one subject have the same `attrs["subject"]`."""
    if not len(table.cells):
        raise ValueError("too few samples: the table has no rows")
    log.notes.extend(table.stated.notes or ())
    table = replace(table, stated=replace(table.stated, notes=None))
    table = _wide(_with_distinct_names(table, log), options, log)
    names = [str(name) for name in table.cells]
    wanted = _named(options.channels, names, "to fit")
    kept = _named(options.keep, names, "to keep")
    keys = _named(options.trial, names, "to take the trials from")
    excluded = _named(options.exclude, names, "to exclude")
    _named([options.time] if options.time else [], names, "to take the times from")
    unused = [name for name in excluded if name not in keys]
    table, columns = _numbers(replace(table, cells=table.cells.drop(columns=unused)), options, log)
    # A column that the user wants as a channel is taken for nothing else.
    clues = {n: c.values for n, c in columns.items() if is_numeric(c) and n not in wanted + kept}
    guessable = replace(
        table, cells=table.cells.drop(columns=list({*wanted, *kept} - {*unused, *keys}))
    )
    stacking = find_stacking(guessable, clues, keys, options, log)
    if (ordering := grouped_by_subject(table, stacking)) is not None:
        table, columns = _numbers(replace(table, cells=table.cells.iloc[ordering]), options, log)
        clues = {name: columns[name].values for name in clues}

    labels, stamps = _labels_and_stamps(table, clues, stacking, options, log)
    if wanted:
        channels = [name for name in dict.fromkeys(wanted + kept) if name not in excluded]
        if dated := [name for name in channels if name not in columns]:
            raise ValueError(f"column {dated[0]!r} holds times, and cannot be a channel")
    else:
        channels = _channels([name for name in columns if name not in labels], columns, log)
    _check_cells({name: columns[name] for name in channels}, table, log)
    values = np.empty((len(table.cells), len(channels)))
    for position, name in enumerate(channels):
        values[:, position] = columns[name].values
    starts = stacking.starts(table)
    if stacking.prompt and stamps and stamps.column == stacking.prompt:
        starts = np.union1d(starts, np.flatnonzero(np.diff(stamps.values) < 0) + 1)
    stretches = arranged(values, stamps, starts, table, log)
    if len(stretches) > 1:
        count = table.cells[stacking.subject].nunique() if stacking.subject else 0
        centred = f", centred by the {count} values of {stacking.subject!r}" if count else ""
        log.notes.append(f"the rows form {len(stretches)} trials{centred}")
    return _as_frames(stretches, channels, table, stacking)


def _with_distinct_names(table: Table, log: Log) -> Table:
    """Number the repeated names: the second "note" becomes "note.1", as in pandas."""
    given = [str(name) for name in table.cells]
    taken, counts, names = set(given), Counter[str](), []
    for name in given:
        distinct = name
        while counts[name] and distinct in taken:
            distinct = f"{name}.{counts[name]}"
            counts[name] += distinct in taken
        counts[name] += 1
        taken.add(distinct)
        names.append(distinct)
    if renamed := [new for new, old in zip(names, given, strict=True) if new != old]:
        log.notes.append(f"columns whose names are repeated are told apart as {listed(renamed)}")
    return replace(table, cells=table.cells.set_axis(names, axis=1))


def _wide(table: Table, options: ReadOptions, log: Log) -> Table:
    names = [str(name) for name in table.cells]
    given = _named(options.long, names, "in the long table")
    if given and len(given) != 3:
        raise ValueError(f"`long` takes three columns, NAME,TIME,VALUE, and not {listed(given)}")
    keys = _named(options.trial, names, "to take the trials from")
    columns = given or guessed_long_columns(
        replace(table, cells=table.cells.drop(columns=keys)), options
    )
    if not columns:
        return table
    return _with_distinct_names(widened(table, columns, keys, not given, log), log)


def _numbers(table: Table, options: ReadOptions, log: Log) -> tuple[Table, dict[str, Numbers]]:
    """The table without any last row of totals, and its columns that hold no dates."""
    wanted = split_names(options.channels, table.cells.columns)
    columns = {
        str(name): as_numbers(column, table.decimal, options.missing)
        for name, column in table.cells.items()
        if not holds_times(column) and (column.dtype.kind != "c" or not wanted or name in wanted)
    }
    if not _ends_in_totals([column for column in columns.values() if is_numeric(column)]):
        return table, columns
    log.notes.append(f"{table.place(-1)} holds the columns' totals, and is left out")
    return _numbers(replace(table, cells=table.cells.iloc[:-1]), options, log)


def _labels_and_stamps(
    table: Table, clues: dict[str, Array], stacking: Stacking, options: ReadOptions, log: Log
) -> tuple[list[str], Stamps | None]:
    """The columns that count, clock or label the rows, and the best stamps among them."""
    known = [*stacking.keys, *([stacking.prompt] if stacking.prompt else [])]
    rest = {name: values for name, values in clues.items() if name not in known}
    timed = replace(table, cells=table.cells.drop(columns=[n for n in known if n != options.time]))
    times, stamps = find_stamps(timed, rest, options, log)
    rest = {name: values for name, values in rest.items() if name not in times}
    subject = table.cells[stacking.subject] if stacking.subject else None
    labels = [] if options.keep_labels else label_columns(rest, subject)
    if told := [name for name in table.cells if name in known + labels]:
        log.notes.append(
            f"taken for labels of the rows, and not fitted: {listed(told)}; `channels` overrides it"
        )
    if stacking.prompt and not (options.time or options.keep_rows):
        stamps = Stamps(stacking.prompt, clues[stacking.prompt], counter=True)
    return times + known + labels, stamps


def _as_frames(
    stretches: list[Stretch], channels: list[str], table: Table, stacking: Stacking
) -> list[pd.DataFrame]:
    subjects = table.cells[stacking.subject].ffill().tolist() if stacking.subject else None
    days = stacking.keys or stacking.prompt or any(one.after_night for one in stretches)
    firsts = table.cells[stacking.keys].ffill().iloc[[one.first_row for one in stretches]]
    frames, names = [], trial_names(firsts) if stacking.keys else [None] * len(stretches)
    for stretch, name in zip(stretches, names, strict=True):
        label = subjects[stretch.first_row] if subjects else ""
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        stated = replace(table.stated, subject=str(label), trial=name) if days else table.stated
        frames.append(
            stated.on(pd.DataFrame(stretch.values, columns=pd.Index(channels), copy=False))
        )
    return [at_recorded_rate(frame) for frame in frames]


def _named(given: Sequence[str], names: list[str], purpose: str) -> list[str]:
    chosen = list(dict.fromkeys(split_names(map(clean_name, given), names)))
    for name in chosen:
        if name not in names:
            lowered = {known.lower(): known for known in names}
            close = difflib.get_close_matches(name.lower(), lowered, n=1)
            hint = f"did you mean {lowered[close[0]]!r}?" if close else f"it has {listed(names)}"
            raise ValueError(f"there is no column {name!r} {purpose}: {hint}")
    return chosen


def _ends_in_totals(columns: list[Numbers]) -> bool:
    """Whether the last row is the sum of the others, with or without a label."""
    filled = [c.values for c in columns if len(c.values) > 10 and np.isfinite(c.values[-1])]
    with np.errstate(all="ignore"):
        matches = [abs(np.nansum(values[:-1]) / values[-1] - 1) < 1e-4 for values in filled]
    return len(matches) > 1 and all(matches)


def _channels(names: list[str], columns: dict[str, Numbers], log: Log) -> list[str]:
    """The columns of numbers. Empty ones with a name stay, since another file may fill them."""
    text = [name for name in names if not is_numeric(columns[name])]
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
                f"on {table.place(first)}: correct it, or give {Remedy('missing', cell[:40])} or "
                f"{Remedy('exclude', [name])}"
            )
    if words := sorted({word for column in columns.values() for word in column.missing_words}):
        log.notes.append(f"read as missing values: {listed(words)}")
    if units := sorted({column.unit for column in columns.values()} - {""}):
        log.notes.append(f"units beside the numbers are dropped: {listed(units)}")
    if marked := [column.footnoted for column in columns.values() if column.footnoted]:
        log.notes.append(f"footnote marks after the numbers are dropped, as in {marked[0]!r}")
