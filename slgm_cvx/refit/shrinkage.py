"""Empirical Bayes: each lag's coefficients are drawn toward zero by as much as they are noise."""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.refit.structure import Structure


def prior_weights(model: Structure, length: float, settings: RefitSettings) -> tuple[Array, Array]:
    """The loss's weight on each square in S and in G, from Gaussian priors read from `model`.

    Edges, channels' own lags and each driver have one prior variance for each lag.
    """
    grid, channels = model.grid, len(model.adjacency)
    precision = model.precision()
    own, response = precision.diagonal, precision.response

    # T times each coefficient's sampling variance.
    sparse_noise = (own.T * grid.weights) @ own
    power = diagonals(adjoint(response) @ precision.solved(response)).real
    factor_noise = np.outer(grid.weights @ own, 1 / np.maximum(grid.weights @ power, 1e-12))

    sparse = np.zeros_like(model.sparse)
    for group in (model.adjacency, np.eye(channels, dtype=bool)):
        if group.any():
            sparse[:, group] = _weights(
                model.sparse[:, group], sparse_noise[group], length, settings
            )
    diagonals(sparse)[0] = 0
    factor = np.zeros_like(model.factor)
    for driver in range(model.n_latent):
        factor[:, :, driver] = _weights(
            model.factor[:, :, driver], factor_noise[:, driver], length, settings
        )
    return sparse, factor


def _weights(estimates: Array, noise: Array, length: float, settings: RefitSettings) -> Array:
    """The loss's weight on each square. The rows of `estimates` are lags."""
    squares = length * estimates**2 / noise
    signal = np.maximum(squares.mean(axis=1, keepdims=True) - 1, settings.least_signal)
    weights: Array = 1 / (noise * np.maximum(signal, squares / settings.outlier_deviations**2 - 1))
    return weights
