"""What each stage of the ADMM fixes: the barrier weight, the step sizes, and the metric.

The metric is the preconditioner: the norm of the ADMM's quadratic penalty on each split variable,
or copy. There are copies of the sparse part S, the low-rank part L and the inverse spectrum S − L.
"""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals, from_eigenpairs
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.admm.iterate import Iterate

# The factor on the barrier weight μ after a stage, and after one that converged (`is_settled`).
_BARRIER_DECAY, _SETTLED_DECAY = 0.1, 0.04
_LEAST_BARRIER = 1e-13
# The factors that update the step sizes are raised to this power, or they would overshoot.
_DAMPING = 0.6
# The largest factor by which `favouring` changes L's step size. `rebalanced` can just outweigh it.
_MOST_IMBALANCE = 15
# Eigenvalues and variances below this share of the largest are rounding error.
_RESOLUTION = 1e-14
# Each pair with its own step size adds a row to a dense system. These limit such pairs per channel:
# in general, and on a fixed graph, where every allowed pair may have its own.
_LOOSE_PAIRS, _GRAPH_PAIRS = 1, 4
# On a fixed graph, that system squares the spectrum's condition number, which must be below this.
_MOST_CONDITION = 1e4


@dataclass(frozen=True)
class Schedule:
    """`barrier` is μ in the term −μ·mean logdet L, at whose optimum gap / m is μ.

    The curvature of that term across the boundary of the cone grows as μ falls, and so does the
    step size for L. The metric follows the Hessian for X = S − L, so X's step size stays 1.
    """

    barrier: float = 5e-3
    low_rank_step: float = 5.0
    sparse_step: float = 1.0

    @classmethod
    def resumed(cls, gap: float, tol: float, sparse: Array, deviation: Array) -> "Schedule":
        """The schedule for a warm start with this `gap` per channel, S, and S's multiplier."""
        linked = sparse.any(axis=1)
        step = np.linalg.norm(deviation[linked]) / np.linalg.norm(sparse) if linked.any() else 1
        first = cls(low_rank_step=2, sparse_step=float(np.clip(step, 1e-3, 2)))
        # Most of a warm start's gap comes from making it feasible, not from its suboptimality.
        return first._lowered(0.02 * gap, tol)

    def rebalanced(self, low_rank_ratio: float, sparse_ratio: float) -> "Schedule":
        """Each ratio is a multiplier's change in the last stage, divided by its copy's change."""
        low_rank = self.low_rank_step * np.clip(low_rank_ratio, 0.01, 100) ** _DAMPING
        sparse = self.sparse_step * np.clip(sparse_ratio, 0.01, 100) ** _DAMPING
        return Schedule(
            self.barrier, float(np.clip(low_rank, 1e-4, 1e12)), float(np.clip(sparse, 1e-10, 100))
        )

    def favouring(self, imbalance: float) -> "Schedule":
        """Scale L's step size by `imbalance`, the upper bound's error over the lower bound's.

        A large step makes L nearly feasible, which tightens the upper bound. A small one does the
        same for the multiplier of L ⪰ 0, which tightens the lower bound.
        """
        factor = float(np.clip(imbalance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE))
        return replace(self, low_rank_step=self.low_rank_step * factor)

    def is_final(self, tol: float) -> bool:
        return self.barrier <= _final_barrier(tol)

    def is_settled(self, residual: float, tol: float) -> bool:
        """Whether the residual norm over √m is small enough that μ should be lowered at once."""
        return not self.is_final(tol) and residual**2 < 0.2 * self.barrier

    def tightened(self, residual: float, tol: float) -> "Schedule":
        """With a lower barrier, after a stage that ended at this residual."""
        decay = _SETTLED_DECAY if self.is_settled(residual, tol) else _BARRIER_DECAY
        return self._lowered(decay * self.barrier, tol)

    def _lowered(self, barrier: float, tol: float) -> "Schedule":
        barrier = min(self.barrier, max(barrier, _final_barrier(tol)))
        step = self.low_rank_step * (self.barrier / barrier) ** _DAMPING
        return Schedule(barrier, step, self.sparse_step)


def _final_barrier(tol: float) -> float:
    """A quarter of the tolerance goes to the barrier, and the rest to the error that remains."""
    return max(tol / 4, _LEAST_BARRIER)


@dataclass(frozen=True)
class Metric:
    """A congruence for the copy of X and one for that of L, both diagonal in one shared basis.

    Copy c is measured as profile[c, k] · D_c Uᵀ A(θ_k) U D_c, where U is `basis` and
    D_c² = diag(gains[c]). Its multiplier uses `dual_basis`, which is U⁻ᵀ. A congruence keeps the
    log-det prox in closed form, and the shared basis does the same for the ADMM's linear step.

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
        """The factor by which M ↦ D_c M D_c multiplies each entry, of shape (copies, m, m)."""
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
        # The barrier's Hessian would give the exponent −1, not −1/3. But L(θ)'s eigenvectors vary
        # with θ, so a constant metric that followed L_0 so closely would be too stiff on its range.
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
    """The eigenvectors of ½ log Σ + log L_0, a compromise between those of Σ and of L_0.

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
    """U and U⁻ᵀ, where UUᵀ = Σ. The rotation left free is fitted to X, L_0 and L's penalty."""
    levels, axes = np.linalg.eigh(covariance)
    root, whitener = from_eigenpairs(levels**0.5, axes), from_eigenpairs(levels**-0.5, axes)
    guide = -_logarithm(root @ precision @ root) / 2
    if low_rank is not None:
        guide += _logarithm(root @ low_rank @ root) - _logarithm(whitener @ rank_weight @ whitener)
    axes = np.linalg.eigh(guide)[1]
    return root @ axes, whitener @ axes


def _pair_steps(form: StandardForm, iterate: Iterate, step: float, on_graph: bool) -> Array:
    """Each pair's step size: `step`, or 5 × its penalty / its ℓ1 norm in S if that is far less.

    A large, lightly penalised edge is nearly unconstrained, and the step that keeps the other pairs
    at zero would slow it. If `on_graph`, every allowed pair is expected to become an edge.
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
