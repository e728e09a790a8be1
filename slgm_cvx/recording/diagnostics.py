"""Warnings about a recording's size, gaps and collinearity, and a binned overview for plotting."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Message, Remedy, counted
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.sample import Sample

# A recording is too short if it can show only partial correlations above this.
_STRONG_CORRELATION = 0.35
_MOST_BINS = 600


def size_warnings(recording: Recording, sample: Sample) -> list[str]:
    length, count = recording.length, len(recording.channels)
    if length <= count:
        return [
            f"there are no more samples than channels ({length} for {count}), so only the "
            "strongest edges can be found: check that each row is a time step"
        ]
    # `least` is the correlation at which Fisher's z test, Bonferroni-corrected, has 50% power.
    rows = sample.length / np.median(sample.inflation[np.triu_indices(count, 1)])
    least = np.tanh(np.sqrt(chdtri(1, 0.1 / (count * (count - 1))) / max(rows - 3, 1)))
    if least < _STRONG_CORRELATION:
        return []
    return [
        f"the recording is too short for a reliable graph: with the information of {rows:.0f} "
        f"complete rows, partial correlations under {least:.2f} are mostly missed, and a hidden "
        "driver can pass for edges"
    ]


def missing_warnings(recording: Recording, missing_share: Array, apart: Array) -> list[str]:
    """`apart` marks the pairs of channels that are observed together too seldom to be tested."""
    found = []
    if missing_share.any():
        worst = int(np.argmax(missing_share))
        found.append(
            f"{100 * missing_share.mean():.2g}% of the values are missing, most in channel "
            f"{recording.channels[worst]!r} ({100 * missing_share[worst]:.2g}%), so edges are "
            "judged by the rows in which both channels are present"
        )
    if apart.any():
        p, q = (recording.channels[index] for index in np.argwhere(apart)[0])
        found.append(
            f"{counted(int(apart.sum()) // 2, 'pair')} of channels cannot be judged, and get no "
            f"edge: {p!r} and {q!r}, for one, are hardly ever observed together"
        )
    return found


def order_warnings(sample: Sample, order: int | None) -> list[str]:
    """Warnings about an order that the user fixed, or a ValueError if no trial is longer."""
    if not order:
        return []
    longest = max(map(len, sample.trials))
    if longest <= order:
        raise ValueError(
            f"too few samples for order {order}: it needs more than {order} rows in a row, and "
            f"there are {longest} after preparation. Lower the order"
        )
    if longest < 3 * order or sample.length < sample.channels * (order + 1):
        return [
            f"there are too few samples to estimate order {order} well ({sample.length} for "
            f"{sample.channels} channels, at most {longest} in a row): lower the order, or let it "
            "be chosen"
        ]
    return []


def collinearity_warnings(recording: Recording, sample: Sample, least: float) -> list[str]:
    """A warning for each group of channels with a combination of less variance than `least`."""
    series, covariance = np.concatenate(sample.trials), sample.lags(0)[0]
    length, count = series.shape
    if length - len(sample.trials) > count + 2:
        linked = _dependent(covariance, least)
        if not linked.any() and length > 4 * count and sample.unseen is None:
            linked = _dependent(_typical_correlation(series, covariance), least)
    else:
        # With so few rows some channels are always dependent, but copies still stand out.
        scale = np.sqrt(np.diag(covariance))
        linked = np.abs(covariance / np.outer(scale, scale)) > 1 - 1e-12
    labels = connected_components(linked, directed=False)[1]
    groups = [labels == label for label in np.flatnonzero(np.bincount(labels) > 1)]
    return [
        Message(
            f"{recording.listed(group)} are linearly dependent (sums of each other), so the edges "
            "among them are artefacts: leave one out (",
            Remedy("exclude", recording.labels(group)[-1:]),
            ")",
        )
        for group in groups
    ]


def _dependent(covariance: Array, least: float) -> Array:
    """Whether two channels are in one combination that has less variance than `least`."""
    values, vectors = np.linalg.eigh(covariance)
    nulls = vectors[:, values < least]
    sizes = np.linalg.norm(nulls, axis=1)
    sizes[sizes < 0.1 / np.sqrt(len(covariance))] = np.inf
    linked: Array = np.abs(nulls @ nulls.T) / np.outer(sizes, sizes) > 0.05
    return linked


def _typical_correlation(series: Array, covariance: Array) -> Array:
    """The correlations without the 2% of rows of highest leverage, which can hide collinearity."""
    leverage = (series @ np.linalg.inv(covariance) * series).sum(axis=1)
    typical = np.cov(series[leverage <= np.quantile(leverage, 0.98)].T)
    # A channel of rare events may have no variance left.
    scale = np.where(np.diag(typical) > 1e-12, np.sqrt(np.diag(typical)), np.inf)
    correlation: Array = typical / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return correlation


@dataclass(frozen=True, eq=False)
class Overview:
    """The rows of all trials, in bins.

    Attributes
    ----------
    ranges
        The least and the greatest value of each bin and channel, of shape (2, bins, channels). The
        range of a channel's cleaned values is mapped to 1..255, and 0 marks a bin with no value.
    masked
        Of shape (bins, channels): whether cleaning marked a value in the bin as missing.
    starts, splits
        The rows at which the trials start as they were given, and those at which one was split.
    dates
        The date of each row, if the rows have dates.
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
