"""The bookkeeping that all solvers share: best points, limits, status and the Solution."""

import time
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from slgm_cvx.core.arrays import Array, frozen, integer, positive
from slgm_cvx.core.certificate import (
    DualPoint,
    PrimalPoint,
    feasible_primal,
    gap_between,
    rounding_error,
    stable_gap,
)
from slgm_cvx.core.completion import collinear_point, independent_precision, simple_dual
from slgm_cvx.core.limits import check_size
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Checkpoint, ConvergenceWarning, Solution, Status

Callback: TypeAlias = Callable[[Checkpoint], bool | None]

#: A duality gap per channel below this cannot be told from rounding error.
LEAST_GAP = 1e-14
# Below this gap per channel, a run ends if `_PATIENCE` iterations do not halve the gap.
_NEAR_ROUNDING = 1e-12
_PATIENCE = 200
LEAST_TARGET = 1e-13
#: Coordinate ascent depends on the order of the channels, and L-BFGS amplifies rounding errors.
#: Both effects are as large as the distance from the optimum, so those solvers cap `tol` at this.
LOOSEST_TOL = 1e-5
_UNBOUNDED = (
    "The problem is unbounded: no covariance within the penalties' reach of these lags is "
    "positive definite at this period. Raise the period or the penalties, lower the order, or "
    "leave out channels that are copies or sums of others."
)
_EXACT_UNBOUNDED = (
    "The problem is unbounded: no process has lags within the penalties' reach of these. Raise the "
    "penalties, lower the order, or leave out channels that are copies or sums of others."
)
_SINGULAR = (
    "The problem is too ill-conditioned to decide in double precision: every covariance within the "
    "penalties' reach is singular or nearly so. Standardise the channels, raise the penalties, or "
    "leave out channels that are copies or sums of others."
)
PRINTED_DUAL_ADVICE = (
    "This method solves the paper's printed dual, a restriction whose optimum can lie below the "
    "true one, so more iterations need not close the gap. Use method='admm'."
)
_REMEDIES = {
    Status.ITERATION_LIMIT: "Raise max_iter, or loosen tol.",
    Status.TIME_LIMIT: "Raise time_limit, or loosen tol.",
    Status.STOPPED: "The callback ended the run; solve again with warm_start to go on.",
    Status.INACCURATE: "Loosen tol, or use another method.",
}


class Run:
    """One call of a solver, which submits feasible points. The run computes their gap and status.

    The solver aims at the duality gap per channel `target`. That is `tol`, unless it is lowered to
    decide which pairs are edges. A run that misses a lower target is optimal if it reaches `tol`.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        tol: float,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
    ) -> None:
        self._started = time.perf_counter()
        check_size(problem.n_channels, problem.order, problem.period)
        self.form = StandardForm(problem)
        self.method = method
        self.tol = self.target = positive(tol, "tol")
        self.max_iter = None if max_iter is None else integer(max_iter, "max_iter", minimum=1)
        self.time_limit = np.inf
        if time_limit is not None:
            self.time_limit = positive(time_limit, "time_limit", allow_infinite=True)
        self.iterations, self.methods = 0, list[str]()
        self.primal: PrimalPoint | None = None
        self.dual: DualPoint | None = None
        self.gap, self._rounding = np.inf, 0.0
        self._last_halved = 0, np.inf
        self._callback = callback
        self._stopped = False
        self._is_singular = False
        self.history: list[Checkpoint] = []
        self.residuals: tuple[float, float] | tuple[None, None] = None, None
        if (ray := collinear_point(self.form)) and (ray.proves_unbounded or ray.proves_singular):
            self.keep(ray)
            self.record()

    def aim_at(self, target: float) -> float:
        """Set the target, but not above `tol` or below what rounding allows, and return it."""
        self.target = min(self.tol, max(target, LEAST_TARGET))
        self._last_halved = self.iterations, self.gap
        return self.target

    def nested(self, problem: Problem, tol: float) -> "Run":
        """A run on another problem, within what is left of this one's limits."""
        iterations = None if self.max_iter is None else max(self.max_iter - self.iterations, 1)
        return Run(problem, self.method, tol, iterations, max(self.time_limit - self.elapsed, 1e-9))

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def has_callback(self) -> bool:
        return self._callback is not None

    @property
    def grace(self) -> float:
        """The seconds allowed for each search for a first dual point after the run has ended."""
        return 0.5 if self.time_limit < np.inf or self._stopped else np.inf

    @property
    def is_noisy(self) -> bool:
        """Whether the rounding error of the objectives matters at this tolerance."""
        return self._rounding > 1e-3 * max(self.target, 1e-9) * self.form.channels

    @property
    def is_undecidable(self) -> bool:
        """Whether the gap that is left may be rounding error alone."""
        return self.is_noisy and self.gap <= 32 * self._rounding

    @property
    def _is_at_rounding(self) -> bool:
        """Whether the gap is as small as rounding lets it become."""
        hopeless = self.tol < LEAST_GAP or self.iterations > self._last_halved[0] + _PATIENCE
        near = self.is_undecidable or self.gap <= _NEAR_ROUNDING * self.form.channels
        return hopeless and near

    @property
    def _bounds_cross(self) -> bool:
        return bool(self.primal and self.dual and self.gap == np.inf and self._excess > 0)

    @property
    def _excess(self) -> float:
        return self.dual.objective - self.primal.objective if self.primal and self.dual else 0

    def _gap_of(self, primal: PrimalPoint | None, dual: DualPoint | None) -> float:
        if primal is None or dual is None:
            return np.inf
        rounding = 1e3 * (self._rounding + LEAST_GAP * self.form.channels)
        gap = gap_between(primal.objective, dual.objective, rounding)
        if self.is_noisy and gap < np.inf:
            exact = self.form.problem.exact
            gap = gap + self._rounding if exact else stable_gap(self.form, primal, dual)
        return max(gap, LEAST_GAP * self.form.channels)

    @property
    def status(self) -> Status | None:
        """Why the method must stop now, or None if it may go on."""
        reached, ending = self.gap / self.form.channels, self._ending
        stalled = self.iterations > self._last_halved[0] + 5 * _PATIENCE
        if reached <= (self.tol if ending or stalled else self.target):
            return Status.OPTIMAL
        return ending

    @property
    def _ending(self) -> Status | None:
        if self.primal and self.primal.proves_unbounded:
            return Status.UNBOUNDED
        if self._is_at_rounding or self._bounds_cross or self._is_singular:
            return Status.INACCURATE
        if self._stopped:
            return Status.STOPPED
        if self.elapsed >= self.time_limit:
            return Status.TIME_LIMIT
        if self.max_iter is not None and self.iterations >= self.max_iter:
            return Status.ITERATION_LIMIT
        return None

    def keep(self, point: PrimalPoint | DualPoint | None, *, even_if_worse: bool = False) -> None:
        """Keep a feasible point if it is the best of its kind so far."""
        primal, dual = self.primal, self.dual
        if point is None:
            return
        if isinstance(point, PrimalPoint):
            primal, better = point, not primal or point.rank() < primal.rank()
            self._is_singular |= point.proves_singular
        else:
            dual, better = point, not dual or point.objective > dual.objective
        if self.is_noisy and self.gap < np.inf and not (primal and primal.proves_unbounded):
            better = self._gap_of(primal, dual) < self.gap
        if better or even_if_worse:
            self._rounding = rounding_error(self.form, primal) if primal else 0
            self.primal, self.dual, self.gap = primal, dual, self._gap_of(primal, dual)
        if self.gap < self._last_halved[1] / 2:
            self._last_halved = self.iterations, self.gap

    def record(self) -> None:
        """Add the present bounds to the history, and show them to the callback."""
        checkpoint = Checkpoint(
            self.iterations,
            self.elapsed,
            self.primal.objective + self.form.offset if self.primal else np.inf,
            self.dual.objective + self.form.offset if self.dual else -np.inf,
            self.gap,
            *self.residuals,
        )
        self.history.append(checkpoint)
        if self._callback and self._callback(checkpoint):
            self._stopped = True

    def finish(
        self, remedy: str | None = None, fallback: Callable[["Run"], None] | None = None
    ) -> Solution:
        """The Solution, in the data's units. `remedy` is the method's own advice.

        If the primal or the dual point is missing, `fallback` is called to supply simple ones.
        """
        is_within_tol = self.gap / self.form.channels <= self.tol
        status = Status.OPTIMAL if is_within_tol else self.status or Status.INACCURATE
        if status is not Status.UNBOUNDED and not (self.primal and self.dual):
            (fallback or _keep_simple_points)(self)
            self.record()
            if self.gap / self.form.channels <= self.tol:
                status = Status.OPTIMAL
            elif self.status is Status.UNBOUNDED:
                status = Status.UNBOUNDED
        form = self.form
        if self.primal is None:
            raise FloatingPointError("no finite primal point was found: rescale the lags")
        last, factor = self.history[-1], self.primal.factor
        return Solution(
            problem=form.problem,
            method=self.method,
            tol=self.tol,
            sparse=frozen(self.primal.sparse / form.units),
            low_rank=frozen(self.primal.low_rank / form.units),
            covariance_symbol=self._symbol(self.dual.covariance if self.dual else np.nan),
            multiplier_symbol=self._symbol(self.dual.multiplier if self.dual else np.nan),
            objective=-np.inf if status is Status.UNBOUNDED else last.objective,
            dual_objective=last.dual_objective,
            gap=last.gap,
            status=status,
            message=self.message(status, remedy),
            iterations=self.iterations,
            time=self.elapsed,
            history=tuple(self.history),
            methods=tuple(dict.fromkeys(self.methods or [self.method])),
            factor=None if factor is None else factor / np.sqrt(np.diag(form.units))[:, None],
        )

    def _symbol(self, standard: Array | float) -> Array:
        shape = (self.form.problem.period // 2 + 1, *self.form.units.shape)
        return frozen(np.broadcast_to(standard * self.form.units, shape))

    def message(self, status: Status, remedy: str | None) -> str:
        """The status in words."""
        if status is Status.UNBOUNDED:
            return _EXACT_UNBOUNDED if self.form.problem.exact else _UNBOUNDED
        reached = f"gap / m = {self.gap / self.form.channels:.2g}"
        if status is Status.OPTIMAL:
            return f"Certified optimal: {reached} is within tol = {self.tol:g}."
        advice = [] if remedy and status is Status.INACCURATE else [_REMEDIES[status]]
        advice += [remedy] if remedy else []
        if self._bounds_cross:
            advice = [
                f"The lower bound is {self._excess:.2g} above the upper one, so one is false."
            ]
        elif self._is_singular:
            advice = [_SINGULAR]
        elif self.is_undecidable:
            advice = [
                "The problem is so nearly singular that double precision leaves it undecided."
            ]
        elif self._is_at_rounding or self.tol < LEAST_GAP:
            advice = [
                f"This tol is below what rounding allows: use tol={_NEAR_ROUNDING:g} or more."
            ]
        if self.dual is None and not self._is_singular:
            advice.append("No dual point was found, so the problem may be unbounded.")
        return (
            f"Not certified ({status}): {reached} is above tol = {self.tol:g} "
            f"after {self.iterations} iterations. {' '.join(advice)}"
        )


def _keep_simple_points(run: Run) -> None:
    start, deadline = independent_precision(run.form), run.elapsed + run.grace
    run.keep(feasible_primal(run.form, start, 0 * start))
    run.keep(run.dual or simple_dual(run.form, lambda: run.elapsed < deadline))


def warn_unless_optimal(solution: Solution) -> Solution:
    """Warn unless optimal. Public functions call it directly, so the warning names their caller."""
    if solution.status is not Status.OPTIMAL:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution
