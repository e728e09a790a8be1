"""The primal objective with the low-rank part L = GG*, new columns for G, and the two bounds.

S is the sparse part, R the sample autocovariances, W the rank penalty, Σ = (S−L)⁻¹ the spectrum,
and R + Z its autocovariances. The filter G(θ) = Σ_j G_j e^{−ijθ}, with taps G_j, has a column for
each hidden driver. At order 0 the best G has a closed form, so only S is a variable: with S = CCᵀ,
its columns are √(1 − 1/λ)·Cq, for the eigenpairs (λ, q) of Cᵀ(R − W)C with λ > 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, cholesky_roots, diagonals, lifted
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import FrequencyGrid, combine, factor_blocks, filtered
from slgm_cvx.core.entropy import autoregressive_symbol
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.core.precision import Precision, precision_of
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import across

# G's preconditioner adds a ridge to G*ΣG: this times the geometric mean of W_0's diagonal.
_LEAST_POWER = 0.3
# A strong driver gives high curvature in a few directions of S, which shortens all steps. The steps
# in G are lengthened by this factor to compensate.
_FACTOR_STEP = 3
# Up to this many allowed pairs per channel, their entries of Σ are quicker to find than all of Σ.
_FEW_PAIRS = 8
# The number of steps of Nesterov's method in `_along_drivers`.
_SPARING_STEPS = 16


@dataclass(frozen=True, eq=False)
class Point:
    """A vector of variables, with its blocks of S and G, and the taps of (W − R)G as `costs`."""

    vector: Array
    value: float
    sparse: Array
    factor: Array
    costs: Array
    precision: Precision
    grid: FrequencyGrid

    @cached_property
    def fitted_lags(self) -> Array:
        return self.grid.band(self.precision.covariance).astype(float)

    @cached_property
    def spread(self) -> Array:
        """ΣG at each frequency."""
        return self.precision.solved(self.precision.response)

    @cached_property
    def power(self) -> Array:
        """G*ΣG, whose eigenvalues are the drivers' signal-to-noise ratios."""
        return adjoint(self.precision.response) @ self.spread


class Objective:
    """A vector holds the 2n+1 entries of S for each allowed pair, then S's diagonals, then G.

    With `single`, S−L is factored in single precision.
    """

    def __init__(self, form: StandardForm, single: bool) -> None:
        self.form, self._order = form, form.grid.order
        self._grid = form.grid.in_single_precision() if single else form.grid
        self.pairs = form.pairs.among(allowed := np.isfinite(form.radii))
        self.radii: Array = form.radii[allowed]
        # ⟨·, ·⟩ counts every entry twice, except on the diagonal of block 0.
        self._own_counts = np.r_[1.0, np.full(self._order, 2.0)][:, None]
        self._sample_rows = self.pairs.gather(form.lags)
        self._costs = form.rank_weight - form.lags if form.has_low_rank else None

    def vector(self, sparse: Array, factor: Array) -> Array:
        free = factor if self._order else np.empty(0)
        return np.concatenate([self.pairs.gather(sparse), diagonals(sparse), free], axis=None)

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        """Views of a vector's three parts: one row for each pair, the diagonals of S, and G."""
        shape, width = self.form.lags.shape[:2], 2 * self._order + 1
        first, count = len(self.radii) * width, shape[0] * shape[1]
        rows, own, factor = vector[:first], vector[first:][:count], vector[first + count :]
        return rows.reshape(-1, width), own.reshape(shape), factor.reshape(*shape, -1)

    def at(self, vector: Array) -> Point | None:
        """None unless S−L is positive definite."""
        form, (rows, own, factor) = self.form, self.split(vector)
        sparse = self._blocks(rows, own)
        try:
            if form.has_low_rank and not self._order:
                factor = self._best_static_factor(sparse[0])
            precision = precision_of(self._grid.phases, sparse, factor, quick=True)
        except np.linalg.LinAlgError:
            return None
        costs = factor if self._costs is None else filtered(self._costs, factor)
        value = 2 * np.vdot(self._sample_rows, rows) + self.radii @ self.pairs.norms(rows)
        value += np.vdot(self._own_counts * diagonals(form.lags), own) + np.vdot(costs, factor)
        value -= form.grid.weights @ precision.logdets
        return Point(vector, float(value), sparse, factor, costs, precision, self._grid)

    def gradient(self, point: Point) -> Array:
        """The gradient of the smooth terms: −Z for S, and the taps of 2(W + Z)G for G."""
        grid, pairs = self.form.grid, self.pairs
        if point.precision.is_sparse and len(self.radii) < _FEW_PAIRS * self.form.channels:
            waves = np.hstack([grid.phases.conj(), grid.phases[:, 1:]]) * grid.weights[:, None]
            rows = (point.precision.covariances(pairs.first, pairs.second).T @ waves).real
        else:
            rows = pairs.gather(point.fitted_lags)
        own = (grid.phases.real.T * grid.weights) @ point.precision.variances
        factor = np.empty(0)
        if self._order and point.factor.size:
            factor = 2 * (point.costs + grid.taps(point.spread))
        own = self._own_counts * (diagonals(self.form.lags) - own)
        return np.concatenate([2 * (self._sample_rows - rows), own, factor], axis=None)

    def pair_steps(self, point: Point) -> Array:
        """For each pair, as a column, about the reciprocal of its entries' curvature."""
        power = point.precision.variances
        curvatures = 2 * (power.T * self.form.grid.weights) @ power
        steps: Array = 1 / curvatures[self.pairs.first, self.pairs.second][:, None]
        return steps

    def pair_reaches(self, point: Point) -> Array:
        """S_0[p,p]·S_0[q,q] for each pair, as a column: about the preconditioner's diagonal.

        Where channels are correlated, that is far more than `pair_steps`.
        """
        own = np.diag(point.sparse[0])
        reaches: Array = (own[self.pairs.first] * own[self.pairs.second])[:, None]
        return reaches

    def preconditioned(self, point: Point, slope: Array) -> Array:
        """About the inverse Hessian times `slope`: S_0 M S_0 in S, and (S−L) M (G*ΣG)⁻¹ in G."""
        rows, own, factor = self.split(slope)
        # Single precision is enough for a search direction, once both factors are scaled to 1.
        size, unit = np.diag(point.sparse[0]).max(), np.abs(slope).max() or 1.0
        outer = (point.sparse[0] / size).astype(np.float32)
        middle = self._blocks(rows / (2 * unit), own / (self._own_counts * unit))
        product = _sparse_sandwich if point.precision.is_sparse else _dense_sandwich
        sparse = product(outer, middle.astype(np.float32))
        if factor.size:
            grid, weights = point.grid, self.form.trace_weights
            least = _LEAST_POWER * np.exp(np.log(weights).mean()) * np.eye(factor.shape[2])
            scaled = combine(grid.phases, factor) @ np.linalg.inv(point.power + least)
            factor = _FACTOR_STEP / 2 * grid.taps(point.precision.times(scaled))
        result = self.vector(sparse, factor).astype(float)
        result[: len(result) - factor.size] *= unit * size**2
        return result

    def _blocks(self, rows: Array, own: Array) -> Array:
        blocks = self.pairs.scatter(rows)
        diagonals(blocks)[:] = own
        return blocks

    def _best_static_factor(self, sparse: Array) -> Array:
        root, form = np.linalg.cholesky(sparse), self.form
        values, vectors = np.linalg.eigh(root.T @ (form.lags[0] - form.rank_weight[0]) @ root)
        factor: Array = root @ vectors[:, values > 1] * np.sqrt(1 - 1 / values[values > 1])
        return factor[None]


def _dense_sandwich(outer: Array, blocks: Array) -> Array:
    return across(lambda some: outer @ some @ outer, blocks)


def _sparse_sandwich(outer: Array, blocks: Array) -> Array:
    from scipy.sparse import csr_array  # slow to load, and most solves do without it

    thin: Any = csr_array(outer)
    return np.stack([thin @ (thin @ block.T).T for block in blocks])


def violations(form: StandardForm, point: Point, deviation: Array) -> tuple[Array, Array]:
    """The eigenpairs (−ε, g) of W + Z against W with ε > 0, as ε and taps, with ⟨W, gg*⟩ = 1."""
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
    """Whether `new_columns` could find any. This test costs a tenth as much as that search.

    A new column g lowers the objective by at most δ²/2 if ⟨W + Z + δΣ, gg*⟩ ≥ 0.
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
    # For one column g with g*Σg constant over θ, the best scale would make g*Σg = 1 − 1/λ.
    values = values.clip(min=1)
    useful = values - 1 - np.log(values) >= least_gain
    shares = 1 - 1 / values[useful]
    columns: Array = filters @ (whitener.T @ vectors[:, useful] * np.sqrt(shares))
    if not columns.size:
        return columns
    # The columns interact, so a grid search picks one common scale for them.
    response = combine(form.grid.phases, columns)
    powers = np.linalg.eigvalsh(adjoint(response) @ point.precision.solved(response))
    sizes = np.linspace(0, 1 / powers.max(), 64)[1:-1]
    losses = -np.log1p(-sizes[:, None, None] * powers).sum(axis=2) @ form.grid.weights
    scaled: Array = columns * np.sqrt(sizes[np.argmin(losses - sizes * (shares @ values[useful]))])
    return scaled


def primal_point(form: StandardForm, point: Point) -> PrimalPoint | None:
    # A tiny ridge lets L pass a Cholesky test for semidefiniteness, which saves an `eigh`.
    margin = 1e-14 * form.channels * np.diag((low_rank := factor_blocks(point.factor))[0])
    found = feasible_primal(form, lifted(point.sparse, margin), lifted(low_rank, margin))
    if found is None or not found.low_rank.any():
        return found
    # `feasible_primal` rescales S and L, so rescale G to match.
    size = np.sqrt(np.trace(found.low_rank[0]) / np.trace(low_rank[0]))
    return replace(found, factor=size * point.factor)


def dual_point(form: StandardForm, point: Point, deviation: Array, tol: float) -> DualPoint | None:
    """A dual point with Z near `deviation`. L's multiplier V is an AR spectrum with lags W + Z."""
    covariance = point.precision.covariance
    if not form.has_low_rank:
        return feasible_dual(form, covariance, 0 * covariance, deviation)
    if not form.grid.order:
        multiplier = form.multiplier_band(deviation)
        return feasible_dual(form, covariance, multiplier, deviation, point.sparse)
    # Cancel the negative part of W + Z with only 10% to spare, as any excess loosens the bound.
    sizes, filters = violations(form, point, deviation)
    fill = factor_blocks(filtered(form.rank_weight, filters) * np.sqrt(1.1 * sizes))
    # Shrinking Z keeps V definite despite aliasing, and loosens the bound only at second order.
    deviation = deviation / (1 + 0.3 * np.sqrt(tol)) + fill
    try:
        multiplier = autoregressive_symbol(form.grid, form.multiplier_band(deviation))
    except np.linalg.LinAlgError:
        return None
    # S is normal to the face of the norm ball that Z is on, so Z + S projects onto that face.
    rows = form.pairs.project(form.pairs.gather(deviation + point.sparse), form.radii)
    deviation = form.pairs.scatter(rows)
    missing = form.multiplier_band(deviation) - form.grid.band(multiplier)
    multiplier -= _along_drivers(form.grid, missing, point.factor)
    return feasible_dual(form, covariance, multiplier, deviation, point.sparse)


def _along_drivers(grid: FrequencyGrid, missing: Array, factor: Array) -> Array:
    """What to subtract from V first, so that correcting its lags by `missing` leaves VG unchanged.

    V is nearly singular along G, where a banded correction would make it indefinite. With P the
    projector orthogonal to G, the correction is PDP for some banded D, and the result is D − PDP.
    Nesterov's method solves band(PDP) = `missing` for D.
    """
    axes = np.linalg.qr(combine(grid.phases, factor))[0]
    half = last = np.zeros_like(axes)
    for step in range(_SPARING_STEPS):
        # D − PDP is the Hermitian part of `half` times the adjoint of `axes`.
        ahead = half + step / (step + 3) * (half - last)
        last, half = half, grid.symbol_times(missing + grid.band_of_product(ahead, axes), axes)
        half = 2 * half - axes @ (adjoint(axes) @ half)
    return across(np.matmul, np.dstack([half, axes]) / 2, adjoint(np.dstack([axes, half])))
