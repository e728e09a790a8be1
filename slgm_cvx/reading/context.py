"""What every step of the reader shares: the options, the messages, and a table.

Metadata from a source, such as its sampling rate, is kept in the `attrs` of its pandas tables.
"""

import base64
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.messages import Message, Remedy
from slgm_cvx.reading.cells import clean_name, unnamed

# This key marks `attrs` that this package wrote. The `attrs` of any other table are ignored.
_OURS = "slgm_cvx"


@dataclass(frozen=True)
class Stated:
    """A table's metadata, from its file or from the reader. All frequencies are in Hz.

    Attributes
    ----------
    band
        The pass band of any filter that was applied to the recording.
    slower
        The rates of any channels that were recorded at less than `sampling_rate`, and upsampled.
    labels
        Numeric columns that label or count the rows, and so are not channels.
    chosen
        Whether the user named the channels, in which case the fit drops none as redundant.
    notes, warnings
        What was left out of the source, and the warnings that `read_series` has given.
    trial, file
        The trial's name in messages, such as "person 'Ada', day 3", and its file if one of several.
    dates
        The rows' dates and their time zone, as encoded by `packed_dates`.
    """

    sampling_rate: float | None = None
    band: tuple[float, float] | None = None
    subject: str | None = None
    slower: dict[str, float] | None = None
    labels: tuple[Any, ...] = ()
    chosen: bool | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    trial: str | None = None
    file: str | None = None
    dates: tuple[str, str] | None = None

    @classmethod
    def of(cls, table: Any) -> "Stated":
        attrs = table.attrs if is_marked(table) else {}
        return cls(**{one.name: attrs[one.name] for one in fields(cls) if one.name in attrs})

    def on(self, table: pd.DataFrame) -> pd.DataFrame:
        """Replace the table's `attrs` with this metadata, in place, and return the table."""
        table.attrs = {_OURS: True, **{k: v for k, v in vars(self).items() if v not in (None, ())}}
        return table


def is_marked(table: Any) -> bool:
    return _OURS in getattr(table, "attrs", {})


def packed_dates(dates: pd.DatetimeIndex) -> tuple[str, str]:
    """The dates and their time zone as text, which pandas can copy quickly and save."""
    steps = np.diff(dates.as_unit("us").to_numpy("M8[us]").astype("<i8"), prepend=0)
    return base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode(), str(dates.tz or "")


def dates_of(table: Any) -> pd.DatetimeIndex | None:
    """The date of each row of a trial, if it had any and still has the rows that were read."""
    if not (packed := Stated.of(table).dates):
        return None
    steps = np.frombuffer(zlib.decompress(base64.b64decode(packed[0])), "<i8")
    if not table.index.equals(pd.RangeIndex(len(steps))):
        return None
    dates = pd.DatetimeIndex(steps.cumsum().astype("M8[us]"))
    return dates.tz_localize("UTC").tz_convert(packed[1]) if packed[1] else dates


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The checked arguments of `read_series`. `keep_labels` turns off `stacking.label_columns`."""

    channels: Sequence[str] = ()
    exclude: Sequence[str] = ()
    missing: Sequence[str] = ()
    table: Sequence[str] = ()
    transpose: bool | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time: str | None = None
    date_format: str | None = None
    keep_rows: bool = False
    skip: int = 0
    trial: Sequence[str] = ()
    long: Sequence[str] = ()
    keep: Sequence[str] = ()
    keep_labels: bool = False


@dataclass(frozen=True)
class Log:
    """The reader's messages: `notes` report its guesses, `warnings` what could mislead a fit."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, *parts: str | Remedy) -> None:
        self.notes.append(Message(*parts))

    def warn(self, *parts: str | Remedy) -> None:
        self.warnings.append(Message(*parts))

    def take(self, other: "Log", prefix: str) -> None:
        """Add each of the other's messages once."""
        self.notes.extend(Message(prefix, one) for one in dict.fromkeys(other.notes))
        self.warnings.extend(Message(prefix, one) for one in dict.fromkeys(other.warnings))


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of any type. Messages cite a row by `unit` ("line" or "row") and index value.

    `stated` is the file's metadata, such as its sampling rate, which is copied to each trial.
    `index` names the columns that were the index of a pandas table.
    """

    cells: pd.DataFrame
    unit: str = "row"
    decimal: str = "."
    stated: Stated = field(default_factory=Stated)
    index: tuple[str, ...] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, transpose: bool | None = None) -> "Table":
        """From a pandas table, whose index becomes its first columns."""
        stated, frame = Stated.of(frame), frame.T if transpose else frame
        flat = [" ".join(map(str, name)) if type(name) is tuple else str(name) for name in frame]
        # An unnamed integer index is dropped as mere row positions, unless it looks like years.
        index = frame.index
        stale = not index.name and index.dtype.kind in "iu" and not 1500 <= index.min() <= 2200
        cells = frame.set_axis(flat, axis=1).reset_index(drop=stale, allow_duplicates=True)
        names = [clean_name(name) or unnamed(column) for column, name in enumerate(cells.columns)]
        levels = tuple(names[: len(names) - len(flat)])
        return cls(cells.set_axis(names, axis=1), stated=stated, index=levels)

    def place(self, position: int) -> str:
        return f"{self.unit} {self.cells.index[position]}"


#: A sheet, array or block of lines that could be the series: its size in words, and a function that
#: reads its trials if it is chosen.
Part = tuple[str, Callable[[], Sequence[Table | pd.DataFrame]]]
Parts = dict[str, Part]
