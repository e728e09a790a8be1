"""Maximum likelihood on a given graph, with the drivers' filter free."""

from collections import deque
from dataclasses import replace

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.descent import MOST_ITERATIONS, descent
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
        if settled or iteration == MOST_ITERATIONS:
            return replace(likelihood.structure(point.vector), converged=settled)
    return None
