"""What a source says of its own data. It travels in a table's `attrs`."""

from dataclasses import dataclass, fields
from typing import Any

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
