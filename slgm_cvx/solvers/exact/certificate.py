"""Primal and dual feasible points of the exact autoregressive problem, for rescaled channels."""

import numpy as np
from scipy.linalg import eigvalsh

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import factorise, levinson, precision_blocks
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, is_ray
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.run import Run


def entropy(lags: Array) -> float:
    """The log det of the innovation covariance given these autocovariances; −inf if invalid."""
    try:
        value = float(np.linalg.slogdet(levinson(lags).noise_covariance)[1])
    except np.linalg.LinAlgError:
        return -np.inf
    return value if np.isfinite(value) else -np.inf


def measure(run: Run, deviation: Array, precision: Array, low_rank: Array) -> None:
    """Record bounds from the dual Z, the inverse spectrum S−L, and an L that is ⪰ 0 at all θ."""
    form, pairs = run.form, run.form.pairs
    if not all(np.isfinite(blocks).all() for blocks in (deviation, precision, low_rank)):
        return
    # Z + S minus its projection is a proximal step in S, which gives exact zeros for non-edges.
    pushed = pairs.gather(deviation + precision + low_rank)
    sparse = pairs.scatter(pushed - pairs.project(pushed, form.radii))
    diagonals(sparse)[:] = diagonals(precision + low_rank)
    run.keep(primal_point(form, sparse, low_rank, run.tol))
    run.keep(dual_point(form, deviation))
    run.record()


def primal_point(
    form: StandardForm, sparse: Array, low_rank: Array, tol: float
) -> PrimalPoint | None:
    """(S + ε·S_0, L) at its best scale, or None if S−L is not nearly a valid inverse spectrum.

    S−L is factored spectrally, and ε·S_0 bounds the factorisation's error at every θ, so the
    objective is an upper bound. The factor is found in the basis that makes S_0 the identity, where
    it is well conditioned even if channels are nearly collinear.
    """
    count = len(sparse)
    accuracy = max(tol / (100 * count * form.channels), 1e-13)
    try:
        whitener = np.linalg.inv(np.linalg.cholesky(sparse[0]))
        precision = whitener @ (sparse - low_rank) @ whitener.T
        precision[0] = (precision[0] + precision[0].T) / 2
        process, _ = factorise(precision, 4 * count, accuracy)
    except np.linalg.LinAlgError:
        return None
    errors = np.linalg.norm(precision_blocks(process) - precision, 2, axis=(1, 2))
    sparse = sparse.copy()
    sparse[0] *= 1 + 2 * errors.sum() - errors[0]
    cost = form.linear_cost(sparse, low_rank)
    logdet = -float(np.linalg.slogdet(process.noise_covariance)[1])
    logdet -= 2 * float(np.log(np.diag(whitener)).sum())
    if cost <= 0:
        return PrimalPoint(sparse, low_rank, cost - logdet, proves_unbounded=True)
    factor = form.channels / cost
    objective = form.channels * (1 - float(np.log(factor))) - logdet
    return PrimalPoint(factor * sparse, factor * low_rank, objective, proves_unbounded=False)


def dual_point(form: StandardForm, deviation: Array) -> DualPoint | None:
    """The dual point at a feasible Z near `deviation`. R + Z are its fitted autocovariances."""
    pairs = form.pairs
    deviation = pairs.scatter(pairs.project(pairs.gather(deviation), form.radii))
    if form.has_low_rank:
        cone = block_toeplitz(form.multiplier_band(deviation) / form.rank_units)
        centre = block_toeplitz(form.rank_weight / form.rank_units)
        deviation /= 1 - min(eigvalsh(cone, centre, subset_by_index=(0, 0))[0], 0)
    if (value := entropy(form.lags + deviation)) == -np.inf:
        return None
    band = form.multiplier_band(deviation) if form.has_low_rank else 0 * deviation
    covariance, multiplier = map(form.grid.symbol, (form.lags + deviation, band))
    return DualPoint(covariance, multiplier, deviation, value + form.channels)


def ray(form: StandardForm, lags: Array) -> PrimalPoint | None:
    """S = vv* for the filter v of least variance under `lags`, if it proves unboundedness."""
    weakest = np.linalg.eigh(block_toeplitz(lags))[1][:, 0]
    weakest[np.abs(weakest) < 1e-9] = 0
    sparse = diagonal_sums(np.outer(weakest, weakest), form.channels)
    if not is_ray(form, sparse, 0 * sparse):
        return None
    return PrimalPoint(sparse, 0 * sparse, np.inf, proves_unbounded=True)
