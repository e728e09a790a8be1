"""The norms in which the ADMM compares each copy with the banded variables."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals, from_eigenpairs
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.admm.iterate import Iterate
from slgm_cvx.solvers.admm.schedule import Schedule

# Levels below this share of the largest are rounding error.
_RESOLUTION = 1e-14
# Each pair with a step of its own adds a row to a dense system. These are the most such pairs for
# each channel, in general and where they are all the pairs that are allowed.
_LOOSE_PAIRS, _GRAPH_PAIRS = 1, 4
# On a graph, that system's condition number is the square of Σ's, which must be below this.
_MOST_CONDITION = 1e4


@dataclass(frozen=True)
class Metric:
    """One congruence for each symbol copy, diagonal in a basis that both share.

    Copy c is measured as profile[c, k] · D_c Uᵀ A(θ_k) U D_c, where U is `basis` and
    D_c² = diag(gains[c]). Its multiplier goes with `dual_basis`, which is U⁻ᵀ. A congruence keeps
    the log-det prox in closed form, and the shared basis keeps the linear step so.

    The pairs of S that are `copied` are measured as √step · S, with their `pair_steps`. All but a
    few have `sparse_step`, which needs an orthogonal U. If that step is infinite, U can be any
    basis: only the allowed pairs are then copied, and the linear step holds the others at zero.
    """

    basis: Array
    dual_basis: Array
    profile: Array
    gains: Array
    sparse_step: float
    copied: Array
    pair_steps: Array

    @property
    def entry_scales(self) -> Array:
        """What D_c · D_c multiplies each entry by, of shape (copies, m, m)."""
        roots = np.sqrt(self.gains)
        return roots[:, :, None] * roots[:, None, :]


def fitted_metric(form: StandardForm, iterate: Iterate, schedule: Schedule) -> Metric:
    """The metric that follows the curvature of both log-det terms at `iterate`."""
    weights = form.grid.weights
    power = diagonals(iterate.dual[0]).mean(axis=1)
    covariance, low_rank = _mean(weights / power, iterate.dual[0]), None
    if form.has_low_rank:
        low_rank = _mean(weights, iterate.primal[1])
        diagonals(low_rank)[:] += 0.1 * schedule.barrier / form.trace_weights
    on_graph = _suits_graph(form, covariance)
    steps = _pair_steps(form, iterate, schedule.sparse_step, on_graph)
    if on_graph:
        precision = _mean(weights * power, iterate.primal[0])
        basis, dual_basis = _oblique_basis(covariance, precision, low_rank, form.rank_weight[0])
        step, copied = np.inf, np.isfinite(form.radii)
    else:
        basis = dual_basis = _orthogonal_basis(covariance, low_rank)
        step, copied = schedule.sparse_step, np.ones(len(steps), bool)

    # The Hessian of −logdet X is Σ ⊗ Σ. Fit Σ = X⁻¹ by a frequency profile times a gain.
    logs = np.log(_along(dual_basis, iterate.dual[0]) / _along(basis, iterate.primal[0])) / 2
    log_gains = weights @ logs
    profile, gains = [np.exp((logs - log_gains).mean(axis=1))], [np.exp(log_gains)]
    if low_rank is not None:
        # The barrier's own Hessian would give the power −1, but L(θ) turns with θ, and a
        # constant metric that follows L_0 so closely is too stiff across its range.
        penalties = _along(dual_basis, form.rank_weight[0])
        shape = -np.log(penalties * _along(basis, low_rank)) / 3
        profile.append(np.ones_like(weights))
        gains.append(np.sqrt(schedule.low_rank_step) * penalties * np.exp(shape - shape.mean()))
    return Metric(
        basis, dual_basis, np.array(profile), np.array(gains), step, copied, steps[copied]
    )


def _suits_graph(form: StandardForm, covariance: Array) -> bool:
    """Whether some pairs are forbidden, and the linear step can solve for all of the others."""
    allowed = np.isfinite(form.radii)
    if allowed.all() or allowed.sum() > _GRAPH_PAIRS * form.channels:
        return False
    levels = np.linalg.eigvalsh(covariance)
    return bool(levels[-1] < _MOST_CONDITION * levels[0])


def _orthogonal_basis(covariance: Array, low_rank: Array | None) -> Array:
    """A compromise between the axes of Σ and those of L_0.

    The latter matter more: they separate the directions in which L is free from those in which it
    is pinned near zero.
    """
    guide = _logarithm(covariance) / 2
    if low_rank is not None:
        guide += _logarithm(low_rank)
    axes: Array = np.linalg.eigh(guide)[1]
    return axes


def _oblique_basis(
    covariance: Array, precision: Array, low_rank: Array | None, rank_weight: Array
) -> tuple[Array, Array]:
    """U and U⁻ᵀ. Once Σ is whitened, any axes suit it, so they can be those of L_0 against W_0."""
    levels, axes = np.linalg.eigh(covariance)
    root, whitener = from_eigenpairs(levels**0.5, axes), from_eigenpairs(levels**-0.5, axes)
    guide = -_logarithm(root @ precision @ root) / 2
    if low_rank is not None:
        guide += _logarithm(root @ low_rank @ root) - _logarithm(whitener @ rank_weight @ whitener)
    axes = np.linalg.eigh(guide)[1]
    return root @ axes, whitener @ axes


def _pair_steps(form: StandardForm, iterate: Iterate, step: float, on_graph: bool) -> Array:
    """For each pair `step`, or a few times the curvature of its penalty if that is far less.

    A large, lightly penalised edge is nearly free, and the step that keeps the other pairs at zero
    would hold it back. `on_graph`, every allowed pair is expected to become an edge.
    """
    sizes, most = np.abs(iterate.sparse).sum(axis=1), _LOOSE_PAIRS * form.channels
    if on_graph:
        sizes, most = np.maximum(sizes, 1), len(sizes)
    curvatures = 5 * np.divide(form.radii, sizes, out=np.full_like(sizes, np.inf), where=sizes > 0)
    limit = np.sort(np.r_[curvatures, np.inf])[min(most, len(sizes))]
    return np.where(curvatures < min(step / 2, limit), np.maximum(curvatures, 1e-8 * step), step)


def _mean(weights: Array, packed: Array) -> Array:
    total = np.tensordot(weights, packed, 1)
    mean: Array = (total + total.T) / 2
    return mean


def _logarithm(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return from_eigenpairs(np.log(np.maximum(values, _RESOLUTION * values[-1])), vectors)


def _along(basis: Array, packed: Array) -> Array:
    """The diagonal of UᵀAU, for each semidefinite A."""
    levels = np.einsum("...ip,ip->...p", packed @ basis, basis)
    floored: Array = np.maximum(levels, _RESOLUTION * levels.max())
    return floored
