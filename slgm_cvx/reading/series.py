"""`read_series`, the public function that reads recordings, and its result, `TimeSeries`."""

import codecs
import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import integer
from slgm_cvx.core.limits import check_channels
from slgm_cvx.core.messages import DataError, DataWarning, Message, Remedy, listed
from slgm_cvx.reading.cells import clean_name, split_names
from slgm_cvx.reading.columns import Layout, layout_of
from slgm_cvx.reading.context import Log, ReadOptions, Stated, dates_of
from slgm_cvx.reading.guards import about
from slgm_cvx.reading.reshaping import joined
from slgm_cvx.reading.signals import at_recorded_rate
from slgm_cvx.reading.sources import Source, source_name, tables_in

Names = str | Iterable[str]

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """The result of `read_series`. `LatentGraphicalModel.fit` takes it, or its `trials`.

    Attributes
    ----------
    trials
        Tables of floats with the same columns. Each row is a time step, and NaN a missing value.
        Their `attrs` give the estimator any `subject`, `sampling_rate`, filter pass `band` and
        `dates`.
    notes
        Each guess that the reader made, and all that it left out.
    warnings
        Problems in the data that could mislead a fit, such as gaps in the time stamps.
    recordings
        For each trial, a label that names its file, its subject, or both.
    """

    trials: list[pd.DataFrame]
    notes: list[str]
    warnings: list[str]
    recordings: list[str] = field(default_factory=list)

    @property
    def channels(self) -> list[str]:
        """The names of the trials' columns."""
        return list(self.trials[0].columns)

    @property
    def dates(self) -> list[pd.DatetimeIndex | None]:
        """For each trial, the dates of its rows, or None if it has none."""
        return [dates_of(trial) for trial in self.trials]

    def __repr__(self) -> str:
        rows = sum(map(len, self.trials))
        return f"TimeSeries(trials={len(self.trials)}, rows={rows}, channels={len(self.channels)})"


def read_series(
    source: Source | pd.DataFrame | Sequence[Source | pd.DataFrame],
    *,
    channels: Names = (),
    exclude: Names = (),
    missing: float | str | Iterable[float | str] = (),
    table: int | str | Iterable[int | str] = (),
    transpose: bool | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time: str | None = None,
    date_format: str | None = None,
    keep_rows: bool = False,
    skip: int = 0,
    trial: Names = (),
    long: Names = (),
    keep: Names = (),
    quiet: bool = False,
) -> TimeSeries:
    """Read a recording from a file, as `slgm fit` does.

    Options that you leave out are detected from the file, and each guess is printed. Columns of
    times, row numbers or labels are not channels. The rows are split into trials (unbroken runs of
    time steps) where the subject, the session or a diary's day changes.

    Parameters
    ----------
    source
        A path, an open file, a pandas table, or "-" for standard input. Several are trials, or
        are joined on time if they have different channels.
    channels, exclude
        The columns to read, or to leave out.
    missing
        Codes that stand for missing values, such as -200.
    table
        The sheets, arrays or tables to read, by name or number. "all" makes each a trial.
    transpose
        Whether each row is a channel.
    header
        The line with the names, counted from 1, or 0 if there is none.
    separator, decimal, encoding
        The field separator, decimal mark and character encoding of a text file.
    time, date_format
        The column of time stamps, and its `strptime` format.
    keep_rows
        Whether to keep the rows in order, guess no trials, and read blank rows as missing values.
    skip
        The number of lines to ignore at the top.
    trial
        The columns that identify subjects and days. A trial ends wherever one changes. The first
        identifies the subject, whose mean the fit subtracts.
    long
        The name, time and value columns of a table with one row for each channel and time.
    keep
        Columns to read as well, even if they look like labels, such as a stimulus in blocks.
    quiet
        Whether to keep the notes and warnings in the result without printing them. Otherwise each
        note is logged, and each warning is a `DataWarning`.

    Returns
    -------
    TimeSeries
        The trials, with the notes and warnings. Pass it to `LatentGraphicalModel.fit`.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the option that settles it.

    Examples
    --------
    >>> from io import StringIO
    >>> rows = [f"{n // 10},{n % 7 / 2},{n % 3 / 4}" for n in range(20)]
    >>> text = "\\n".join(["subject,a,b", *rows])
    >>> read_series(StringIO(text), quiet=True)
    TimeSeries(trials=2, rows=20, channels=2)
    """
    lists = {"channels": channels, "exclude": exclude, "table": table, "trial": trial, "long": long}
    texts: dict[str, Any] = {name: _texts(one) for name, one in (lists | {"keep": keep}).items()}
    options = ReadOptions(
        **texts,
        missing=[word.strip() for word in _texts(missing)],
        transpose=transpose,
        header=None if header is None else integer(header, "header", 0),
        separator=_SEPARATOR_NAMES.get(separator or "", separator),
        decimal=decimal,
        encoding=encoding,
        time=time and clean_name(time),
        date_format=date_format,
        keep_rows=keep_rows,
        skip=integer(skip, "skip", 0),
    )
    _check(options)
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    series = read_sources(sources, options)
    if not quiet:
        for note in series.notes:
            logging.getLogger("slgm_cvx").warning("note: %s", note)
        for warning in series.warnings:
            warnings.warn(warning, DataWarning, stacklevel=2)
    return series


def read_sources(sources: Sequence[Any], options: ReadOptions, least: int = 2) -> TimeSeries:
    """The trials of all sources, which must have `least` channels or more."""
    if not sources:
        raise ValueError("there is no file to read")
    names, log, logs, contents = list(map(source_name, sources)), Log(), [], []
    for source, name in zip(sources, names, strict=True):
        logs.append(Log())
        with about(name):
            contents.append(tables_in(source, options, logs[-1]))
    with about("the files"):
        table = joined(names, contents, options, log)
    if table:
        for name, own in zip(names, logs, strict=True):
            log.take(own, f"{name}: ")
        names, contents, logs = ["the joined files"], [[table]], [Log()]

    layouts: list[tuple[str, Layout]] = []
    noted: dict[str, list[str]] = {}
    for number, (name, own) in enumerate(zip(names, logs, strict=True), start=1):
        file = f"{name} ({number})" if names.count(name) > 1 else name
        for table in contents.pop(0):
            own.notes.extend(table.stated.notes)
            with about(name):
                layouts.append((file, layout_of(table, options, own)))
        log.take(Log([], own.warnings), f"{file}: " if names[1:] else "")
        for note in dict.fromkeys(own.notes):
            noted.setdefault(note, []).append(file)
    for note, files in noted.items():  # a note that several files share is given once
        log.note(f"{listed(files, quote=False, most=3)}: " * bool(names[1:]), note)
    channels, trials, recordings = _shared_channels(layouts, options, least, log), [], []
    for file, layout in layouts:
        for trial in layout.trials(channels):
            stated = replace(Stated.of(trial), notes=(), file=file if names[1:] else None)
            recordings.append(": ".join(filter(None, [stated.file, stated.subject])) or file)
            if stated.subject is not None:  # subject 1 of one file need not be that of the next
                title = stated.trial and stated.trial + f" in {file}" * bool(stated.file)
                stated = replace(stated, subject=recordings[-1], trial=title)
            with about(file):
                trials.append(at_recorded_rate(stated.on(trial)))
    told = replace(
        Stated.of(trials[0]), warnings=tuple(log.warnings), chosen=bool(options.channels) or None
    )
    told.on(trials[0])
    return TimeSeries(trials, log.notes, log.warnings, recordings)


def _texts(given: Any) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return [str(item) for item in (given if several else [given]) if item is not None]


def _check(options: ReadOptions) -> None:
    separator = options.separator
    if separator is not None and (
        len(separator) != 1 or not separator.isascii() or separator in '"\r\n'
    ):
        raise ValueError(f"separator must be one character, 'tab' or 'space', not {separator!r}")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {options.decimal!r}")
    try:
        b"0".decode(codecs.lookup(options.encoding or "utf-8").name, "ignore")
    except LookupError:
        raise ValueError(f"there is no encoding {options.encoding!r}") from None


def _shared_channels(
    layouts: list[tuple[str, Layout]], options: ReadOptions, least: int, log: Log
) -> list[str]:
    """The channels of all tables, less empty and constant ones. Every table must have them all."""
    first, names = layouts[0][0], list(dict.fromkeys(c for _, one in layouts for c in one.channels))
    for file, layout in layouts:
        if lacking := [name for name in names if name not in layout.numbers]:
            other = next(name for name, one in layouts if lacking[0] in one.channels)
            raise DataError(
                f"trials need the same channels, but only one of {other} and {file} has "
                f"{listed(lacking)}: choose the shared ones with ",
                Remedy("channels"),
            )
    whole = (np.concatenate([one.numbers[name] for _, one in layouts]) for name in names)
    ranges = pd.Series([np.fmax.reduce(one) - np.fmin.reduce(one) for one in whole], names)
    if empty := ranges.index[ranges.isna()].tolist():
        log.note(f"columns with no values are left out: {listed(empty)}")
    named = split_names([*options.channels, *options.keep], names)
    # If too few channels would remain, the fit says which are constant.
    enough = ranges.gt(0).sum() >= least
    if constant := [name for name in ranges.index[ranges == 0] if enough and name not in named]:
        log.note(f"columns that are constant are left out: {listed(constant)}")
    if len(kept := [name for name in names if name not in {*empty, *constant}]) < least:
        check = "check ", Remedy("separator"), ", ", Remedy("channels"), " and ", Remedy("exclude")
        hint = Message.joined("; ", log.notes) or Message(*check)
        raise DataError(f"{first}: a graph needs at least two channels, not {len(kept)}: ", hint)
    check_channels(len(kept))
    return kept
