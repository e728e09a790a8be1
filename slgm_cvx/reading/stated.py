"""What a source says of its own data. It travels in a table's `attrs`."""

import base64
import zlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

# Without this key, a table's `attrs` are its owner's, and mean nothing here.
_OURS = "slgm_cvx"


@dataclass(frozen=True)
class Stated:
    """All frequencies are in Hz.

    Attributes
    ----------
    band
        What a filter has left.
    slower
        The rates of any channels that were recorded at less than `sampling_rate`, and upsampled.
    labels
        Columns of numbers that label or count the rows, and so are no channels.
    chosen
        Whether the user has named the channels, so that none may be left out.
    notes, warnings
        What was left out of the source, and the warnings that `read_series` has given.
    trial, file
        What messages call these rows, such as "person 'Ada', day 3", and their file among several.
    dates
        Those of the rows, from `packed_dates`.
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
        """The table, with this as its `attrs`."""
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
