"""The barrier weight and the step sizes, and how they change from one stage to the next."""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array

# What μ is multiplied by after a stage, and after one that has settled.
_BARRIER_DECAY, _SETTLED_DECAY = 0.1, 0.04
_LEAST_BARRIER = 1e-13
# The steps follow what calls for a change only to this power, or they would overshoot.
_DAMPING = 0.6
# The most that the bounds' imbalance changes the step for L in one stage. It is less than the
# movements can, so that they have the last word.
_MOST_IMBALANCE = 15


@dataclass(frozen=True)
class Schedule:
    """`barrier` is μ in the term −μ·mean logdet L, at whose optimum gap / m is μ.

    The curvature of that term across the boundary of the cone grows as μ falls, and so does the
    step size for L. The metric follows the Hessian for X, whose step size therefore stays 1.
    """

    barrier: float = 5e-3
    low_rank_step: float = 5.0
    sparse_step: float = 1.0

    @classmethod
    def resumed(cls, gap: float, tol: float, sparse: Array, deviation: Array) -> "Schedule":
        """For a start whose gap / m is `gap`, with these pair rows of S and Z."""
        linked = sparse.any(axis=1)
        step = np.linalg.norm(deviation[linked]) / np.linalg.norm(sparse) if linked.any() else 1
        first = cls(low_rank_step=2, sparse_step=float(np.clip(step, 1e-3, 2)))
        # Most of a warm start's gap comes from its repair, not from its distance to the optimum.
        return first._lowered(0.02 * gap, tol)

    def rebalanced(self, low_rank_ratio: float, sparse_ratio: float) -> "Schedule":
        """Each ratio is how far a multiplier moved in the last stage over how far its copy did."""
        low_rank = self.low_rank_step * np.clip(low_rank_ratio, 0.01, 100) ** _DAMPING
        sparse = self.sparse_step * np.clip(sparse_ratio, 0.01, 100) ** _DAMPING
        return Schedule(
            self.barrier, float(np.clip(low_rank, 1e-4, 1e12)), float(np.clip(sparse, 1e-10, 100))
        )

    def favouring(self, imbalance: float) -> "Schedule":
        """For an upper bound that loses `imbalance` times as much as the lower one.

        A large step makes L feasible, which helps the upper bound. A small one does that for V.
        """
        factor = float(np.clip(imbalance, 1 / _MOST_IMBALANCE, _MOST_IMBALANCE))
        return replace(self, low_rank_step=self.low_rank_step * factor)

    def is_final(self, tol: float) -> bool:
        return self.barrier <= _final_barrier(tol)

    def is_settled(self, residual: float, tol: float) -> bool:
        """Whether a residual this small, per √m, leaves nothing to gain before μ is lowered."""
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
