"""Exactly feasible points from approximate ones. Only such points are ever measured.

Everything here is in the standard form's units. docs/method.md derives the repairs.
"""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals, from_eigenpairs, lifted
from slgm_cvx.core.circulant import FrequencyGrid, combine, inner
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import across

# A covariance whose least eigenvalue is below this, on unit variances, is singular to working
# precision: its log det cannot be certified.
SINGULAR = 1e-11
# The relative error of lags that are sums over many rows.
_RAY_ROUNDING = 4e-15


@dataclass(frozen=True)
class PrimalPoint:
    """Feasible blocks S and L, and the upper bound that they give. L may have a known `factor`.

    It `proves_singular` if it shows that no feasible Σ is definite to working precision.
    """

    sparse: Array
    low_rank: Array
    objective: float
    proves_unbounded: bool
    factor: Array | None = None
    proves_singular: bool = False

    def rank(self) -> tuple[bool, float]:
        """A sort key that puts the more telling point first."""
        return not self.proves_unbounded, self.objective


@dataclass(frozen=True)
class DualPoint:
    """Feasible symbols Σ and V with the blocks Z, and the lower bound that they give."""

    covariance: Array
    multiplier: Array
    deviation: Array
    objective: float


def rounding_error(form: StandardForm, point: PrimalPoint) -> float:
    """About how far rounding can move either objective. It grows with the condition number."""
    sizes = inner(np.abs(form.lags), np.abs(point.sparse - point.low_rank))
    return 8 * float(np.finfo(float).eps) * sizes


def gap_between(upper: float, lower: float, rounding: float) -> float:
    """The gap, or inf if the bounds cross by more than `rounding`, since one is then false."""
    return abs(upper - lower) if upper - lower >= -rounding else np.inf


def stable_gap(form: StandardForm, primal: PrimalPoint, dual: DualPoint) -> float:
    """The gap as a sum of non-negative terms, in which rounding errors count only by their squares.

    The difference of the two objectives would have the whole of `rounding_error`.
    """
    precision = primal.sparse - primal.low_rank
    try:
        root = np.linalg.cholesky(form.grid.symbol(precision))
    except np.linalg.LinAlgError:
        return np.inf
    ratios = np.linalg.eigvalsh(adjoint(root) @ dual.covariance @ root)
    if ratios.min() <= 0:
        return np.inf
    mismatch = max(form.grid.weights @ (ratios - 1 - np.log(ratios)).sum(axis=1), 0)
    slack = form.penalties(primal.sparse, primal.low_rank) - inner(dual.deviation, precision)
    error = rounding_error(form, primal)
    return float(mismatch + abs(slack) + error * min(2 * np.sqrt(mismatch) + error, 1))


def feasible_primal(form: StandardForm, sparse: Array, low_rank: Array) -> PrimalPoint | None:
    """A feasible point near (S, L) that keeps the zeros of S; None if they are not finite."""
    if not (np.isfinite(sparse).all() and np.isfinite(low_rank).all()):
        return None
    rows = form.pairs.gather(sparse)
    rows[np.isinf(form.radii)] = 0
    cleaned = form.pairs.scatter(rows)
    diagonals(cleaned)[:] = diagonals(sparse)
    candidates = [(cleaned, np.zeros_like(low_rank))]
    if form.has_low_rank and low_rank.any():
        candidates += _semidefinite_repairs(form, cleaned, low_rank)
    points = [point for pair in candidates if (point := _measured(form, *pair))]
    if not points:
        sparse, low_rank = candidates[-1]
        spectrum = np.linalg.eigvalsh(form.grid.symbol(sparse - low_rank))
        shift = 1e-12 * max(np.abs(spectrum).max(), 1) - 1.5 * min(spectrum.min(), 0)
        return _measured(form, lifted(sparse, shift), low_rank)
    return min(points, key=PrimalPoint.rank)


def _semidefinite_repairs(
    form: StandardForm, sparse: Array, low_rank: Array
) -> list[tuple[Array, Array]]:
    """Points near (S, L) with L(θ_k) ⪰ 0. Which is the best depends on the spectrum."""
    grid = form.grid
    low_rank = low_rank.copy()
    low_rank[0] = (low_rank[0] + low_rank[0].T) / 2
    # Scale the correction so that it is smallest on heavily penalised channels.
    units = form.rank_units
    symbol = grid.symbol(low_rank * units)
    if np.isfinite(grid.mean_logdet(symbol)):
        return [(sparse, low_rank)]
    negative, least = _negative_parts(symbol)
    lift = -least / form.trace_weights
    # The Fejér kernel is banded, non-negative and 1 at its peak, so one copy for each frequency
    # fills that frequency's negative part and harms no other.
    fejer = grid.period / (grid.order + 1) * (1 - np.arange(grid.order + 1) / (grid.order + 1))
    fill = fejer[:, None, None] * grid.band(negative)
    return [(sparse, low_rank + fill / units), (lifted(sparse, lift), lifted(low_rank, lift))]


def _negative_parts(symbol: Array) -> tuple[Array, float]:
    """What each matrix lacks to be semidefinite, and the least eigenvalue if that is below 0."""
    least = [0.0]

    def negative_part(some: Array) -> Array:
        values, vectors = np.linalg.eigh(some)
        least.append(values.min())
        count = (values < 0).sum(axis=1).max()
        return from_eigenpairs(np.maximum(-values[:, :count], 0), vectors[:, :, :count])

    return across(negative_part, symbol), min(least)


def _measured(form: StandardForm, sparse: Array, low_rank: Array) -> PrimalPoint | None:
    """The best multiple of (S, L), for L ⪰ 0; None unless S−L is positive definite."""
    logdet = form.grid.mean_logdet(form.grid.symbol(sparse - low_rank))
    if logdet == -np.inf:
        return None
    cost = form.linear_cost(sparse, low_rank)
    # Every feasible Σ has ⟨Σ, S−L⟩ ≤ cost, which bounds its least eigenvalue.
    if cost <= SINGULAR * np.diag(form.lags[0]) @ np.diag(sparse[0] - low_rank[0]):
        least = np.linalg.eigvalsh(form.grid.symbol(sparse - low_rank)).min()
        # What made it definite is taken off again, since a ray need only be semidefinite.
        if is_ray(form, bare := lifted(sparse, -least), low_rank):
            return PrimalPoint(bare, low_rank, -np.inf, proves_unbounded=True)
        return PrimalPoint(sparse, low_rank, cost - logdet, False, proves_singular=True)
    factor = form.channels / cost
    objective = form.channels * (1 - float(np.log(factor))) - logdet
    return PrimalPoint(factor * sparse, factor * low_rank, objective, proves_unbounded=False)


def is_ray(form: StandardForm, sparse: Array, low_rank: Array) -> bool:
    """For semidefinite S−L and L, whether the objective falls without end along them.

    Its slope must be negative beyond rounding. Or it is zero up to rounding and has no penalty in
    it, as where a channel is the sum of others. Any penalty, however small, would end that ray.
    """
    size = inner(np.abs(form.lags), np.abs(sparse - low_rank))
    noise = _RAY_ROUNDING * size * (-1 if form.penalties(sparse, low_rank) else 1)
    return form.linear_cost(sparse, low_rank) <= noise


def feasible_dual(
    form: StandardForm,
    covariance: Array,
    multiplier: Array,
    deviation: Array,
    sparse: Array | None = None,
) -> DualPoint | None:
    """A feasible point near (Σ, V) with band(Σ) − R near Z = `deviation`, or None.

    Solvers know Z more accurately than Σ implies it, and only an error in Z costs at first order.
    The blocks of S, if given, allow a slower repair that loses less of the bound.
    """
    if not all(np.isfinite(array).all() for array in (covariance, multiplier, deviation)):
        return None
    if sparse is not None and form.has_low_rank:
        deviation, multiplier = _absorbed(form, deviation, multiplier, sparse)
    deviation, multiplier = feasible_deviation(form, deviation, multiplier)
    covariance = with_band(form.grid, covariance, form.lags + deviation)
    logdet = form.grid.mean_logdet(covariance)
    if logdet == -np.inf:
        return None
    return DualPoint(covariance, multiplier, deviation, logdet + form.channels)


def _absorbed(
    form: StandardForm, deviation: Array, multiplier: Array, sparse: Array
) -> tuple[Array, Array]:
    """Z and V with V's negative part filled in, and Z changed to match wherever it has slack."""
    grid, pairs = form.grid, form.pairs
    units = form.rank_units
    multiplier = grid.hermitian(multiplier)
    multiplier += grid.symbol(form.multiplier_band(deviation) - grid.band(multiplier))
    if np.isfinite(grid.mean_logdet(multiplier)):
        return deviation, multiplier
    # Overfill, because the part that Z cannot take comes back to V.
    fill = 1.5 * units * _negative_parts(multiplier / units)[0]
    # S is normal to the face that Z lies on, so adding it keeps the projection on that face.
    wanted = pairs.gather(deviation + grid.band(fill) + sparse)
    return pairs.scatter(pairs.project(wanted, form.radii)), multiplier + fill


def feasible_deviation(
    form: StandardForm, deviation: Array, multiplier: Array
) -> tuple[Array, Array]:
    """Z and V near those given that meet every dual constraint in which Σ takes no part."""
    grid, pairs = form.grid, form.pairs
    rows = pairs.project(pairs.gather(deviation), form.radii)
    deviation = pairs.scatter(rows)
    if not form.has_low_rank:
        return deviation, np.zeros(multiplier.shape, grid.phases.dtype)
    multiplier = grid.hermitian(multiplier)
    multiplier += grid.symbol(form.multiplier_band(deviation) - grid.band(multiplier))
    if np.isfinite(grid.mean_logdet(multiplier)):
        return deviation, multiplier
    # Move toward Z = 0 and the V that goes with it, just far enough for V ⪰ 0.
    whitener = np.broadcast_to(form.rank_whitener, multiplier.shape)
    levels = across(lambda a, b: np.linalg.eigvalsh(a @ b @ adjoint(a)), whitener, multiplier)
    kept = 1 / (1 - min(levels.min(), 0))
    return kept * deviation, kept * multiplier + (1 - kept) * form.rank_symbol


def with_band(grid: FrequencyGrid, covariance: Array, band: Array) -> Array:
    """Σ corrected to have this band, with each frequency changed in proportion to its power."""
    if grid.period == 1:  # a single matrix is its own band
        return band
    covariance = grid.hermitian(covariance)
    power = np.abs(diagonals(covariance)).mean(axis=1) + SINGULAR
    profile = np.maximum(power / power.max(), 1e-4) ** 2
    phases = np.hstack([grid.phases, grid.phases[:, 1:].conj()])
    gram = ((adjoint(phases) * grid.weights * profile) @ phases).real
    missing = band - grid.band(covariance)
    interpolation = profile[:, None] * np.linalg.solve(gram, phases.T).T
    covariance = covariance + combine(interpolation, np.concatenate([missing, missing[1:].mT]))
    # The weighted solve can be ill-conditioned; a plain correction removes its rounding error.
    return grid.hermitian(covariance + grid.symbol(band - grid.band(covariance)))


def sparsified(form: StandardForm, sparse: Array, covariance: Array, deviation: Array) -> Array:
    """S with exact zeros, which interior and conic solvers do not leave.

    Zeroing a pair gains its size times its dual slack, and loses about its size squared times the
    curvature of the log det. It is done where the gain is the greater.
    """
    pairs = form.pairs
    rows, power = pairs.gather(sparse), np.abs(diagonals(covariance))
    curvature = form.grid.weights @ (power[:, pairs.first] * power[:, pairs.second])
    slack = form.radii - pairs.dual_norms(pairs.gather(deviation))
    rows[pairs.norms(rows) * curvature * (1 + form.grid.order) < slack] = 0
    result = pairs.scatter(rows)
    diagonals(result)[:] = diagonals(sparse)
    return result
