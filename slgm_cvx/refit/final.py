"""From the chosen candidate to the model that is reported, by maximum likelihood."""

from collections import deque
from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.certified import Refit, certified_refit
from slgm_cvx.refit.descent import MOST_ITERATIONS, descent
from slgm_cvx.refit.likelihood import Likelihood
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.refit.structure import Structure, periods


def polish(
    model: Structure, sample: Sample, settings: RefitSettings, threshold: float
) -> Structure:
    """The maximum-likelihood fit, more exactly than the search needed it."""
    return maximise_likelihood(model, sample, _accuracy(model, threshold, settings), settings)


def final_refit(
    model: Structure, sample: Sample, settings: RefitSettings, threshold: float
) -> tuple[Refit, list[str]]:
    """The certified refit of a polished model, and any warning about its shrinkage."""
    lags = sample.lags(model.order)
    shrinkage, warnings = np.zeros_like(lags), []
    if settings.shrink and model.converged:
        model = model.by_driver()
        prior = prior_weights(model, sample.length / sample.inflation.mean(), settings)
        # The drivers' subspace is settled under the prior, and is fixed from then on.
        shrunken = maximise_likelihood(
            model, sample, _accuracy(model, threshold, settings), settings, prior
        )
        if shrunken.converged:
            model, shrinkage = shrunken, prior[0] / 2
        else:
            warnings.append("the shrinkage did not converge, so the refit is reported without it")
    for period in periods(model.period, model.order, settings.fixed_period or not model.converged):
        refit = certified_refit(replace(model, period=period), lags, shrinkage, settings.tol)
        if refit.is_process():
            break
    return refit, warnings


def _accuracy(model: Structure, threshold: float, settings: RefitSettings) -> float:
    """A tolerance in deviance that is below the noise, and below the `threshold` for an edge."""
    return 0.01 + 0.0003 * model.factor.size + settings.threshold_accuracy * threshold


def maximise_likelihood(
    start: Structure,
    sample: Sample,
    accuracy: float,
    settings: RefitSettings,
    prior: tuple[Array, Array] | None = None,
) -> Structure:
    """A local maximum, to about `accuracy` in deviance. `prior` is as in `Likelihood`.

    Unless it is fixed, the period is doubled until doubling hardly changes the deviance.
    """
    lags, slack = sample.lags(start.order), accuracy / sample.length
    ridge = settings.driver_ridge / sample.length
    for period in periods(start.period, start.order, settings.fixed_period):
        start = replace(start, period=period)
        if (lifted := start.definite(lags)) is not start and start.n_latent:
            # From so far off, the convex problem with G's subspace fixed is much the cheaper.
            lifted = _minimise(Likelihood(lifted, lags, fixed_subspace=True), 10 * slack) or lifted
        fit = _minimise(Likelihood(lifted, lags, ridge=ridge, prior=prior), slack)
        start = fit or replace(lifted, converged=False)
        if fit is None:
            continue  # the lags may have no completion on so coarse a grid
        finer = replace(fit, period=2 * period)
        if not fit.converged or abs(finer.loss(lags) - fit.loss(lags)) <= 4 * slack:
            break
    return start


def _minimise(likelihood: Likelihood, slack: float) -> Structure | None:
    """Descend until the loss settles or the iterations run out. None if there is no minimum."""
    losses: deque[float] = deque(maxlen=10)
    for iteration, (point, decrement) in enumerate(descent(likelihood), start=1):
        losses.append(point.loss)
        stalled = len(losses) == losses.maxlen and losses[0] - point.loss <= slack
        settled = stalled or decrement <= slack / 20
        if settled or iteration == MOST_ITERATIONS:
            return replace(likelihood.structure(point.vector), converged=settled)
    return None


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
