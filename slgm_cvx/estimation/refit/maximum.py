"""Maximum likelihood on a given graph, with the drivers' filter free."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from slgm_cvx.core.arrays import Array, adjoint, definite_inverse, diagonals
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
    ridge = SETTINGS.driver_ridge / sample.length
    for period in periods(start.period, start.order, fixed_period):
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
        if settled or iteration == SETTINGS.most_iterations:
            return replace(likelihood.structure(point.vector), converged=settled)
    return None


def add_driver(structure: Structure, lags: Array) -> Structure:
    """A start with a new column in G: the filter whose output the model most underestimates."""
    grid = structure.grid
    covariance = definite_inverse(grid.symbol(structure.sparse - structure.low_rank))
    sample, model = block_toeplitz(lags), block_toeplitz(grid.band(covariance))
    last = len(sample) - 1
    diagonals(model)[:] *= 1 + 1e-8  # a nearly singular spectrum may be indefinite by rounding
    (ratio,), vector = eigh(sample, model, subset_by_index=(last, last))
    taps = vector.reshape(len(lags), -1, 1)
    response = combine(grid.phases, taps)
    peak = (adjoint(response) @ covariance @ response).real.max()
    # The best size if the output were white, held back so that S−L stays positive definite.
    size = min(max(1 - 1 / ratio, 0.02), 0.7 / peak)
    return replace(structure, factor=np.concatenate([structure.factor, taps * np.sqrt(size)], 2))
