"""The autoregression of the standardised channels, with the filters and corrections undone."""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.autoregression import Autoregression, factorise, levinson, polynomial
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.estimation.preparation.band import Band
from slgm_cvx.estimation.preparation.corrections import Corrections
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.settings import SETTINGS

# The variance that is left along an average reference, so that the likelihood is finite.
_FLOOR = 1e-8


def channel_process(fit: Structure, filters: Array, corrections: Corrections) -> Autoregression:
    white, _ = factorise(fit.sparse - fit.low_rank, fit.period)
    if corrections.band.share < 1 or corrections.reference is not None:
        white = levinson(_uncorrected_lags(white, corrections))
    taps, gain = polynomial(white), filters[0]
    product = np.zeros((len(taps) + len(filters) - 1, *taps.shape[1:]))
    for lag, own in enumerate(filters):
        product[lag : lag + len(taps)] += taps * own / gain[:, None]
    return Autoregression(-product[1:], white.noise_covariance / np.outer(gain, gain))


def whitened_order(order: int, band: Band) -> int:
    """The order that the whitened channels need, if the stretched band has this `order`."""
    if band.share == 1:
        return order
    return min(int(np.ceil(4 * (order + 1) / band.share)), SETTINGS.highest_order)


def _uncorrected_lags(model: Autoregression, corrections: Corrections) -> Array:
    """The whitened channels' lags with the corrections undone. Off the band they are white."""
    band, reference = corrections.band, corrections.reference
    order, identity = whitened_order(model.order, band), np.eye(len(model.noise_covariance))
    grid = FrequencyGrid(order, max(16 * order, int(64 / band.share)))
    frequencies = np.arange(len(grid.weights)) / grid.period
    lags, inside = np.zeros((order + 1, *identity.shape)), band.contains(frequencies)
    for part in np.array_split(np.flatnonzero(inside), 1 + inside.sum() * identity.size // 2**20):
        spectrum = model.spectrum(band.stretch(frequencies[part]))
        lags += combine(adjoint(grid.phases[part]) * grid.weights[part], spectrum).real
    outside = (grid.weights[~inside] @ grid.phases[~inside]).real[:, None, None]
    if reference is None:
        lags += outside * identity
    else:
        lags += outside * identity / (1 + SETTINGS.reference_noise**2)
        projection = identity - np.outer(reference, 1 / reference) / len(identity)
        lags = projection @ lags @ projection.T
        lags[0] += _FLOOR * identity
    lags[0] = (lags[0] + lags[0].T) / 2
    return lags
