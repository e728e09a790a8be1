"""Refitting with the latent subspace free, and adding a driver."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import combine
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.estimation.refit.descent import descent
from slgm_cvx.estimation.refit.likelihood import Likelihood
from slgm_cvx.estimation.refit.structure import Structure

_MOST_ITERATIONS = 1000
_WINDOW = 10
# A target is given up when it is this many windows away at the present pace.
_PROSPECT = 3
PERIOD_DOUBLINGS = 5


@dataclass(frozen=True, eq=False)
class Refitted:
    structure: Structure
    loss: float
    converged: bool


@dataclass(frozen=True)
class Aim:
    """A refit ends when its loss is good to about `slack`, or `target` is out of reach."""

    slack: float
    target: float = np.inf


def maximised(
    start: Structure, lags: Array, aim: Aim, *, ridge: float, fixed_period: bool
) -> Refitted:
    """A local maximum of the likelihood.

    Unless it is fixed, the period is doubled until doubling hardly changes the loss.
    """
    for _ in range(PERIOD_DOUBLINGS + 1):
        if (lifted := start.definite(lags)) is not start and start.n_latent:
            # From so far off, the convex problem with G's subspace fixed is much the cheaper.
            lifted, _ = descended(
                Likelihood(lifted, lags, fixed_subspace=True), Aim(10 * aim.slack)
            )
        structure, ending = descended(Likelihood(lifted, lags, ridge=ridge), aim)
        loss, converged = structure.loss(lags), ending == "settled"
        if (
            fixed_period
            or not structure.order
            or ending == "slow"
            or (converged and loss > aim.target)
        ):
            break
        finer = replace(structure, period=2 * structure.period)
        if converged and abs(finer.loss(lags) - loss) <= 4 * aim.slack:
            break
        start = finer
    return Refitted(structure, loss, converged)


def descended(likelihood: Likelihood, aim: Aim) -> tuple[Structure, str]:
    """The structure, and whether the run settled, was too slow, or ran away."""
    losses: deque[float] = deque(maxlen=_WINDOW)
    for iteration, (point, decrement) in enumerate(descent(likelihood)):
        losses.append(point.loss)
        slack = max(aim.slack, (point.loss - aim.target) / _PROSPECT)
        if decrement <= aim.slack / 20 or (
            len(losses) == _WINDOW and losses[0] - point.loss <= slack
        ):
            return likelihood.structure(point.vector), "settled"
        if iteration == _MOST_ITERATIONS:
            return likelihood.structure(point.vector), "slow"
    return likelihood.structure(likelihood.first), "runaway"


def with_one_more_driver(structure: Structure, lags: Array) -> Structure:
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


def with_one_driver_less(structure: Structure) -> Structure:
    return replace(structure, factor=structure.by_driver().factor[:, :, :-1])
