"""Maximum likelihood on a given graph, with the drivers' filter free."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import combine
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.descent import descent
from slgm_cvx.estimation.refit.likelihood import Likelihood
from slgm_cvx.estimation.refit.structure import Structure, periods
from slgm_cvx.estimation.settings import SETTINGS


def maximise_likelihood(
    start: Structure,
    sample: Sample,
    accuracy: float,
    fixed_period: bool,
    prior: tuple[Array, Array] | None = None,
) -> Structure:
    """A local maximum, to about `accuracy` in deviance. `prior` is as in `Likelihood`.

    Unless it is fixed, the period is doubled until doubling hardly changes the deviance.
    """
    lags, slack = sample.lags(start.order), accuracy / sample.length
    for period in periods(start.period, start.order, fixed_period):
        start = replace(start, period=period)
        if (lifted := start.definite(lags)) is not start and start.n_latent:
            # From so far off, the convex problem with G's subspace fixed is much the cheaper.
            lifted = _minimise(Likelihood(lifted, lags, fixed_subspace=True), 10 * slack)
        ridge = SETTINGS.driver_ridge / sample.length
        start = _minimise(Likelihood(lifted, lags, ridge=ridge, prior=prior), slack)
        finer = replace(start, period=2 * period)
        if start.converged and abs(finer.loss(lags) - start.loss(lags)) <= 4 * slack:
            break
    return start


def _minimise(likelihood: Likelihood, slack: float) -> Structure:
    """Descend until the loss settles. A run that does not gives back its start, as unconverged."""
    losses: deque[float] = deque(maxlen=10)
    for point, decrement in descent(likelihood):
        losses.append(point.loss)
        stalled = len(losses) == losses.maxlen and losses[0] - point.loss <= slack
        if stalled or decrement <= slack / 20:
            return replace(likelihood.structure(point.vector), converged=True)
    return replace(likelihood.structure(likelihood.first), converged=False)


def add_driver(structure: Structure, lags: Array) -> Structure:
    """A start with a new column in G: the filter whose output the model most underestimates."""
    grid = structure.grid
    covariance = np.linalg.inv(grid.symbol(structure.sparse - structure.low_rank))
    sample, model = block_toeplitz(lags), block_toeplitz(grid.band(covariance))
    last = len(sample) - 1
    (ratio,), vector = eigh(sample, model, subset_by_index=(last, last))
    taps = vector.reshape(len(lags), -1, 1)
    response = combine(grid.phases, taps)
    peak = (adjoint(response) @ covariance @ response).real.max()
    # The best size if the output were white, held back so that S−L stays positive definite.
    size = min(max(1 - 1 / ratio, 0.02), 0.7 / peak)
    return replace(structure, factor=np.concatenate([structure.factor, taps * np.sqrt(size)], 2))
