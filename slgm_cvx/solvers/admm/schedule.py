"""The barrier weight and the step sizes, and how they change from one stage to the next."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array

_FIRST_BARRIER = 1e-2
_BARRIER_DECAY = 0.2
_LEAST_BARRIER = 1e-13


@dataclass(frozen=True)
class Schedule:
    """`barrier` is μ in the term −μ·mean logdet L, at whose optimum gap / m is μ.

    The curvature of that term across the boundary of the cone grows as 1/μ, and so does the step
    size for L. The metric follows the Hessian for X, whose step size therefore stays 1.
    """

    barrier: float = _FIRST_BARRIER
    low_rank_step: float = 2.0
    sparse_step: float = 1.0

    @classmethod
    def resumed(cls, gap: float, tol: float, sparse: Array, deviation: Array) -> "Schedule":
        """For a start whose gap / m is `gap`, with these pair rows of S and Z."""
        # Most of a warm start's gap is the price of its repair, not its distance.
        barrier = min(max(2e-3 * gap, _final_barrier(tol)), _FIRST_BARRIER)
        linked = sparse.any(axis=1)
        step = np.linalg.norm(deviation[linked]) / np.linalg.norm(sparse) if linked.any() else 1
        return cls(barrier, 2e-3 / barrier, float(np.clip(step, 1e-3, 2)))

    def rebalanced(self, low_rank_ratio: float, sparse_ratio: float) -> "Schedule":
        """Each ratio is how far a multiplier moved in the last stage over how far its copy did."""
        low_rank = self.low_rank_step * np.clip(low_rank_ratio, 0.01, 100) ** 0.8
        sparse = self.sparse_step * np.clip(sparse_ratio, 0.01, 100) ** 0.4
        return Schedule(
            self.barrier, float(np.clip(low_rank, 1e-4, 1e12)), float(np.clip(sparse, 1e-10, 100))
        )

    def is_settled(self, residual: float, tol: float) -> bool:
        """Whether a residual this small, per √m, leaves nothing to gain before μ is lowered."""
        return self.barrier > _final_barrier(tol) and residual**2 < 0.03 * self.barrier

    def tightened(self, gap: float, tol: float) -> "Schedule":
        """With a lower barrier. If it is nearly all of the `gap` per channel, much lower."""
        decay = _BARRIER_DECAY**2 if gap < 1.3 * self.barrier else _BARRIER_DECAY
        barrier = min(self.barrier, max(decay * self.barrier, _final_barrier(tol)))
        return Schedule(barrier, self.low_rank_step * self.barrier / barrier, self.sparse_step)


def _final_barrier(tol: float) -> float:
    """Half of the tolerance goes to the barrier, and half to the error that remains."""
    return max(tol / 2, _LEAST_BARRIER)
