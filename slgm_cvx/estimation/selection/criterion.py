"""What a driver must gain, and how far a model is from fitting. Both are in deviance: T × loss."""

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.autoregression import factorise, innovations
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.estimation.options import Options
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.maximum import maximise_likelihood
from slgm_cvx.estimation.refit.structure import Structure
from slgm_cvx.estimation.settings import SETTINGS


def driver_price(sample: Sample, order: int) -> float:
    """The most of three prices for a driver of this order.

    They are what it gains from noise, with a margin; BIC's price for its m loadings; and the price
    of m/2 edges, the fewest that touch every channel.
    """
    channels, log_length = sample.channels, np.log(sample.length)
    size = channels * (order + 1)
    price = max(
        _gain_from_noise(size, sample.length) + SETTINGS.driver_margin * log_length * np.cbrt(size),
        channels * log_length,
        channels / 2 * (2 * order + 1 + SETTINGS.usual_edge_price),
    )
    return float(price * sample.inflation.mean())


def price_of_lags(sample: Sample, model: Structure, order: int) -> float:
    """What `model` must gain by growing to this order. A lag gives each edge two coefficients."""
    coefficients = (order - model.order) * (sample.channels + 2 * model.n_edges)
    drivers = model.n_latent * (driver_price(sample, order) - driver_price(sample, model.order))
    return float(SETTINGS.lag_price * coefficients * sample.inflation.mean() + drivers)


def noise_surcharge(sample: Sample, model: Structure) -> float:
    """The share to add to a driver's price, since unexplained dependence inflates its gain."""
    left_over = dispersion(sample, model, SETTINGS.dispersion_level, spare_drivers=1) - 1
    return min(SETTINGS.dispersion_multiple * left_over, SETTINGS.most_surcharge)


def clearly_misfits(sample: Sample, model: Structure) -> bool:
    return dispersion(sample, model, SETTINGS.clear_misfit_level) > 1


def fit_candidate(
    start: Structure, sample: Sample, options: Options, allowance: float = 0
) -> Structure:
    """The maximum-likelihood fit, as exactly as a comparison of candidates needs it."""
    accuracy = SETTINGS.search_accuracy * sample.channels * (1 + allowance / 2)
    return maximise_likelihood(start, sample, accuracy, options.period is not None)


def has_room_for_driver(sample: Sample, model: Structure) -> bool:
    """Whether one more driver could be told from edges, and estimated from this many values."""
    count, channels = model.n_latent + 1, sample.channels
    most = max(channels // SETTINGS.channels_per_driver, SETTINGS.drivers_always_tried)
    # The second test is Ledermann's bound.
    identifiable = count <= most and (channels - count) ** 2 >= channels + count + 1
    return identifiable and (count == 1 or affords(sample, model.order, 0, count))


def affords(sample: Sample, order: int, edges: int, drivers: int) -> bool:
    """Whether there are enough values for a model of this size to be judged by these prices."""
    size = edges * (2 * order + 1) + (drivers + 1) * sample.channels * (order + 1)
    return SETTINGS.values_per_coefficient * size <= sample.length * sample.channels


def dispersion(sample: Sample, model: Structure, level: float, spare_drivers: int = 0) -> float:
    """How many times more `model` leaves unexplained than chance would, and at least 1.

    The measure is Box and Pierce's: the squared correlations of the innovations at lags 0..n. The
    result is a lower confidence bound that fails with the chance `level`. Of the model's drivers,
    `spare_drivers` are taken to fit noise, of which they explain more than their share.
    """
    channels, order, size = sample.channels, model.order, sample.channels * (model.order + 1)
    absent = channels * (channels - 1) // 2 - model.n_edges
    freedom = absent * (2 * order + 1) - model.n_latent * size
    if freedom < 1:
        return 1.0
    try:
        process, _ = factorise(model.sparse - model.low_rank, model.period, accuracy=1e-4)
    except np.linalg.LinAlgError:  # a spectrum that is singular to rounding has no innovations
        return 1.0
    whitener = np.linalg.inv(np.linalg.cholesky(process.noise_covariance))
    errors = [innovations(process, trial) @ whitener.T for trial in sample.trials]
    if not (length := sum(map(len, errors))):
        return 1.0
    correlations = pooled_lags(errors, order)
    correlations[0] -= np.eye(channels)
    misfit = length * inner(correlations, correlations) / 2
    misfit += spare_drivers * (_gain_from_noise(size, length) - size)
    return max(float(misfit / (chdtri(freedom, level) * sample.inflation.mean())), 1.0)


def _gain_from_noise(size: int, length: int) -> float:
    """A driver of d coefficients finds the largest eigenvalue of a d × d sample covariance.

    That lies at the edge of Marchenko and Pastur's law.
    """
    largest = (1 + np.sqrt(size / length)) ** 2
    return float(length * (largest - 1 - np.log(largest)))
