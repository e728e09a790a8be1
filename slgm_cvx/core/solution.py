"""What every method returns."""

from dataclasses import dataclass
from enum import StrEnum

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.graph import adjacency, edges
from slgm_cvx.core.problem import Problem


class Status(StrEnum):
    """Why a run ended. Members equal their strings."""

    OPTIMAL = "optimal"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    INACCURATE = "inaccurate"
    UNBOUNDED = "unbounded"


class ConvergenceWarning(UserWarning):
    """A run ended without certifying its tolerance."""


class DataWarning(UserWarning):
    """Something in a recording could mislead the fit."""


@dataclass(frozen=True)
class Checkpoint:
    """The best certified bounds after `iteration` iterations and `time` seconds."""

    iteration: int
    time: float
    objective: float
    dual_objective: float
    gap: float


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A feasible primal point, a feasible dual point, and the gap between their objectives.

    Attributes
    ----------
    sparse, low_rank
        The blocks of S and L, of shape (n+1, m, m), in the data's units.
    covariance_symbol, multiplier_symbol
        Σ and V, of shape (N//2+1, m, m). V is zero when `rank_penalty` is inf. If no dual point
        was found both are NaN, `dual_objective` is −inf and `gap` is inf.
    gap
        `objective` − `dual_objective`, which bounds the distance of each from the optimum.
    status
        `Status.OPTIMAL` exactly when gap / m ≤ `tol`.
    message
        The status in words, with what to do about it.
    time
        Seconds, with the certificate and any model building.
    printed_objective
        The value reached on the paper's printed dual, for the methods that solve it.
    """

    problem: Problem
    method: str
    tol: float
    sparse: Array
    low_rank: Array
    covariance_symbol: Array
    multiplier_symbol: Array
    objective: float
    dual_objective: float
    gap: float
    status: Status
    message: str
    iterations: int
    time: float
    history: tuple[Checkpoint, ...]
    printed_objective: float | None = None

    @property
    def adjacency(self) -> Array:
        """m × m booleans: True where two channels have a non-zero entry in some block of S."""
        return adjacency(self.sparse)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The linked pairs (p, q) with p < q, in order."""
        return edges(self.sparse)

    def __repr__(self) -> str:
        return (
            f"Solution(status='{self.status}', objective={self.objective:.8g}, gap={self.gap:.2g}, "
            f"edges={len(self.edges)}, iterations={self.iterations}, time={self.time:.3g})"
        )
