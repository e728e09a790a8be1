"""The maximum-likelihood refit of the selected inverse spectrum S − L, which is what is reported.

The last step is convex and certified, with the graph, the drivers' subspace G and the ridge weights
W fixed. It minimises −mean logdet (S−L) + ⟨R, S−L⟩ + ⟨W∘S, S⟩ over S on the graph and L = GHG*,
H ⪰ 0. R has the sample autocovariances, and means are over frequencies. With Z = the lags of a
spectrum Σ, less R, the dual maximises mean logdet Σ + m − ⟨Z, Z/W⟩/4. The last term is over the
entries with W > 0, Z is zero on the rest of S's support, and mean G*ZG ⪰ 0.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from slgm_cvx.core.arrays import Array, adjoint, diagonals, from_eigenpairs, frozen
from slgm_cvx.core.certificate import gap_between
from slgm_cvx.core.circulant import factor_blocks, filtered, inner
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.descent import MOST_ITERATIONS, descent
from slgm_cvx.refit.likelihood import Likelihood
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.refit.structure import Structure, periods

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Refit(Structure):
    """The model behind strengths, spectra and forecasts, in the units of the prepared channels.

    Attributes
    ----------
    sparse, factor
        The blocks of S, of shape (n+1, m, m), and of G, of shape (n+1, m, drivers). L = GG*.
    shrinkage
        W, the weight of each entry's square in the objective, of the shape of `sparse`.
    covariance_symbol
        The dual point Σ, of shape (N//2+1, m, m), or NaN if none was found.
    gap
        `objective` less the dual's value. No fit on this graph and subspace gains more.
    """

    shrinkage: Array
    covariance_symbol: Array
    objective: float
    gap: float

    def __repr__(self) -> str:
        return f"Refit(objective={self.objective:.8g}, gap={self.gap:.2g}, period={self.period})"


def polish(
    model: Structure, sample: Sample, settings: RefitSettings, threshold: float
) -> Structure:
    """The maximum-likelihood fit, to a tighter tolerance than model selection needed."""
    return maximise_likelihood(model, sample, _accuracy(model, threshold, settings), settings)


def final_refit(
    model: Structure, sample: Sample, settings: RefitSettings, threshold: float, tol: float
) -> tuple[Refit, list[str]]:
    """The certified refit of the result of `polish`, and any warning about its shrinkage."""
    lags = sample.lags(model.order)
    shrinkage, warnings = np.zeros_like(lags), []
    if settings.shrink and model.converged:
        model = model.by_driver()
        prior = prior_weights(model, sample.length / sample.inflation.mean(), settings)
        # The drivers' subspace is estimated under the prior, and is fixed from then on.
        shrunken = maximise_likelihood(
            model, sample, _accuracy(model, threshold, settings), settings, prior
        )
        if shrunken.converged:
            model, shrinkage = shrunken, prior[0] / 2
        else:
            warnings.append("the shrinkage did not converge, so the refit is reported without it")
    for period in periods(model.period, model.order, settings.fixed_period or not model.converged):
        refit = certified_refit(replace(model, period=period), lags, shrinkage, tol)
        if refit.is_process():
            break
    return refit, warnings


def _accuracy(model: Structure, threshold: float, settings: RefitSettings) -> float:
    """A tolerance in deviance: well below noise, plus a share of the misspecification threshold."""
    return 0.01 + 0.0003 * model.factor.size + settings.threshold_accuracy * threshold


def maximise_likelihood(
    start: Structure,
    sample: Sample,
    accuracy: float,
    settings: RefitSettings,
    prior: tuple[Array, Array] | None = None,
) -> Structure:
    """A local maximum, to about `accuracy` in deviance. `prior` has ridge weights for S and for G.

    Unless fixed, the period (number of frequencies) doubles until that hardly changes the deviance.
    """
    lags, slack = sample.lags(start.order), accuracy / sample.length
    ridge = settings.driver_ridge / sample.length
    for period in periods(start.period, start.order, settings.fixed_period):
        start = replace(start, period=period)
        if (lifted := start.definite(lags)) is not start and start.n_latent:
            # The start was infeasible, so first solve the cheaper problem with G's subspace fixed.
            lifted = _minimise(Likelihood(lifted, lags, fixed_subspace=True), 10 * slack) or lifted
        fit = _minimise(Likelihood(lifted, lags, ridge=ridge, prior=prior), slack)
        start = fit or replace(lifted, converged=False)
        if fit is None:
            continue  # the likelihood may be unbounded on so few frequencies
        finer = replace(fit, period=2 * period)
        if not fit.converged or abs(finer.loss(lags) - fit.loss(lags)) <= 4 * slack:
            break
    return start


def _minimise(likelihood: Likelihood, slack: float) -> Structure | None:
    """Descend until the loss settles or the iterations run out. None if it diverges or is stuck."""
    losses: deque[float] = deque(maxlen=10)
    for iteration, (point, decrement) in enumerate(descent(likelihood), start=1):
        losses.append(point.loss)
        stalled = len(losses) == losses.maxlen and losses[0] - point.loss <= slack
        settled = stalled or decrement <= slack / 20
        if settled or iteration == MOST_ITERATIONS:
            return replace(likelihood.structure(point.vector), converged=settled)
    return None


def prior_weights(model: Structure, length: float, settings: RefitSettings) -> tuple[Array, Array]:
    """Ridge weights for the entries of S and G, from Gaussian priors estimated from `model`.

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
    """The ridge weight of each of the `estimates`, whose rows are lags."""
    squares = length * estimates**2 / noise
    signal = np.maximum(squares.mean(axis=1, keepdims=True) - 1, settings.least_signal)
    weights: Array = 1 / (noise * np.maximum(signal, squares / settings.outlier_deviations**2 - 1))
    return weights


def certified_refit(start: Structure, lags: Array, shrinkage: Array, tol: float) -> Refit:
    """Iterate until gap / m ≤ `tol`. The caller must check that the result is `converged`."""
    start, allowed = start.definite(lags), tol * lags.shape[1]
    # ⟨·, ·⟩ counts each free entry twice.
    likelihood = Likelihood(start, lags, prior=(2 * shrinkage, 0), fixed_subspace=True)
    promising, best = allowed / 100, None
    for point, decrement in descent(likelihood):
        if decrement <= promising:
            best = _measure(likelihood.structure(point.vector), start, lags, shrinkage, allowed)
            if best.converged:
                return best
            promising = decrement / 4
    # If the decrement never became small, the iterates may have diverged, so report the start.
    return best or _measure(start, start, lags, shrinkage, allowed)


def _measure(
    fit: Structure, start: Structure, lags: Array, shrinkage: Array, allowed: float
) -> Refit:
    grid, weighted = fit.grid, shrinkage > 0
    objective = fit.loss(lags) + inner(shrinkage * fit.sparse, fit.sparse)
    covariance = grid.hermitian(fit.precision().covariance)
    excess = grid.band(covariance) - lags
    optimal = np.where(fit.support, 2 * shrinkage * fit.sparse, excess)
    bound, symbol = -np.inf, np.full_like(covariance, np.nan)
    for deviation in _feasible_deviations(start, optimal, weighted | ~fit.support):
        trial = covariance + grid.symbol(deviation - excess)
        ratios = np.divide(deviation, shrinkage, out=np.zeros_like(lags), where=weighted)
        value = grid.mean_logdet(trial) + lags.shape[1] - inner(deviation, ratios) / 4
        if value > bound:
            bound, symbol = value, trial
    sizes = inner(np.abs(lags), np.abs(fit.sparse) + np.abs(fit.low_rank))
    gap = gap_between(objective, bound, 1e-12 * sizes)
    return Refit(
        adjacency=fit.adjacency,
        sparse=frozen(fit.sparse),
        factor=frozen(fit.factor),
        period=fit.period,
        shrinkage=frozen(shrinkage),
        covariance_symbol=frozen(symbol),
        objective=objective,
        gap=gap,
        converged=gap <= allowed,
    )


def _feasible_deviations(start: Structure, deviation: Array, free: Array) -> list[Array]:
    """Blocks Z with mean G*ZG ⪰ 0 that differ little from `deviation`, and only where `free`."""
    if not (count := start.n_latent):
        return [deviation]
    norms = np.sqrt((start.factor**2).sum(axis=(0, 1)))
    taps = start.factor / np.where(norms > 0, norms, 1)

    def output(blocks: Array) -> Array:
        powers: Array = (taps.mT @ filtered(blocks, taps)).sum(axis=0)
        return powers

    def blocks_of(weights: Array) -> Array:
        square = weights.reshape(count, count)
        blocks: Array = factor_blocks(taps, taps @ (square + square.T) / 2) * free
        return blocks

    def normal(weights: Array) -> Array:
        return output(blocks_of(weights)).ravel() + 1e-14 * weights

    found = []
    values, vectors = np.linalg.eigh(present := output(deviation))
    operator = LinearOperator((count**2, count**2), matvec=normal, dtype=float)
    # By complementarity, mean G*ZG is 0 if H is definite. If H is singular, it need only be ⪰ 0.
    for target in (0 * present, from_eigenpairs(np.maximum(values, 0), vectors)):
        missing = (target - (present + present.T) / 2).ravel()
        weights, _ = cg(operator, missing, rtol=0, atol=_ROUNDING / 10, maxiter=10 * count**2)
        trial = deviation + blocks_of(weights)
        if np.linalg.eigvalsh(output(trial))[0] >= -_ROUNDING:
            found.append(trial)
    return found
