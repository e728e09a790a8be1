"""The final refit, with its certificate. The graph, the subspace and the shrinkage are fixed.

The problem is to minimise −mean logdet (S−L) + ⟨R, S−L⟩ + ⟨W∘S, S⟩ over S on the graph and
L = GHG*, H ⪰ 0. With Z = band(Σ) − R, its dual maximises mean logdet Σ + m − ⟨Z, Z/W⟩/4. The last
term is over the entries with W > 0, Z is zero on the rest of the support, and mean G*ZG ⪰ 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from slgm_cvx.core.arrays import Array, from_eigenpairs, frozen
from slgm_cvx.core.certificate import gap_between
from slgm_cvx.core.circulant import factor_blocks, filtered, inner
from slgm_cvx.refit.descent import descent
from slgm_cvx.refit.likelihood import Likelihood
from slgm_cvx.refit.structure import Structure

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
    # A run that never settled may have run away, and its start says more than its end.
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
    # Where H is definite the output must vanish. Where it is singular it need only be semidefinite.
    for target in (0 * present, from_eigenpairs(np.maximum(values, 0), vectors)):
        missing = (target - (present + present.T) / 2).ravel()
        weights, _ = cg(operator, missing, rtol=0, atol=_ROUNDING / 10, maxiter=10 * count**2)
        trial = deviation + blocks_of(weights)
        if np.linalg.eigvalsh(output(trial))[0] >= -_ROUNDING:
            found.append(trial)
    return found
