"""The final refit on a fixed graph and latent subspace, with its certificate.

The problem is to minimise −mean logdet (S−L) + ⟨R, S−L⟩ over S on the graph and L = GHG*, H ⪰ 0.
Its dual maximises the entropy mean logdet Σ + m, where Z = band(Σ) − R is zero on the graph and the
diagonal, and mean G*ZG ⪰ 0.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from slgm_cvx.core.arrays import Array, adjoint, from_eigenpairs, frozen
from slgm_cvx.core.circulant import combine
from slgm_cvx.estimation.refit.descent import descent
from slgm_cvx.estimation.refit.likelihood import Likelihood
from slgm_cvx.estimation.refit.structure import Structure

_MOST_ITERATIONS = 3000
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Refit:
    """The fit without shrinkage, in the units of the prepared channels.

    Attributes
    ----------
    sparse, factor
        The blocks of S, of shape (n+1, m, m), and of G, of shape (n+1, m, drivers). L = GG*.
    covariance_symbol
        A Σ that meets the maximum-entropy conditions, of shape (N//2+1, m, m), or else NaN.
    gap
        `objective` less the entropy of that Σ. No fit on this graph and subspace gains more.
    """

    sparse: Array
    factor: Array
    period: int
    covariance_symbol: Array
    objective: float
    gap: float

    @property
    def low_rank(self) -> Array:
        return Structure(np.zeros(0), self.sparse, self.factor, self.period).low_rank

    def __repr__(self) -> str:
        return f"Refit(objective={self.objective:.8g}, gap={self.gap:.2g}, period={self.period})"


def certified_refit(start: Structure, lags: Array, tol: float) -> Refit:
    """Iterates until gap / m ≤ `tol`. The caller must check that it got there."""
    start, allowed = start.definite(lags), tol * lags.shape[1]
    likelihood = Likelihood(start, lags, fixed_subspace=True)
    promising, best = allowed / 100, None
    for point, decrement in islice(descent(likelihood), _MOST_ITERATIONS):
        if decrement <= promising:
            best = _measured(likelihood.structure(point.vector), start.factor, lags)
            if best.gap <= allowed:
                return best
            promising = decrement / 4
    # A run that never settled may have run away, and its start says more than its end.
    return _measured(likelihood.structure(point.vector) if best else start, start.factor, lags)


def _measured(structure: Structure, subspace: Array, lags: Array) -> Refit:
    grid, objective = structure.grid, structure.loss(lags)
    covariance = grid.hermitian(np.linalg.inv(grid.symbol(structure.sparse - structure.low_rank)))
    excess = grid.band(covariance) - lags
    entropy, symbol = -np.inf, np.full_like(covariance, np.nan)
    for deviation in _feasible_deviations(structure, subspace, excess):
        trial = covariance + grid.symbol(deviation - excess)
        if (value := grid.mean_logdet(trial) + lags.shape[1]) > entropy:
            entropy, symbol = value, trial
    sparse, factor = frozen(structure.sparse), frozen(structure.factor)
    return Refit(
        sparse, factor, structure.period, frozen(symbol), objective, abs(objective - entropy)
    )


def _feasible_deviations(structure: Structure, subspace: Array, excess: Array) -> list[Array]:
    """Blocks Z near `excess` that meet both conditions."""
    grid, outside, count = structure.grid, ~structure.support, structure.n_latent
    if not count:
        return [excess * outside]
    norms = np.sqrt((subspace**2).sum(axis=(0, 1)))
    response = combine(grid.phases, subspace / np.where(norms > 0, norms, 1))

    def output(blocks: Array) -> Array:
        powers = adjoint(response) @ grid.symbol(blocks) @ response
        return np.tensordot(grid.weights, powers, 1).real

    def blocks_of(weights: Array) -> Array:
        blocks: Array = grid.band(response @ weights.reshape(count, count) @ adjoint(response))
        return blocks * outside

    def normal(weights: Array) -> Array:
        return output(blocks_of(weights)).ravel() + 1e-14 * weights

    deviation, found = excess * outside, []
    values, vectors = np.linalg.eigh(present := output(deviation))
    operator = LinearOperator((count**2, count**2), matvec=normal, dtype=float)
    # Where H is definite the output must vanish. Where it is singular it need only be semidefinite.
    for target in (0 * present, from_eigenpairs(np.maximum(values, 0), vectors)):
        missing = target - (present + present.T) / 2
        weights = cg(operator, missing.ravel(), rtol=0, atol=_ROUNDING / 10, maxiter=10 * count**2)[
            0
        ]
        square = weights.reshape(count, count)
        trial = deviation + blocks_of(square + square.T) / 2
        if np.linalg.eigvalsh(output(trial))[0] >= -_ROUNDING:
            found.append(trial)
    return found
