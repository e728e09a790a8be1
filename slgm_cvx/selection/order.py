"""Choosing the autoregressive order, by testing lags first for all pairs and then for the edges."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson
from slgm_cvx.core.limits import memory_limit, solve_bytes
from slgm_cvx.core.problem import default_period
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.criterion import has_enough_samples
from slgm_cvx.selection.graph import Evidence, search_graph
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import SelectionSettings

_ROWS_PER_OWN_LAG = 10


def highest_order(sample: Sample, settings: SelectionSettings) -> int:
    """The most lags that the settings, the sample's length and the memory limit allow."""
    if settings.order is not None:
        return settings.order
    longest = max(map(len, sample.trials))
    if settings.max_order is None:
        highest = min(settings.highest_order, sample.length // settings.rows_per_lag, longest // 3)
    else:
        highest = min(settings.max_order, longest // 2)
    if settings.solver.period is not None:
        highest = min(highest, (settings.solver.period - 1) // 2)
    while highest and memory_limit() < solve_bytes(
        sample.channels, highest, settings.solver.period or default_period(highest)
    ):
        highest -= 1
    return highest


def choose_order(sample: Sample, settings: SelectionSettings) -> tuple[Evidence, list[int]]:
    """The edge tests without hidden drivers, at the order that the lag tests choose.

    Also returns any other orders that they choose if their thresholds are 5% lower or higher.
    """
    if settings.order is not None:
        return search_graph(sample, settings.order, settings.edges), []
    highest, strictness = highest_order(sample, settings), np.array([1, 0.95, 1.05])
    statistics = cache(partial(_lag_statistics, sample, highest=highest))
    first, *others = (
        _order_of_channels(sample, statistics, highest, one, settings) for one in strictness
    )
    evidence = search_graph(sample, first, settings.edges)
    order, *rivals = _orders_of_edges(sample, evidence, highest, strictness, settings)
    if order > first:
        evidence = search_graph(sample, order, settings.edges, start=evidence.modelled)
        others = [other for other in others if other > order]
    return evidence, sorted({*others, *rivals} - {order})


def _order_of_channels(
    sample: Sample,
    statistics: Callable[[int], Array],
    highest: int,
    strictness: float,
    settings: SelectionSettings,
) -> int:
    """Raise the order to the next lag at which a full VAR's residuals correlate, until none does.

    Each lag has three tests: of the largest squared cross-correlation, as one edge would give; of
    their sum, for many small ones; and of the autocorrelations, which must exceed BIC's penalty.
    """
    order, channels, strongest = 0, sample.channels, np.zeros(3)
    entries = channels * (channels - 1)
    while order < highest:
        values = statistics(order)
        strongest = np.maximum(strongest, values.max(axis=0))
        # A weighted Bonferroni correction over the lags, which favours the nearest.
        distance = np.arange(1, len(values) + 1)
        levels = settings.lag_test_level / (distance * (distance + 1))
        own_penalty = np.full(len(levels), channels * np.log(sample.length))
        chance = np.c_[chdtri(1, levels / entries), chdtri(entries, levels) - entries, own_penalty]
        needed = chance + settings.least_lag_share * strongest[[0, 1, 1]]
        if not (found := (values > strictness * needed).any(axis=1)).any():
            break
        order += 1 + int(found.argmax())
    return order


def _lag_statistics(sample: Sample, order: int, highest: int) -> Array:
    """For each lag beyond `order`, the three statistics of `_order_of_channels`."""
    squares = _residual_scores(sample, order, highest)[order + 1 :] ** 2
    own, entries = diagonals(squares).sum(axis=1), sample.channels * (sample.channels - 1)
    # Autocorrelation beyond a tenth of the mean trial length is put down to cutting or filtering.
    own[max(sample.length // len(sample.trials) // _ROWS_PER_OWN_LAG - order, int(not order)) :] = 0
    diagonals(squares)[:] = 0
    return np.column_stack([squares.max(axis=(1, 2)), squares.sum(axis=(1, 2)) - entries, own])


def _orders_of_edges(
    sample: Sample, evidence: Evidence, highest: int, strictness: Array, settings: SelectionSettings
) -> list[int]:
    """For each threshold multiplier in `strictness`, the order from n to 2n+1 that the edges need.

    n is the order of `evidence`. Testing edges alone finds lags too weak for a test of all pairs.
    """
    graph, order = evidence.modelled, evidence.order
    window = min(2 * order + 1, highest)
    while window > order and not has_enough_samples(
        sample, window, graph.sum() // 2, 0, settings.drivers
    ):
        window -= 1
    if window == order or not graph.any():
        return [order]
    regressions = Regressions(sample, window)
    ranks = np.argsort(np.argsort(np.where(graph, -squareform(evidence.log_odds), np.inf)))
    likeliest = graph & (ranks < regressions.most_neighbours)
    # Each edge is seen from both of its ends.
    gains = regressions.gains_by_lag(likeliest, np.flatnonzero(graph.any(axis=1))).sum(axis=0) / 2
    inflation, coefficients = sample.inflation[graph].mean(), graph.sum()
    chance = (inflation - 1) * coefficients + inflation * 2 * np.sqrt(2 * coefficients)
    # Under misspecification every lag is significant, so each edge must also exceed its threshold.
    # Only the part of that threshold above an edge's 2n+1 degrees of freedom counts.
    misspecified = max(evidence.threshold.background - (2 * order + 1), 0) * coefficients / 2
    needed = chance + settings.least_lag_share * gains.max() + misspecified
    surplus = np.cumsum(gains[order + 1 :] - needed * strictness[:, None], axis=1)
    return [order + int(np.argmax(np.r_[0, row])) for row in surplus]


def _residual_scores(sample: Sample, order: int, highest: int) -> Array:
    """The correlations of a VAR's whitened residuals at lags 0..`highest`, as z-scores."""
    # Keep two rows per coefficient of an equation. If even order 1 lacks them, use a larger ridge.
    affordable = sample.length // (2 * sample.channels)
    lags = sample.lags(min(order, affordable)).copy()
    lags[0] += np.eye(sample.channels) * (1e-6 if affordable else sample.channels / sample.length)
    process = levinson(lags)
    values, vectors = np.linalg.eigh(process.noise_covariance)
    whitener = (vectors / np.sqrt(values)) @ vectors.T
    correlations, length = sample.error_lags(process, whitener, highest, np.float32)
    scores: Array = correlations * np.sqrt(length / sample.inflation)
    return scores
