"""Empirical Bayes: each lag's coefficients are drawn toward zero by as much as they are noise."""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import combine
from slgm_cvx.estimation.refit.likelihood import Likelihood
from slgm_cvx.estimation.refit.maximum import Aim, descended
from slgm_cvx.estimation.refit.structure import Structure

# A prior's variance is at least this share of the sampling variance, so that no lag is wiped out.
_LEAST_SIGNAL = 0.2
# No coefficient lies more than this many deviations out in its prior, so a lone large one is kept.
_OUTLIER = 3


def shrunken(refit: Structure, lags: Array, length: float, ridge: float) -> Structure | None:
    """The posterior mode under Gaussian priors read from the refit, or None if it is not found.

    Edges, channels' own lags and each driver have one prior variance for each lag.
    """
    start = refit.by_driver()
    grid, channels = start.grid, len(start.adjacency)
    precision = grid.symbol(start.sparse - start.low_rank)
    own = diagonals(precision).real

    # T times each coefficient's sampling variance.
    sparse_noise = (own.T * grid.weights) @ own
    response = combine(grid.phases, start.factor)
    power = diagonals(adjoint(response) @ np.linalg.solve(precision, response)).real
    factor_noise = np.outer(grid.weights @ own, 1 / np.maximum(grid.weights @ power, 1e-12))

    sparse = np.zeros_like(start.sparse)
    for group in (start.adjacency, np.eye(channels, dtype=bool)):
        if group.any():
            sparse[:, group] = _weights(start.sparse[:, group], sparse_noise[group], length)
    diagonals(sparse)[0] = 0
    factor = np.zeros_like(start.factor)
    for driver in range(start.n_latent):
        factor[:, :, driver] = _weights(start.factor[:, :, driver], factor_noise[:, driver], length)
    likelihood = Likelihood(start, lags, ridge=ridge, prior=(sparse, factor))
    structure, ending = descended(likelihood, Aim((0.1 + 0.003 * len(likelihood.first)) / length))
    return structure if ending == "settled" else None


def _weights(estimates: Array, noise: Array, length: float) -> Array:
    """The loss's weight on each square. The rows of `estimates` are lags."""
    squares = length * estimates**2 / noise
    signal = np.maximum(squares.mean(axis=1, keepdims=True) - 1, _LEAST_SIGNAL)
    weights: Array = 1 / (noise * np.maximum(signal, squares / _OUTLIER**2 - 1))
    return weights
