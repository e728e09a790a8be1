"""An order and penalties chosen from the data, without a search."""

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.lags import sample_lags

_HIGHEST_ORDER = 8
# A regression needs this many rows for each coefficient before AIC can be trusted.
_ROWS_PER_COEFFICIENT = 3


def select_order(standard: Array) -> int:
    """The higher of the orders that AIC picks for a full VAR, and BIC for separate channels.

    A full VAR pays m² coefficients for a lag, and so misses the lags of a sparse process.
    """
    length, channels = standard.shape
    affordable = length // (_ROWS_PER_COEFFICIENT * channels)
    lags = sample_lags(standard, min(max(affordable, 1), _HIGHEST_ORDER))
    orders = np.arange(len(lags))
    alone = sum(_innovation_logdets(lags[:, [c]][:, :, [c]]) for c in range(channels))
    order = np.argmin(length * alone + np.log(length) * channels * orders)
    if affordable:
        order = max(order, np.argmin(length * _innovation_logdets(lags) + 2 * channels**2 * orders))
    return int(order)


def _innovation_logdets(lags: Array) -> Array:
    """log det of the one-step prediction error, for each order up to that of `lags`."""
    steps = range(len(lags))
    toeplitz = np.block([[lags[i - j] if i >= j else lags[j - i].T for j in steps] for i in steps])
    diagonals(toeplitz)[:] += 1e-6  # channels may be collinear
    pivots = np.diag(np.linalg.cholesky(toeplitz))
    logdets: Array = 2 * np.log(pivots).reshape(len(lags), -1).sum(axis=1)
    return logdets


def noise_penalties(length: int, channels: int, order: int) -> tuple[float, float]:
    """(a, b) just above the sampling noise of the lags of standardised, nearly white channels."""
    extreme = np.sqrt(2 * np.log(max(channels**2 / 2, 1)))
    sparse = 0.8 * (2 * order + 2) + 0.6 * np.sqrt(2 * order + 4) * extreme
    return float(sparse / np.sqrt(length)), float(2 * np.sqrt(channels * (2 * order + 1) / length))
