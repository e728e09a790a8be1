"""How large a model the sample can support, and how far a model is from fitting it."""

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.circulant import inner
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.settings import DriverSettings


def most_drivers(sample: Sample, order: int, settings: DriverSettings) -> int:
    """The most drivers that could be told from edges, and estimated from this many values."""
    channels, count = sample.channels, 1
    # The first test is Ledermann's bound.
    while (channels - count) ** 2 > channels + count and (
        count == 1 or has_enough_samples(sample, order, 0, count, settings)
    ):
        count += 1
    return count - 1


def has_enough_samples(
    sample: Sample, order: int, edges: int, drivers: int, settings: DriverSettings
) -> bool:
    """Whether there are enough values for a model of this size to be judged by the criterion."""
    size = edges * (2 * order + 1) + (drivers + 1) * sample.channels * (order + 1)
    return bool(settings.values_per_coefficient * size <= sample.length * sample.channels)


def dispersion(sample: Sample, model: Structure, level: float) -> float:
    """How many times more `model` leaves unexplained than chance would, and at least 1.

    The measure is Box and Pierce's: the squared correlations of the innovations at lags 0..n. The
    result is a lower confidence bound that fails with the chance `level`.
    """
    channels, order = sample.channels, model.order
    absent = channels * (channels - 1) // 2 - model.n_edges
    freedom = absent * (2 * order + 1) - model.n_latent * channels * (order + 1)
    if freedom < 1:
        return 1.0
    try:
        process, _ = factorise(model.sparse, model.period, 1e-4, model.factor)
    except np.linalg.LinAlgError:  # a spectrum that is singular to rounding has no innovations
        return 1.0
    whitener = np.linalg.inv(np.linalg.cholesky(process.noise_covariance))
    correlations, length = sample.error_lags(process, whitener, order)
    if not length:
        return 1.0
    correlations[0] -= np.eye(channels)
    statistic = length * inner(correlations, correlations) / 2
    return max(float(statistic / (chdtri(freedom, level) * sample.inflation.mean())), 1.0)
