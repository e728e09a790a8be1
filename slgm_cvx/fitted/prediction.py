"""Prediction intervals, and how likely each row is given its past.

Both take the fitted autoregression as true, with Gaussian shocks.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit, ndtri, softmax

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression, continued, innovations
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.recording.recording import Recording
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
    # A differenced channel's summed limits are too wide: rescale by sd(sum) / sum of the sds.
    kept = np.where(scaling.difference, drift * summed / each.cumsum(axis=0), 1)
    limits = (transform.levels(mean + way * quantile * each, origin) for way in (-1, 1))
    return np.sort([scaling.from_logarithms(centre + kept * (y - centre)) for y in limits], axis=0)


def _error_covariances(
    process: Autoregression, summed: Array, steps: int
) -> Iterator[tuple[Array, Array]]:
    """Each step's forecast error covariance, and the same with the `summed` channels cumulated."""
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
    """The means and variances of a composition's logits, from the covariance of its logarithms."""
    others = (1 - np.eye(len(shares))) * shares / (1 - shares[:, None])
    slopes = np.eye(len(shares)) - others
    # The logarithm of the other shares' sum is convex, so their spread raises its mean.
    spread = others @ covariance.diagonal() - np.vecdot(others @ covariance, others)
    return np.array([logit(shares) - spread / 2, np.vecdot(slopes @ covariance, slopes)])


def row_scores(model: FittedModel, recording: Recording) -> Array:
    """For each row of all trials: its log-likelihood, then each channel's share of the surprise.

    A channel's surprise is its squared standardised error, when it is predicted from the past and
    the other channels' present. It is NaN for a missing value, and in a trial's first rows.
    """
    process, parts = model.process, []
    lost = model.transform.scaling.lost_rows + process.order
    standard = model.standardised(recording, fitted_baseline=True)
    for given, trial in zip(recording.trials, standard, strict=True):
        densities, surprises = _predicted(process, trial.values)
        units = np.log(2 * np.pi) / 2 + np.log(model.transform.scale * trial.baseline.gain)
        densities -= ~np.isnan(surprises) @ units
        shares = surprises / np.maximum(np.nansum(surprises, axis=1, keepdims=True), 1e-300)
        rows = np.full((len(given), 1 + len(units)), np.nan)
        rows[lost:] = np.column_stack([densities, shares])
        parts.append(rows)
    return np.concatenate(parts)


def _judged(errors: Array, covariance: Array) -> tuple[Array, Array]:
    """The errors' Gaussian log density without its 2π term, and each channel's surprise."""
    precision = np.linalg.inv(covariance)
    weighted = errors @ precision
    densities = -(np.vecdot(weighted, errors) + np.linalg.slogdet(covariance)[1]) / 2
    return densities, weighted**2 / precision.diagonal()


def _predicted(process: Autoregression, series: Array) -> tuple[Array, Array]:
    """Each row's log density and surprises, after the first n rows, where n is the order.

    Within n rows after a missing value, a Kalman filter is used. Its state is the missing values
    among the last n rows. Those in the first n rows have the prior N(0, 1).
    """
    order, missing = process.order, np.isnan(series)
    series = np.where(missing, 0, series)
    densities, surprises = _judged(innovations(process, series), process.noise_covariance)
    times, channels = np.nonzero(missing[:order])
    state = np.eye(len(times))
    near = np.convolve(np.r_[missing.any(axis=1), 0], np.ones(order + 1))[order : len(series)] > 0
    for row in order + np.flatnonzero(near):
        kept = times >= row - order
        times, channels, state = times[kept], channels[kept], state[np.ix_(kept, kept)]
        slopes = process.coefficients[row - times - 1, :, channels].T
        cross = slopes @ state
        covariance = process.noise_covariance + cross @ slopes.T
        errors = innovations(process, series[row - order : row + 1])[0]
        seen, unseen = np.flatnonzero(~missing[row]), np.flatnonzero(missing[row])
        among = covariance[np.ix_(seen, seen)]
        density, surprise = _judged(errors[seen], among)
        densities[row - order], surprises[row - order] = density if len(seen) else np.nan, np.nan
        surprises[row - order, seen] = surprise

        # Add this row's missing values to the state, then update it with the observed ones.
        series[row, unseen] = -errors[unseen]
        times, channels = np.r_[times, np.full(len(unseen), row)], np.r_[channels, unseen]
        state = np.block(
            [[state, cross[unseen].T], [cross[unseen], covariance[np.ix_(unseen, unseen)]]]
        )
        with_seen = np.hstack([cross[seen], covariance[np.ix_(seen, unseen)]])
        gain = np.linalg.solve(among, with_seen).T
        series[times, channels] += gain @ errors[seen]
        state -= gain @ with_seen
    return densities, surprises
