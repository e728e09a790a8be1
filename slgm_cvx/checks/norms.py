"""Each pair's norm and dual norm, on full matrices and apart from the solvers' own."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem

# Each norm is an ℓp norm. This is 1/p, so that 1 − it belongs to the dual norm.
_RECIPROCAL_EXPONENTS = {"max": 0.0, "l2": 0.5, "l1": 1.0}


class PairNorm:
    """The norm of v = (S_0[p,q], 2 S_j[p,q], 2 S_j[q,p]), and the dual norm of u.

    Here u = (2 Z_0[p,q], Z_j[p,q], Z_j[q,p]), so that u·v is the pair's share of ⟨Z, S⟩.
    """

    def __init__(self, problem: Problem) -> None:
        self._reciprocal = _RECIPROCAL_EXPONENTS[problem.sparse_norm]
        self._counts = np.r_[1.0, np.full(2 * problem.order, 2.0)]

    def sizes(self, sparse: Array) -> Array:
        """‖v‖ for each pair, as a symmetric matrix."""
        now, lagged = np.maximum(np.abs(sparse[0]), np.abs(sparse[0].T)), 2 * sparse[1:]
        return _norm(np.concatenate([now[None], lagged, lagged.mT]), self._reciprocal)

    def dual_sizes(self, deviation: Array) -> Array:
        """The dual norm of u for each pair, as a symmetric matrix."""
        now, lagged = np.abs(deviation[0]) + np.abs(deviation[0].T), deviation[1:]
        return _norm(np.concatenate([now[None], lagged, lagged.mT]), 1 - self._reciprocal)

    @property
    def largest_size(self) -> float:
        """The most that ‖v‖ can be if none of the pair's entries is above 1."""
        return float(_norm(self._counts, self._reciprocal))

    @property
    def largest_length(self) -> float:
        """The most that the Euclidean length of those entries can be if ‖v‖ is 1, by Hölder."""
        return float(_norm(1 / self._counts, max(0.5 - self._reciprocal, 0)))


def _norm(entries: Array, reciprocal: float) -> Array:
    norms: Array = np.linalg.norm(entries, 1 / reciprocal if reciprocal else np.inf, axis=0)
    return norms
