"""The base of the primal and dual CVXPY models: parameters, added terms, solving and the gap."""

import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from functools import cached_property
from typing import Any, overload

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.certificate import feasible_dual, feasible_primal, sparsified
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.core.workers import warnings_ignored
from slgm_cvx.solvers.conic.custom_certificate import ExtendedCertificate, certify_extension
from slgm_cvx.solvers.conic.custom_terms import Statement
from slgm_cvx.solvers.conic.program import (
    MEMORY_LIMIT,
    Program,
    check_memory,
    checked_solver,
    holds_own_values,
    leftover_notice,
    settings,
)
from slgm_cvx.solvers.conic.symbols import Expression, frequencies
from slgm_cvx.solvers.run import Run, warn_unless_optimal

_SCS_INTERRUPTED = -5


class Model(ABC):
    """One formulation of `problem` in CVXPY.

    Attributes
    ----------
    sparse_penalty, rank_penalty
        CVXPY parameters: set `.value` and solve again, without recompiling. An infinite penalty
        is a constraint instead, fixed when the model is built; its parameter is 0 and unused.
        A rank penalty of shape (n+1, m, m) is a list with one parameter for each lag.
    objective, constraints, program
        The CVXPY expression, the list of constraints, and the `cvxpy.Problem` made of them.

    The variables are scaled internally; the public expressions are in the data's units.
    """

    objective: Expression
    constraints: list[Any]
    _method: str
    _sense: Any

    def __init__(self, problem: Problem, *, memory_limit: float = MEMORY_LIMIT) -> None:
        if problem.exact:
            raise ValueError("for the exact problem in CVXPY, use solve_exact_ar(method='cvxpy')")
        check_memory(problem, "SCS", memory_limit)
        self.problem = problem
        self._memory_limit = memory_limit
        self._form = StandardForm(problem)
        self._grid = frequencies(problem.order, problem.period)
        self._has_low_rank = self._form.has_low_rank
        self.sparse_penalty = _parameter("sparse_penalty", problem.sparse_penalty)
        self.rank_penalty = _rank_parameter(problem.rank_penalty)
        units = self._form.units
        forbidden = np.broadcast_to(np.isinf(problem.sparse_penalty), units.shape)
        self._forbidden = np.nonzero(np.triu(forbidden, 1))
        self._allowed = np.nonzero(np.triu(~forbidden, 1))
        self._pair_penalties = cp.multiply(self.sparse_penalty, 1 / units)
        self._rank_weight = _weight_blocks(self.rank_penalty, units, problem.order)
        self._state()
        # Constraints that a user appends to `constraints` later count as an extension.
        self._own_constraints = tuple(self.constraints)

    @abstractmethod
    def _state(self) -> None:
        """Create the variables, `objective` and `constraints`."""

    @abstractmethod
    def _points(self) -> tuple[Array, Array, Array, Array, Array]:
        """The primal S and L, and the dual Σ, V and Z, after a solve, for the rescaled channels."""

    @abstractmethod
    def _cheapest_ray(self, solver: str, options: dict[str, Any]) -> tuple[Array, Array] | None:
        """The (S, L) that minimises the objective without its log det, at a fixed trace of S−L."""

    @cached_property
    def program(self) -> cp.Problem:
        """The problem without any extension, as a `cvxpy.Problem`."""
        return self.extended()

    def extended(self, constraints: Iterable[Any] = (), penalty: Expression = 0) -> cp.Problem:
        """Add constraints and a convex penalty. The model itself is unchanged.

        Parameters
        ----------
        constraints
            CVXPY constraints on the model's expressions.
        penalty
            A convex CVXPY expression, which is added to a primal objective or taken from a dual
            one.

        Returns
        -------
        cvxpy.Problem
            Solve it with CVXPY, read the values of the model's expressions, and pass it to
            `certify` as `program`.
        """
        sign = 1 if self._sense is cp.Minimize else -1
        objective = self._sense(self.objective + sign * penalty)
        return Program(objective, [*self.constraints, *constraints])

    def solve(
        self,
        solver: str = "SCS",
        tol: float = 1e-5,
        *,
        max_iter: int | None = None,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve `program` at the parameters' present values, and certify the result.

        Parameters
        ----------
        solver
            Any installed CVXPY solver that has the semidefinite and the exponential cone.
        tol, max_iter, time_limit
            As in `slgm_cvx.solve`.

        Returns
        -------
        Solution
            Unless its status is "optimal", a `ConvergenceWarning` is given.
        """
        run = Run(self._present_problem(), self._method, tol, max_iter, time_limit)
        return warn_unless_optimal(self._finish(run, self._solve_into(run, solver)))

    @overload
    def certify(self, tol: float = ..., *, program: None = ...) -> Solution: ...

    @overload
    def certify(self, tol: float = ..., *, program: cp.Problem) -> ExtendedCertificate: ...

    def certify(
        self, tol: float = 1e-5, *, program: cp.Problem | None = None
    ) -> Solution | ExtendedCertificate:
        """Make the values of the last CVXPY solve feasible, and compute their duality gap.

        Parameters
        ----------
        tol
            The duality gap per channel to certify.
        program
            An `extended` primal model that has been solved. Without it, the gap is that of the
            unextended problem, and so includes any rise in its objective that an extension causes.

        Returns
        -------
        Solution or ExtendedCertificate
            The second if `program` is given. Both have `objective`, `dual_objective`, `gap` and
            `edges`. The bounds hold whatever the values are. If those are left over from another
            program, or from other values of the parameters, the `message` says so.

        Raises
        ------
        ValueError
            If nothing was solved, or if the extension is of a kind that cannot be certified: it has
            variables of its own, a constraint other than ==, <= and >=, or a term with no gradient
            in CVXPY, or it extends a dual model.
        """
        if program is not None:
            joint = certify_extension([self._statement()], program, tol)
            blocks: dict[str, Any] = {"sparse": joint.sparse[0], "low_rank": joint.low_rank[0]}
            return ExtendedCertificate(**vars(joint) | blocks)
        run = Run(self._present_problem(), self._method, tol)
        if not self._measure(run):
            raise ValueError("the model has no values: solve its program, or an extension, first")
        advice = "The values are those of an extended program: give it as program."
        if holds_own_values(self.program):
            advice = leftover_notice(self.program) or "Solve more accurately."
        return self._finish(run, advice)

    def _statement(self) -> Statement:
        raise ValueError("this extension cannot be certified: only those of PrimalModel can")

    def _has_values(self) -> bool:
        values = [variable.value for variable in self.program.variables()]
        return all(value is not None and np.isfinite(value).all() for value in values)

    def _settings(self, solver: str, run: Run) -> Iterable[dict[str, Any]]:
        return settings(solver, run)

    def _finish(self, run: Run, advice: str | None) -> Solution:
        return run.finish(advice)

    def _present_problem(self) -> Problem:
        sparse, rank = self.problem.sparse_penalty, self.problem.rank_penalty
        if isinstance(self.rank_penalty, list):
            rank = np.array([block.value for block in self.rank_penalty])
        elif self._has_low_rank:
            rank = self.rank_penalty.value
        return replace(
            self.problem,
            sparse_penalty=np.where(np.isinf(sparse), sparse, self.sparse_penalty.value),
            rank_penalty=rank,
        )

    def _solve_into(self, run: Run, solver: str) -> str | None:
        """Solve ever more accurately until `run` says to stop. Returns advice if it never does."""
        solver = checked_solver(solver)
        check_memory(self.problem, solver, self._memory_limit)
        if run.status is Status.UNBOUNDED:
            return None
        measured = False
        for options in self._settings(solver, run):
            if not run_solver(self.program, solver, options):
                continue
            run.iterations += self.program.solver_stats.num_iters or 0
            if not self._measure(run):
                break
            measured = True
            if run.status:
                break
        # A solver's status "unbounded" is no proof, so look for a ray of negative cost.
        if not (run.dual or run.status) and (ray := self._cheapest_ray(solver, options)):
            run.keep(feasible_primal(run.form, *ray))
            run.record()
        if run.status:
            return None
        other = "CLARABEL" if solver == "SCS" else "SCS"
        remedy = f"try solver='{other}' or the ADMM"
        if not measured:
            return f"{solver} failed, and gave no values: {remedy}."
        return f"{solver} could do no better: loosen tol, or {remedy}."

    def _measure(self, run: Run) -> bool:
        """Make the solver's values feasible, and give them to `run`. False if there are none."""
        if not self._has_values():
            return False
        sparse, low_rank, covariance, multiplier, deviation = self._points()
        sparse = sparsified(run.form, sparse, covariance, deviation)
        run.keep(feasible_primal(run.form, sparse, low_rank))
        run.keep(feasible_dual(run.form, covariance, multiplier, deviation))
        run.record()
        return True


def run_solver(program: cp.Problem, solver: str, options: dict[str, Any]) -> bool:
    """Run the solver, and return False if it fails. Its own report of its accuracy is ignored.

    This repeats the three steps of `program.solve`, which would treat Ctrl-C in SCS as a failure.
    """
    options = dict(options)
    warm_start = options.pop("warm_start")
    # SCS reports its failures on standard output, which is the caller's and may hold JSON.
    in_main = threading.current_thread() is threading.main_thread()
    with np.errstate(all="ignore"), redirect_stdout(sys.stderr) if in_main else nullcontext():
        try:
            with warnings_ignored(".*too many (subexpressions|parameters)"):
                data, chain, inverse = program.get_problem_data(solver, solver_opts=options)
            raw = chain.solve_via_data(program, data, warm_start, False, options)
            if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            with warnings_ignored(r"\s*Solution may be inaccurate"):
                program.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return False
    return True


def _parameter(name: str, penalty: float | Array, *, nonneg: bool = True) -> cp.Parameter:
    value = np.where(np.isinf(penalty), 0.0, penalty)
    return cp.Parameter(value.shape, name=name, nonneg=nonneg, value=value)


def _rank_parameter(penalty: float | Array) -> Expression:
    """One parameter per lag if there are three axes, which CVXPY compiles slowly and warns of."""
    weight = np.asarray(penalty)
    if weight.ndim == 3:
        return [_parameter(f"rank_penalty[{j}]", one, nonneg=False) for j, one in enumerate(weight)]
    return _parameter("rank_penalty", weight, nonneg=weight.ndim < 2)


def _weight_blocks(rank_penalty: Expression, units: Array, order: int) -> list[Expression]:
    """The rank penalty's weight matrices W_0..W_n, for the rescaled channels."""
    blocks = rank_penalty
    if not isinstance(rank_penalty, list):
        if rank_penalty.ndim < 2:
            rank_penalty = cp.diag(cp.multiply(rank_penalty, np.ones(len(units))))
        blocks = [rank_penalty] + [np.zeros(units.shape)] * order
    return [cp.multiply(block, 1 / units) for block in blocks]
