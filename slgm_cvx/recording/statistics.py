"""Summaries of columns that have missing values and outliers."""

import numpy as np
from scipy.special import ndtri

from slgm_cvx.core.arrays import Array

# A channel with no more distinct values than this is a rating, a count or a switch.
_MOST_LEVELS = 20


def stacked(trials: list[Array]) -> tuple[Array, Array]:
    """The trials' rows, and the same rows one step earlier, which is NaN where a trial starts."""
    earlier = [np.pad(trial, ((1, 0), (0, 0)), constant_values=np.nan)[:-1] for trial in trials]
    return np.concatenate(trials), np.concatenate(earlier)


def robust_deviation(values: Array) -> Array:
    """Each column's standard deviation if it were Gaussian, from its central 80%. It may be 0."""
    low, high = quantiles(values, [0.1, 0.9])
    deviation: Array = np.nan_to_num(high - low) / (2 * ndtri(0.9))
    return deviation


def quantiles(values: Array, levels: list[float] | Array) -> Array:
    """The quantiles of each column without its NaNs, a row for each level. NaN if it is empty."""
    values = values if len(values) else np.full((1, values.shape[1]), np.nan)
    ranked = np.array(values, order="F")
    ranked.sort(axis=0)
    last = (~np.isnan(ranked)).sum(axis=0).clip(min=1) - 1
    places = np.outer(levels, last)
    below, above = (
        np.take_along_axis(ranked, f(places).astype(int), 0) for f in (np.floor, np.ceil)
    )
    between: Array = below + (places % 1) * (above - below)
    return between


def is_continuous(values: Array) -> Array:
    """Whether each column has more distinct values than a rating scale."""

    def has_many(column: Array) -> bool:
        return len(np.unique(column[~np.isnan(column)])) > _MOST_LEVELS

    # The first rows mostly settle it.
    return np.array([has_many(one[: 2 * _MOST_LEVELS]) or has_many(one) for one in values.T])


def common_signs(values: Array) -> Array:
    """1 for a column that is all positive, −1 for one that is all negative, and otherwise 0."""
    signs: Array = 1 * (np.fmin.reduce(values) > 0) - (np.fmax.reduce(values) < 0)
    return signs


def standard_scores(values: Array) -> Array:
    """Each column with mean 0 and variance 1 where it is present, and with 0 elsewhere."""
    counts = (~np.isnan(values)).sum(axis=0).clip(min=1)
    centred = np.nan_to_num(values - np.nansum(values, axis=0) / counts)
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    scores: Array = centred / np.sqrt(np.maximum((centred**2).sum(axis=0) / counts, 1e-300))
    return scores


def own_lag_sums(trials: list[Array], order: int) -> Array:
    """Σ_t y(t) y(t−j) for j = 0..`order` and each channel of complete trials."""
    gap = np.zeros((order, trials[0].shape[1]))
    series = np.concatenate([part for trial in trials for part in (trial, gap)]).T.copy()
    length = series.shape[1]
    return np.array([np.vecdot(series[:, j:], series[:, : length - j]) for j in range(order + 1)])


def runs(flags: Array) -> Array:
    """The first row and the row after the last of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
