"""One filter for each channel, which changes neither the graph nor the number of drivers."""

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.estimation.settings import SETTINGS


def whitening_filters(trials: list[Array], *, shared: bool = False, always: bool = False) -> Array:
    """Each channel's own prediction-error filter, of BIC's order. The shape is (p+1, m).

    If `shared`, all get the filter of their mean spectrum. Unless `always`, filters that would not
    help the fit are left out.
    """
    length = sum(map(len, trials))
    highest = min(SETTINGS.highest_filter_order, length // len(trials) // SETTINGS.rows_per_tap)
    sums = np.zeros((highest + 1, trials[0].shape[1]))
    for trial in trials:
        for lag in range(min(highest + 1, len(trial))):
            sums[lag] += np.einsum("tc,tc->c", trial[lag:], trial[: len(trial) - lag])
    if shared:
        sums[:] = sums.mean(axis=1, keepdims=True)
    sums[0] *= 1 + 1e-10
    filters, explained = np.zeros_like(sums), np.zeros(sums.shape[1])
    for channel, lags in enumerate(sums.T):
        root = np.linalg.cholesky(toeplitz(lags))
        scores = 2 * length * np.log(np.diag(root)) + np.log(length) * np.arange(highest + 1)
        order = int(np.argmin(scores))
        explained[channel] = 1 - (root[order, order] / root[0, 0]) ** 2
        taps = solve_triangular(root, np.eye(highest + 1), lower=True)[order, order::-1]
        filters[: order + 1, channel] = taps / taps[0]
    if not always and np.median(explained) < SETTINGS.nearly_white_share:
        filters[1:, explained < SETTINGS.coloured_share] = 0
    filters = filters[: np.flatnonzero(filters.any(axis=1))[-1] + 1]
    # Unfiltered, strongly coloured channels make every refit stiff, whatever a VAR may gain.
    needed = always or len(filters) == 1 or np.median(explained) >= SETTINGS.coloured_share
    return filters if needed or _simplify(trials, filters) else filters[:1]


def filtered(series: Array, filters: Array) -> Array:
    """The rows of the filters' output that need no value from before the series."""
    order = len(filters) - 1
    result = np.zeros((max(len(series) - order, 0), series.shape[1]))
    for lag, taps in enumerate(filters):
        result += taps * series[order - lag : order - lag + len(result)]
    return result


def _simplify(trials: list[Array], filters: Array) -> bool:
    """Whether a vector autoregression has a better BIC with the filters than without.

    It has not when the channels owe their memory to each other, in a model of low order.
    """
    plain = [trial[len(filters) - 1 :] for trial in trials]
    length, channels = sum(map(len, plain)), filters.shape[1]
    highest = min(
        SETTINGS.highest_working_order, length // (SETTINGS.rows_per_coefficient * channels)
    )
    if not highest:
        return True

    def criterion(series: list[Array]) -> float:
        lags = pooled_lags(series, highest)
        diagonals(lags)[0] *= 1 + 1e-6  # channels may be collinear
        noises = [levinson(lags[: order + 1]).noise_covariance for order in range(highest + 1)]
        costs = np.log(length) * channels**2 * np.arange(highest + 1)
        return float(np.min(length * np.linalg.slogdet(np.array(noises))[1] + costs))

    price = np.log(length) * np.count_nonzero(filters[1:])
    try:
        return bool(criterion([filtered(y, filters) for y in trials]) + price < criterion(plain))
    except np.linalg.LinAlgError:
        return True
