"""What a source says of its own data. It travels in a table's `attrs`."""

from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from slgm_cvx.core.messages import DataError, listed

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
    notes
        What was left out of the source.
    trial
        What messages call these rows, such as "person 'Ada', day 3".
    """

    sampling_rate: float | None = None
    band: tuple[float, float] | None = None
    subject: str | None = None
    slower: dict[str, float] | None = None
    notes: tuple[str, ...] | None = None
    trial: str | None = None

    @classmethod
    def of(cls, table: Any) -> "Stated":
        attrs = getattr(table, "attrs", {})
        return cls(**{one.name: attrs.get(one.name) for one in fields(cls) if _OURS in attrs})

    def on(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, with this as its `attrs`."""
        table.attrs = {_OURS: True, **{k: v for k, v in vars(self).items() if v is not None}}
        return table


def trial_names(labels: pd.DataFrame) -> list[str]:
    """For each row of labels, a text such as "person 'Ada', day 3"."""
    columns = [
        name if isinstance(name, str) else "group" if index else "subject"
        for index, name in enumerate(labels)
    ]
    return [
        ", ".join(
            f"{column} {_label_text(value)}" for column, value in zip(columns, row, strict=True)
        )
        for row in labels.itertuples(index=False)
    ]


def _label_text(value: Any) -> str:
    text = str(value).removesuffix(".0")
    return text if text.isdigit() else repr(text)


def at_recorded_rate(table: Any) -> Any:
    """The table at the rate at which its channels were recorded. Upsampling makes false edges."""
    stated = Stated.of(table)
    if not (stated.slower and stated.sampling_rate):
        return table
    rates = {name: stated.slower.get(name, stated.sampling_rate) for name in table}
    rate = min(rates.values())
    step, slowest = stated.sampling_rate / rate, [name for name in rates if rates[name] == rate]
    if len(slowest) < len(rates):
        raise DataError(
            f"{listed(slowest)} {'were' if slowest[1:] else 'was'} recorded at {rate:g} Hz, and "
            f"other channels at up to {max(rates.values()):g} Hz, which makes false edges: choose "
            f"`channels` of one rate, or resample all to {rate:g} Hz"
        )
    if abs(step - round(step)) > 1e-9:
        raise DataError(f"the channels were recorded at {rate:g} Hz: resample them to that rate")
    kept = table.iloc[:: round(step)].reset_index(drop=True)
    return replace(stated, sampling_rate=rate, slower=None).on(kept)
