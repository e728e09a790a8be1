"""The order: the last lag at which the channels, or else their edges, show dependence."""

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import innovations, levinson
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.core.limits import memory_limit, solve_bytes
from slgm_cvx.core.problem import default_period
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.selection.criterion import affords
from slgm_cvx.estimation.selection.graph import Evidence, search_graph
from slgm_cvx.estimation.selection.regression import Regressions
from slgm_cvx.estimation.settings import SETTINGS


def highest_order(sample: Sample, options: Options) -> int:
    """The most lags that the options, the sample's length and the memory limit allow."""
    if options.order is not None:
        return options.order
    longest = max(map(len, sample.trials))
    if options.max_order is None:
        highest = min(SETTINGS.highest_order, sample.length // SETTINGS.rows_per_lag, longest // 3)
    else:
        highest = min(options.max_order, longest // 2)
    if options.period is not None:
        highest = min(highest, (options.period - 1) // 2)
    while highest and memory_limit() < solve_bytes(
        sample.channels, highest, options.period or default_period(highest)
    ):
        highest -= 1
    return highest


def choose_order(sample: Sample, options: Options) -> tuple[int, Evidence]:
    """The order, and the evidence for each edge at that order if there are no drivers."""
    channels, highest = sample.channels, highest_order(sample, options)
    first = _order_of_channels(sample, highest) if options.order is None else options.order
    empty = np.zeros((channels, channels), bool)
    evidence = search_graph(sample, np.zeros((first + 1, channels, 0)), empty)
    # Under misfit every lag is significant, so a finer test would find no end.
    order = (
        first if evidence.allowance else _order_of_edges(sample, evidence.graph(), first, highest)
    )
    if order > first:
        evidence = search_graph(sample, np.zeros((order + 1, channels, 0)), evidence.graph())
    return order, evidence


def _order_of_channels(sample: Sample, highest: int) -> int:
    """Raise the order to the next lag at which a full VAR leaves correlation, until there is none.

    Between channels, one test looks for a single large correlation, as an edge leaves, and one for
    many small ones. The channels' own correlations must pay BIC's price.
    """
    order, channels, strongest = 0, sample.channels, np.zeros(2)
    entries = channels * (channels - 1)
    while order < highest:
        squares = _residual_scores(sample, order, highest)[order + 1 :] ** 2
        own = diagonals(squares).sum(axis=1)
        diagonals(squares)[:] = 0
        statistics = np.column_stack([squares.max(axis=(1, 2)), squares.sum(axis=(1, 2)) - entries])
        strongest = np.maximum(strongest, statistics.max(axis=0))
        # These levels sum to the test's level, and give the nearest lags the most.
        distance = np.arange(1, len(squares) + 1)
        levels = SETTINGS.lag_test_level / (distance * (distance + 1))
        chance = np.column_stack([chdtri(1, levels / entries), chdtri(entries, levels) - entries])
        found = (statistics > chance + SETTINGS.least_lag_share * strongest).any(axis=1)
        found |= own > channels * np.log(sample.length) + SETTINGS.least_lag_share * strongest[1]
        if not found.any():
            break
        order += 1 + int(found.argmax())
    return order


def _order_of_edges(sample: Sample, graph: Array, order: int, highest: int) -> int:
    """`order`, or up to twice that if the edges of `graph` use longer lags.

    With only the edges to test, this sees lags that are too faint for a test of all pairs.
    """
    window = min(2 * order + 1, highest)
    while window > order and not affords(sample, window, graph.sum() // 2, 0):
        window -= 1
    if window == order or not graph.any():
        return order
    regressions = Regressions(sample, np.zeros((window + 1, sample.channels, 0)))
    gains = np.zeros(window + 1)
    for channel in np.flatnonzero(graph.any(axis=1)).tolist():
        neighbours = np.flatnonzero(graph[channel])[: regressions.most_neighbours]
        # Each edge is seen from both of its ends.
        gains += regressions.gains_by_lag(channel, neighbours) / 2
    inflation, coefficients = sample.inflation[graph].mean(), graph.sum()
    chance = (inflation - 1) * coefficients + inflation * 2 * np.sqrt(2 * coefficients)
    surplus = gains - chance - SETTINGS.least_lag_share * gains.max()
    return order + int(np.argmax(np.r_[0, np.cumsum(surplus[order + 1 :])]))


def _residual_scores(sample: Sample, order: int, highest: int) -> Array:
    """The lags 0..`highest` of a VAR's whitened residuals, in standard errors."""
    # A VAR needs two rows for each coefficient of an equation, and so does the whitening.
    affordable = sample.length // (2 * sample.channels)
    lags = sample.lags(min(order, affordable)).copy()
    lags[0] += np.eye(sample.channels) * (1e-6 if affordable else sample.channels / sample.length)
    process = levinson(lags)
    values, vectors = np.linalg.eigh(process.noise_covariance)
    whitener = (vectors / np.sqrt(values)) @ vectors.T
    errors = [(innovations(process, y) @ whitener).astype(np.float32) for y in sample.trials]
    scores: Array = pooled_lags(errors, highest) * np.sqrt(sum(map(len, errors)) / sample.inflation)
    return scores
