"""Prediction intervals. They take the fitted autoregression as true, with Gaussian shocks."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit, ndtri, softmax

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression, continued
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.recording.transform import Origin


def forecast_bounds(model: FittedModel, origin: Origin, steps: int, level: float) -> Array:
    """The lower and upper limits in the data's units, of shape (2, steps, m).

    The limits are found on the scale that was fitted. Logarithms and normal scores are monotone, so
    they carry the limits over exactly.
    """
    process, transform, scaling = model.process, model.transform, model.transform.scaling
    mean = continued(process, origin.recent, np.zeros((steps, len(model.channels))))
    centre, quantile = transform.levels(mean, origin), ndtri((1 + level) / 2)
    # A differenced channel's drift was estimated, and its error adds up over the steps.
    drift = np.sqrt(1 + np.outer(np.arange(1, steps + 1), scaling.difference) / model.n_samples)
    errors = _error_covariances(process, scaling.difference, steps)
    if scaling.shares:
        units, shares = transform.scale * origin.baseline.gain, softmax(centre, axis=1)
        pairs = zip(shares, errors, strict=True)
        moments = [_logit_moments(one, both[1] * np.outer(units, units)) for one, both in pairs]
        means, variances = np.swapaxes(moments, 0, 1)
        reach = quantile * drift * np.sqrt(variances)
        bounds: Array = scaling.total * expit(means + np.array([-reach, reach]))
        return bounds

    each, summed = np.sqrt([[np.diag(one) for one in both] for both in errors]).swapaxes(0, 1)
    # The errors of successive differences partly cancel, so their limits do not simply add up.
    kept = np.where(scaling.difference, drift * summed / each.cumsum(axis=0), 1)
    limits = (transform.levels(mean + way * quantile * each, origin) for way in (-1, 1))
    return np.sort([scaling.from_logarithms(centre + kept * (y - centre)) for y in limits], axis=0)


def _error_covariances(
    process: Autoregression, summed: Array, steps: int
) -> Iterator[tuple[Array, Array]]:
    """At each step, those of the forecast, and of the same with the `summed` channels cumulated."""
    response = np.linalg.cholesky(process.noise_covariance)
    earlier, total = deque[Array](maxlen=process.order), np.zeros_like(response)
    plain = cumulated = np.zeros_like(response)
    for _ in range(steps):
        total = response + summed[:, None] * total
        plain, cumulated = plain + response @ response.T, cumulated + total @ total.T
        yield plain, cumulated
        earlier.appendleft(response)
        response = sum(map(np.matmul, process.coefficients, earlier), np.zeros_like(response))


def _logit_moments(shares: Array, covariance: Array) -> Array:
    """The means and variances of the shares' logits, from the covariance of their logarithms."""
    others = (1 - np.eye(len(shares))) * shares / (1 - shares[:, None])
    slopes = np.eye(len(shares)) - others
    # The logarithm of the other shares' sum is convex, so their spread raises its mean.
    spread = others @ covariance.diagonal() - np.vecdot(others @ covariance, others)
    return np.array([logit(shares) - spread / 2, np.vecdot(slopes @ covariance, slopes)])
