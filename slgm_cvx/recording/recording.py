"""A recording: trials of the same channels, and how messages name its channels, rows and dates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import listed
from slgm_cvx.recording.band import FULL_BAND, Band

#: The number of a recording's last dates from which the dates of forecasts are extrapolated.
RECENT_DATES = 30
Label: TypeAlias = str | int


def date_texts(dates: pd.DatetimeIndex, among: pd.DatetimeIndex | None = None) -> list[str]:
    """ISO 8601 texts, with the time of day only as precise as the dates in `among` need."""
    among = dates if among is None else among
    forms = {"D": "%Y-%m-%d", "min": "%Y-%m-%d %H:%M", "s": "%Y-%m-%d %H:%M:%S"}
    local = among.tz_localize(None)
    form = next((text for unit, text in forms.items() if (local == local.floor(unit)).all()), "")
    return list(dates.strftime(form or "%Y-%m-%d %H:%M:%S.%f"))


def following_dates(recent: pd.DatetimeIndex, steps: int) -> pd.DatetimeIndex | None:
    """The dates of the next steps, or None if the `recent` ones do not advance.

    Business days go on from Monday to Friday, since the holidays to come are not known.
    """
    if len(recent) < 2 or (usual := recent.to_series().diff().median()) <= pd.Timedelta(0):
        return None
    days, last = usual / pd.Timedelta(days=1), recent[-1]
    if (months := round(days / 30.44)) and abs(days / months - 30.44) < 2.5:
        later = pd.DatetimeIndex(
            [last + pd.DateOffset(months=months * n) for n in range(1, steps + 1)]
        )
        return later + pd.offsets.MonthEnd(0) if recent.is_month_end.all() else later
    step: pd.Timedelta | pd.offsets.BaseOffset = usual
    if days == 1 and len(recent) > 5 and (recent.day_of_week < 5).all():
        step = pd.offsets.BusinessDay()
    elif days % 1 == 0:  # a day keeps its hour when summer time begins
        step = pd.DateOffset(days=int(days))
    return pd.date_range(last, periods=steps + 1, freq=step, unit="us")[1:]


def is_chronological(dates: pd.DatetimeIndex) -> bool:
    """Whether the dates advance and never go back, as those of several subjects often do."""
    return bool(dates.is_monotonic_increasing and dates[0] < dates[-1])


@dataclass(frozen=True, eq=False)
class Source:
    """What is known of the tables or files that a recording came from.

    Attributes
    ----------
    notes, warnings
        Messages about the reading: those that the fit must issue, and those `read_series` issued.
    files
        The files' names, with which those warnings may start.
    labels, chosen
        The columns that time or label the rows, and whether the user has named the channels.
    rows
        The position of each row among those that the user gave, or −1 for an absent step.
    dates, starts
        The date of each row, if all have one, and the row at which each trial starts.
    """

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    labels: tuple[Label, ...] = ()
    chosen: bool = False
    rows: Array | None = None
    dates: pd.DatetimeIndex | None = None
    starts: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Recording:
    """Each trial has one row per time step, with NaN where a value is missing.

    Attributes
    ----------
    subjects
        A label for each trial. Trials with the same label are centred together. Without labels,
        each is centred on its own.
    sampling_rate, band
        The rate in Hz and the band that a filter has left, if the source states them.
    covariates
        Exogenous regressors at the same time steps.
    origins
        For each trial, the user's trial and row at which it starts, if any was split or dropped.
    trial_names
        What messages call each of the user's trials, such as "person 'Ada', day 3".
    """

    trials: list[Array]
    channels: list[Label]
    subjects: list[Hashable] | None = None
    sampling_rate: float | None = None
    band: Band = FULL_BAND
    covariates: "Recording | None" = None
    origins: list[tuple[int, int]] | None = None
    trial_names: tuple[str, ...] = ()
    source: Source = field(default_factory=Source)

    def with_covariates(self, chosen: Array) -> "Recording":
        """With the channels where `chosen` is true set apart as covariates."""
        if not chosen.any():
            return self
        return replace(self.only(~chosen), covariates=self.only(chosen))

    def only(self, chosen: Array) -> "Recording":
        """With only the channels where `chosen` is true."""
        if chosen.all():
            return self
        trials = [trial[:, chosen] for trial in self.trials]
        return replace(self, trials=trials, channels=self.labels(chosen))

    @property
    def table(self) -> "Recording":
        """With the covariates as further channels."""
        if not (outside := self.covariates):
            return self
        trials = [np.hstack(pair) for pair in zip(self.trials, outside.trials, strict=True)]
        return replace(
            self, trials=trials, channels=self.channels + outside.channels, covariates=None
        )

    @property
    def length(self) -> int:
        return sum(map(len, self.trials))

    def without_empty_trials(self, lost_rows: int) -> "Recording":
        """Drop the trials that have no value after their first `lost_rows`, unless all would go."""
        kept = [not np.isnan(trial[lost_rows:]).all() for trial in self.trials]
        return self._trials(kept) if any(kept) else self

    def _trials(self, kept: list[bool]) -> "Recording":
        return replace(
            self,
            trials=list(compress(self.trials, kept)),
            subjects=self.subjects and list(compress(self.subjects, kept)),
            covariates=self.covariates and self.covariates._trials(kept),
            origins=list(compress(self._origins, kept)),
        )

    @property
    def _origins(self) -> list[tuple[int, int]]:
        return self.origins or [(index, 0) for index in range(len(self.trials))]

    @property
    def _starts(self) -> Array:
        return np.cumsum([0, *map(len, self.trials[:-1])])

    def masked(self, cells: Array) -> "Recording":
        """With these cells missing. Rows are counted through all trials, here and in `split`."""
        rows = np.where(cells, np.nan, np.concatenate(self.trials))
        return replace(self, trials=np.split(rows, self._starts[1:]))

    def split(self, rows: list[int]) -> "Recording":
        """With a new trial from each of these rows on. The trials must have no subjects."""
        if not rows:
            return self
        starts = sorted([*self._starts.tolist(), *rows])
        return replace(
            self,
            trials=np.split(np.concatenate(self.trials), starts[1:]),
            covariates=self.covariates and self.covariates.split(rows),
            origins=[self._origin(*self._located(row)) for row in starts],
        )

    def _located(self, row: int) -> tuple[int, int]:
        trial = int(np.searchsorted(self._starts, row, "right")) - 1
        return trial, row - int(self._starts[trial])

    def _origin(self, trial: int, row: int) -> tuple[int, int]:
        given, first = self._origins[trial]
        return given, first + row

    def starts_in(self, given: "Recording") -> list[int]:
        """The row at which each trial starts, counted through the trials that were `given`."""
        return [int(given._starts[trial]) + row for trial, row in self._origins]

    @property
    def recent_dates(self) -> pd.DatetimeIndex | None:
        """The last few dates, from after the last step back in time, which starts a new subject."""
        if (dates := self.source.dates) is None:
            return None
        dates = dates[-RECENT_DATES:]
        return dates[np.flatnonzero(np.r_[True, dates[1:] < dates[:-1]])[-1] :]

    def among(self, labels: list[Label]) -> Array:
        """Whether each channel is one of these."""
        return np.array([channel in labels for channel in self.channels])

    def labels(self, chosen: Array) -> list[Label]:
        return list(compress(self.channels, chosen))

    def refuse(self, trial: int, cells: Array, fault: str) -> None:
        """Raise a ValueError that names the first of these cells of a trial, if there is any."""
        if cells.any():
            row, channel = np.argwhere(cells)[0]
            raise ValueError(
                f"channel {self.channels[channel]!r} has {fault} in {self.place(trial, row)} "
                f"({self.trials[trial][row, channel]:g}): correct it, mark it as missing, or leave "
                "the channel out"
            )

    def listed(self, chosen: Array, most: int = 8) -> str:
        """ "channel 'a'" or "channels 'a', 'b'", for the channels where `chosen` is true."""
        names = self.labels(chosen)
        return f"channel{'s' * (len(names) > 1)} {listed(names, most=most)}"

    def place(self, trial: int, row: int, count: int = 1) -> str:
        """Text that names `count` rows from `row` on, by the user's row numbers and any dates."""
        trial, row = self._origin(trial, row)
        rows = f"row {row}" if count == 1 else f"rows {row} to {row + count - 1}"
        if (dates := self.source.dates) is not None:
            first = self.source.starts[trial] + row
            ends = dates[np.unique([first, min(first + count, len(dates)) - 1])]
            rows += f" ({' to '.join(date_texts(ends, dates))})"
        name = self.trial_names[trial] if self.trial_names else f"trial {trial}"
        has_several = self._origins[-1][0] or self.source.starts[1:]
        return rows + (f" of {name}" if has_several else "")

    def span(self, first: int, last: int) -> str:
        """As `place`, for the rows from `first` to before `last`, counted through all trials."""
        return self.place(*self._located(first), last - first)

    def selected(self, choice: Any, option: str) -> Array:
        """One boolean for each channel, from True, False, a label or some labels."""
        if isinstance(choice, bool | np.bool_):
            return np.full(len(self.channels), bool(choice))
        labels = [choice] if isinstance(choice, str) else choice
        if not (isinstance(labels, Sequence) or hasattr(labels, "tolist")) or not np.ndim(labels):
            raise ValueError(f"{option} must be True, False or a list of channels, not {choice!r}")
        for label in labels:
            if isinstance(label, bool | np.bool_) or label not in self.channels:
                raise ValueError(f"{option} names {label!r}, and there is no such channel")
        return self.among(list(labels))
