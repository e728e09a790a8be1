"""Down-weighting of shocks that are large in all channels at once: volatility, heavy tails, spikes.

They inflate the variance of all sample cross-covariances, which gives false edges and drivers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import Autoregression, continued, innovations
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import PreparationSettings

# More outlying rows than this count as heavy tails, and the warning does not list them.
_MOST_NAMED_SPIKES = 8
# With fewer trials, the larger prediction errors in their first rows cannot be told from spikes.
_LEAST_TRIALS = 20


class Reweighted(NamedTuple):
    """The weighted `sample`. `kept_size` is the mean ratio of a channel's RMS to its former RMS.

    `spikes` has the trial and the first row of each run of outlying innovations, if there are few.
    """

    sample: Sample
    kept_size: float
    spikes: list[tuple[int, int]]


def shock_inflation(trials: list[Array], present: Array, settings: PreparationSettings) -> float:
    """A lower confidence bound on a cross-covariance's variance over that with Gaussian shocks.

    It is above 1 if large innovations come together in channels that are otherwise uncorrelated.
    It is adjusted for channels that tend to be observed (`present`) in the same rows.
    """
    weights = [np.ones(len(trial)) for trial in trials]
    errors = np.concatenate(_innovations(_sparse_autoregression(trials, weights, settings), trials))
    length, channels = errors.shape
    # ZCA whitening mixes the channels least, so heavy tails in one alone do not count.
    squares = _decorrelated(errors, np.ones(length)) ** 2
    # The first rows of each trial have less of a past, and so larger errors in all channels.
    places = np.concatenate([np.arange(len(y)) for y in trials]).clip(
        max=settings.reweighting_order
    )
    if len(trials) >= _LEAST_TRIALS:
        sizes = np.bincount(places, squares.sum(axis=1)) / np.bincount(places)
        squares /= np.maximum(sizes[places, None], 1e-300)
    squares /= np.maximum(squares.mean(axis=0), 1e-300)
    shares, pairs = present.mean(axis=0), np.triu_indices(channels, 1)
    together = ((1.0 * present).T @ present / len(present))[pairs].sum() + 1e-300
    products = (squares.T @ squares / length * np.outer(shares, shares))[pairs].sum()
    return float(products / together - 6 * 2 / np.sqrt(length * together))


def reweighted(sample: Sample, settings: PreparationSettings) -> Reweighted:
    """The trials rebuilt from VAR innovations that are shrunk by multivariate Student t weights."""
    trials, channels, freedom = sample.trials, sample.channels, settings.student_freedom
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    weights = np.ones(sum(map(len, trials)))
    for _ in range(settings.student_rounds):
        model = _sparse_autoregression(trials, np.split(weights, cuts), settings)
        errors = np.concatenate(_innovations(model, trials))
        distances = (_decorrelated(errors, weights) ** 2).sum(axis=1)
        weights = np.sqrt((freedom + channels) / (freedom + distances))
    start = np.zeros((model.order, channels))
    rebuilt = [continued(model, start, part) for part in np.split(errors * weights[:, None], cuts)]

    typical = np.median(distances) / chdtri(channels, 0.5)
    far = distances > typical * chdtri(channels, 1e-3 / len(distances))
    firsts = [np.diff(part, prepend=False) & part for part in np.split(far, cuts)]
    spikes = [
        (index, row) for index, part in enumerate(firsts) for row in np.flatnonzero(part).tolist()
    ]
    powers = distances * weights**2
    # Volatility clustering that remains after weighting still inflates the covariances' variance.
    inflation = max(np.mean(powers[1:] * powers[:-1]) / powers.mean() ** 2, 1)
    before, after = ((np.concatenate(rows) ** 2).sum(axis=0) + 1e-300 for rows in (trials, rebuilt))
    size = float(np.mean(np.sqrt(after / before)))
    weighted = replace(sample.scaled(size), trials=rebuilt, inflation=sample.inflation * inflation)
    return Reweighted(weighted, size, spikes if len(spikes) <= _MOST_NAMED_SPIKES else [])


def _innovations(model: Autoregression, trials: list[Array]) -> list[Array]:
    """The VAR's prediction error in every row, as if zeros came before each trial."""
    return [innovations(model, np.pad(trial, ((model.order, 0), (0, 0)))) for trial in trials]


def _decorrelated(errors: Array, weights: Array) -> Array:
    weighted = errors * weights[:, None]
    covariance = weighted.T @ weighted / len(errors)
    # With few rows, an outlier would inflate the covariance and mask itself. The ridge limits that.
    diagonals(covariance)[:] *= 1 + max(2 * errors.shape[1] / len(errors) - 0.1, 1e-6)
    levels, axes = np.linalg.eigh(covariance)
    decorrelated: Array = errors @ (axes / np.sqrt(levels.clip(min=1e-12))) @ axes.T
    return decorrelated


def _sparse_autoregression(
    trials: list[Array], weights: list[Array], settings: PreparationSettings
) -> Autoregression:
    """A VAR by weighted least squares, with only the coefficients that are significant.

    The rebuilt series would inherit the others' estimation error, and add as much again of its own.
    """
    length, channels = sum(map(len, trials)), trials[0].shape[1]
    order = min(settings.reweighting_order, length // (settings.rows_per_tap * channels))
    if not order:
        return Autoregression(np.zeros((0, channels, channels)), np.eye(channels))
    padded = [np.pad(trial, ((order, 0), (0, 0))) for trial in trials]
    rows = np.vstack(
        [np.hstack([y[order - lag : len(y) - lag] for lag in range(order + 1)]) for y in padded]
    )
    rows *= np.concatenate(weights)[:, None]
    present, past = rows[:, :channels], rows[:, channels:]
    gram, cross = past.T @ past, past.T @ present
    diagonals(gram)[:] += 1e-6 * length
    inverse = np.linalg.inv(gram)
    full = inverse @ cross
    variances = np.outer(np.diag(inverse), ((present - past @ full) ** 2).mean(axis=0))
    chosen = full**2 > chdtri(1, 0.1 / full.size) * variances
    sparse = np.zeros_like(full)
    for channel, kept in enumerate(chosen.T):
        sparse[kept, channel] = np.linalg.solve(gram[np.ix_(kept, kept)], cross[kept, channel])
    companion = np.vstack([sparse.T, np.eye(len(sparse))[:-channels]])
    # Rebuilding needs a stable recursion.
    damping = 0.99 / max(np.abs(np.linalg.eigvals(companion)).max(), 0.99)
    coefficients = sparse.reshape(order, channels, channels).mT
    return Autoregression(
        coefficients * (damping ** np.arange(1, order + 1))[:, None, None], np.eye(channels)
    )
