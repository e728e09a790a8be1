"""What the dual constraints say of a point: the columns that G lacks, and the two bounds."""

from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, cholesky_roots, lifted
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import combine, factor_blocks, filtered
from slgm_cvx.core.entropy import autoregressive_symbol
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.descent.objective import Point


def violations(form: StandardForm, point: Point, deviation: Array) -> tuple[Array, Array]:
    """The sizes ε > 0 and the taps of the filters g with ⟨W + Z, gg*⟩ = −ε and ⟨W, gg*⟩ = 1."""
    from scipy.linalg import eigh  # slow to load, and most solves do without it

    precision = point.grid.weights.dtype
    values, vectors = eigh(
        block_toeplitz(form.multiplier_band(deviation).astype(precision)).T,
        block_toeplitz(form.rank_weight.astype(precision)).T,
        subset_by_value=(-np.inf, 0),
        overwrite_a=True,
        overwrite_b=True,
    )
    return -values, vectors.astype(float).reshape(*deviation.shape[:2], -1)


def may_gain(form: StandardForm, point: Point, least_gain: float) -> bool:
    """Whether there can be `new_columns`. This costs a tenth of the search for them.

    A filter g gains at most δ²/2 if ⟨W + Z + δΣ, gg*⟩ ≥ 0.
    """
    blocks = form.multiplier_band(point.fitted_lags - form.lags)
    blocks = blocks + np.sqrt(2 * least_gain) * point.fitted_lags
    try:
        cholesky_roots(block_toeplitz(blocks.astype(point.grid.weights.dtype))[None])
    except np.linalg.LinAlgError:
        return True
    return False


def new_columns(form: StandardForm, point: Point, least_gain: float) -> Array:
    """Columns that each lower the objective by about `least_gain` or more."""
    filters = violations(form, point, point.fitted_lags - form.lags)[1]

    def between(blocks: Array) -> Array:
        products: Array = (filters.mT @ filtered(blocks, filters)).sum(axis=0)
        return products

    whitener = np.linalg.inv(np.linalg.cholesky(between(point.fitted_lags)))
    costs = between(form.rank_weight - form.lags)
    values, vectors = np.linalg.eigh(-whitener @ costs @ whitener.T)
    # Were a column alone and its power even, 1 − 1/λ would be its best share of S−L.
    values = values.clip(min=1)
    useful = values - 1 - np.log(values) >= least_gain
    shares = 1 - 1 / values[useful]
    columns: Array = filters @ (whitener.T @ vectors[:, useful] * np.sqrt(shares))
    if not columns.size:
        return columns
    # Together they overlap, so all are scaled by the best of a row of sizes.
    response = combine(form.grid.phases, columns)
    powers = np.linalg.eigvalsh(adjoint(response) @ point.precision.solved(response))
    sizes = np.linspace(0, 1 / powers.max(), 64)[1:-1]
    losses = -np.log1p(-sizes[:, None, None] * powers).sum(axis=2) @ form.grid.weights
    scaled: Array = columns * np.sqrt(sizes[np.argmin(losses - sizes * (shares @ values[useful]))])
    return scaled


def primal_point(form: StandardForm, point: Point) -> PrimalPoint | None:
    # Clear of rounding error, L passes as semidefinite without an eigendecomposition.
    margin = 1e-14 * form.channels * np.diag((low_rank := factor_blocks(point.factor))[0])
    found = feasible_primal(form, lifted(point.sparse, margin), lifted(low_rank, margin))
    if found is None or not found.low_rank.any():
        return found
    # The repair takes the best multiple of the point.
    size = np.sqrt(np.trace(found.low_rank[0]) / np.trace(low_rank[0]))
    return replace(found, factor=size * point.factor)


def dual_point(form: StandardForm, point: Point, deviation: Array, tol: float) -> DualPoint | None:
    """With Z near `deviation`. V is the spectrum of the autoregression whose lags are W + Z."""
    covariance = point.precision.covariance
    if not form.has_low_rank:
        return feasible_dual(form, covariance, 0 * covariance, deviation)
    if not form.grid.order:
        multiplier = form.multiplier_band(deviation)
        return feasible_dual(form, covariance, multiplier, deviation, point.sparse)
    # Overfill the negative part of W + Z. Where S has no edge, Z takes that at next to no cost.
    sizes, filters = violations(form, point, deviation)
    fill = factor_blocks(filtered(form.rank_weight, filters) * np.sqrt(1.5 * sizes))
    # The margin keeps V definite in spite of aliasing, and costs about its square.
    deviation = deviation / (1 + 0.3 * np.sqrt(tol)) + fill
    try:
        multiplier = autoregressive_symbol(form.grid, form.multiplier_band(deviation))
    except np.linalg.LinAlgError:
        return None
    # S is normal to the face that Z lies on, so adding it keeps the projection on that face.
    rows = form.pairs.project(form.pairs.gather(deviation + point.sparse), form.radii)
    return feasible_dual(form, covariance, multiplier, form.pairs.scatter(rows), point.sparse)
