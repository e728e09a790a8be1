"""Extra inputs of the commands: covariates, channel positions, and required or forbidden edges."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Message, listed
from slgm_cvx.reading.cells import clean_name, split_names

if TYPE_CHECKING:
    import pandas as pd

    from slgm_cvx.reading.series import TimeSeries


def with_covariates(
    series: "TimeSeries", options: argparse.Namespace
) -> tuple["TimeSeries", list[str]]:
    """The series with the columns of any covariate files added, and the covariates' names."""
    files = options.covariates_file
    if not files:
        return series, split_names(options.covariates, series.channels)
    import pandas as pd

    from slgm_cvx.reading.context import ReadOptions
    from slgm_cvx.reading.series import read_sources

    if len(files) != max(len(options.files), 1):
        raise ValueError("give one --covariates-file for each recording, in the same order")
    named = split_names(options.covariates, series.channels)
    own = [name for name in named if name in series.channels]
    wanted = [name for name in named if name not in own]
    outside = read_sources(files, ReadOptions(channels=wanted, keep_labels=True), least=1)
    if shared := [name for name in outside.channels if name in series.channels]:
        raise ValueError(f"both the recording and the covariates have a column {shared[0]!r}")
    lengths = [len(trial) for trial in series.trials]
    counts = [len(trial) for trial in outside.trials]
    if sum(lengths) != sum(counts) or (len(files) == len(lengths) and lengths != counts):
        raise ValueError(
            f"the covariates need one row for each time step, but they have {_listed(counts)} "
            f"and the recording {_listed(lengths)}"
        )
    rows, starts, trials = pd.concat(outside.trials), np.cumsum([0, *lengths]), []
    varying = [name for name in outside.channels if name in wanted or rows[name].nunique() > 1]
    for trial, first in zip(series.trials, starts, strict=False):
        part = rows[varying].iloc[first : first + len(trial)].set_axis(trial.index)
        trials.append(pd.concat([trial, part], axis=1))
        trials[-1].attrs = trial.attrs
    notes = [Message("covariates: ", note) for note in outside.notes]
    joined = replace(series, trials=trials, notes=series.notes + notes)
    return replace(joined, warnings=series.warnings + outside.warnings), own + varying


def _listed(counts: list[int]) -> str:
    return " + ".join(map(str, counts)) if len(counts) < 6 else str(sum(counts))


def subject_table(
    options: argparse.Namespace, sides: Sequence["TimeSeries"]
) -> "pd.DataFrame | None":
    """The covariates in the `--adjust` file, a row for each subject of the two groups in `sides`.

    Rows are matched to subjects by a column that names every subject, or every subject's file.
    Without such a column, the rows must already be in the subjects' order.
    """
    if not options.adjust:
        if options.adjust_for:
            raise ValueError("--adjust-for names columns of a table: give it with --adjust")
        return None
    import pandas as pd

    from slgm_cvx.reading.context import Log, ReadOptions
    from slgm_cvx.reading.numbers import as_numbers, is_numeric
    from slgm_cvx.reading.sources import tables_in

    table = tables_in(options.adjust, ReadOptions(), Log())[0]
    cells = table.cells.rename(columns=str)
    subjects = [name for series in sides for name in dict.fromkeys(series.recordings)]
    # Whole names come first, since files in different folders may have the same stem.
    for form, name in product((_label, _stem), cells):
        keys, named = pd.Index(map(form, cells[name])), list(map(form, subjects))
        # If each subject has a row, two with the same stem are not one person.
        is_shared = len(set(named)) < len(named) == len(keys)
        if keys.is_unique and set(named) <= set(keys) and not is_shared:
            cells = cells.set_axis(keys).loc[named].drop(columns=name)
            break
    wanted = split_names(options.adjust_for, cells.columns) or list(cells.columns)
    if unknown := [name for name in wanted if name not in cells]:
        raise ValueError(f"{options.adjust} has no covariate {unknown[0]!r}")
    numbers = {name: as_numbers(cells[name], table.decimal, ()) for name in wanted}
    parsed = {name: column.values for name, column in numbers.items() if is_numeric(column)}
    return cells[wanted].assign(**parsed).replace("", None)


def positions_in(file: str | None, channels: list[str]) -> "dict[str, Array] | None":
    """Each channel's x and y: the first two columns of numbers, beside a column of names."""
    if file is None:
        return None
    from slgm_cvx.reading.context import Log, ReadOptions
    from slgm_cvx.reading.numbers import is_numeric, numbers_in
    from slgm_cvx.reading.sources import tables_in

    options = ReadOptions(transpose=False, channels=channels)
    table = tables_in(file, options, Log())[0]
    texts = {str(name): column.map(clean_name).tolist() for name, column in table.cells.items()}
    key = max(texts, key=lambda name: len(set(channels) & set(texts[name])))
    columns = numbers_in(table, options, ())
    numbers = {name: one.values for name, one in columns.items() if name != key and is_numeric(one)}
    if len(numbers) < 2:
        raise ValueError(f"{file} must have a column of names, and columns with x and y")
    # A map has the longitude along x, though tables often give the latitude first.
    axes = sorted(
        list(numbers)[:2], key=lambda name: name.lower().startswith(("lat", "y", "north"))
    )
    points = zip(texts[key], np.column_stack([numbers[name] for name in axes]), strict=True)
    positions = {name: point for name, point in points if np.isfinite(point).all()}
    if lacking := [name for name in channels if name not in positions]:
        raise ValueError(f"{file} has no x and y for {listed(lacking)}")
    return positions


def _label(name: object) -> str:
    """A subject's label or a file's path, without the file's name that may precede a label."""
    return str(name).rpartition(": ")[2].strip()


def _stem(name: object) -> str:
    return Path(_label(name)).stem


def named_pairs(given: Sequence[str], channels: Sequence[str], flag: str) -> list[list[str]] | None:
    """The pairs of channels in entries that are either "A,B" or the name of a file."""
    pairs = []
    for entry in given:
        names = split_names([entry], channels)
        if not set(names) <= set(channels) and Path(entry).is_file():
            pairs += _pairs_in(Path(entry), channels)
        elif len(names) == 2:
            pairs.append(names)
        else:
            raise ValueError(f"{flag} takes two names, as in A,B, or a file; {entry!r} is neither")
    return pairs or None


def _pairs_in(path: Path, channels: Sequence[str]) -> list[list[str]]:
    """The pairs in a file that has two columns of names, or a square mask of 0 and 1."""
    from slgm_cvx.reading.context import Log  # loads pandas
    from slgm_cvx.reading.lines import decoded, from_text

    lines, count = from_text(decoded(path.read_bytes(), None, Log()), None), len(channels)
    filled = [index for index, text in enumerate(lines.texts) if text.strip()]
    rows = [[cell.strip() for cell in lines.cells(index)] for index in filled]
    body = [row[-count:] for row in rows[-count:]]
    truth = {"0": 0, "1": 1, "0.0": 0, "1.0": 1, "false": 0, "true": 1}
    if len(body) == count and all(
        len(row) == count and all(c.lower() in truth for c in row) for row in body
    ):
        across = rows[0][-count:] if len(rows) > count else channels
        down = [row[0] for row in rows[-count:]] if len(rows[-1]) > count else across
        mask = np.array([[truth[cell.lower()] for cell in row] for row in body])
        return [[down[p], across[q]] for p, q in np.argwhere(mask) if down[p] != across[q]]
    if any(len(row) < 2 for row in rows):
        raise ValueError(f"{path} must have two names on each line, or be a {count} × {count} mask")
    has_header = bool(rows) and not set(rows[0][:2]) & set(channels)
    return [row[:2] for row in rows[has_header:]]
