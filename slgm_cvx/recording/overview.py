"""A small picture of a recording, for the report of a fit. It is never saved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.recording import Recording

_MOST_BINS = 600


@dataclass(frozen=True, eq=False)
class Overview:
    """The rows of all trials, in bins.

    Attributes
    ----------
    ranges
        The least and the greatest value of each bin and channel, of shape (2, bins, m). The range
        of the values that were fitted is 1 to 255, and 0 is for a bin with no value.
    masked
        Of shape (bins, m): whether a value was taken as missing.
    starts, splits
        The rows at which the trials start as they were given, and those at which one was split.
    dates
        Those of all rows, if they have any.
    """

    ranges: Array
    masked: Array
    starts: Array
    splits: Array
    dates: pd.DatetimeIndex | None = None


def overview_of(given: Recording, cleaned: Recording) -> Overview:
    values = np.concatenate(given.trials)
    kept, starts = np.full(values.shape, np.nan), cleaned.starts_in(given)
    for start, trial in zip(starts, cleaned.trials, strict=True):
        kept[start : start + len(trial)] = trial
    given_starts = np.cumsum([0, *map(len, given.trials)])
    firsts = np.linspace(0, len(values), min(len(values), _MOST_BINS) + 1)[:-1].astype(int)
    low, high = np.fmin.reduce(kept), np.fmax.reduce(kept)
    ends = np.stack([np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)])
    ranges = 1 + 254 * (ends.clip(low, high) - low) / np.where(high > low, high - low, 1)
    return Overview(
        np.nan_to_num(ranges).round().astype(np.uint8),
        np.logical_or.reduceat(np.isnan(kept) & ~np.isnan(values), firsts),
        given_starts[1:-1],
        np.setdiff1d(starts, given_starts),
        given.source.dates,
    )
