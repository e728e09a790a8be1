"""CVXPY programs, and the generic solvers: their names, settings and limits on size."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.core.limits import in_gigabytes
from slgm_cvx.core.problem import Problem
from slgm_cvx.solvers.conic.atoms import dense
from slgm_cvx.solvers.run import Run

MEMORY_LIMIT = 4e9
# What CVXPY passes on to each solver as its limits on iterations and seconds.
_LIMITS = {"SCS": ("max_iters", "time_limit_secs"), "CLARABEL": ("max_iter", "time_limit")}


def checked_solver(solver: str) -> str:
    """The name as CVXPY has it, if that solver is installed and has the cones of a log det."""
    installed = _installed()
    if not isinstance(solver, str) or solver.upper() not in (*installed, *cp.settings.SOLVERS):
        raise ValueError(f"solver must be one of CVXPY's, such as {_usable()}, not {solver!r}")
    if (name := solver.upper()) not in installed:
        raise ValueError(f"the solver {name} is not installed; install it, or use {_usable()}")
    if missing := _missing_cones(name):
        raise ValueError(
            f"the solver {name} lacks the {' and the '.join(missing)}; use {_usable()}"
        )
    return name


@cache
def _installed() -> list[str]:
    """Kept, because CVXPY tries to import every solver each time that it is asked."""
    return list(cp.installed_solvers())


def _usable() -> str:
    return " or ".join(name for name in _installed() if not _missing_cones(name))


@cache
def _missing_cones(solver: str) -> list[str]:
    matrix, missing = cp.Variable((2, 2), symmetric=True), []
    cones = {"semidefinite cone": matrix >> 0, "exponential cone": cp.exp(matrix[0, 0]) <= 1}
    for name, constraint in cones.items():
        try:
            cp.Problem(cp.Minimize(0), [constraint]).get_problem_data(solver)
        except cp.SolverError:
            missing.append(name)
    return missing


def settings(solver: str, run: Run) -> Iterator[dict[str, Any]]:
    """Solver options with ever tighter tolerances, within what is left of the run's limits.

    A solver's tolerance bounds its own residuals, not the certified gap, so the first may not do.
    """
    for options in _accuracies(solver, run.tol):
        if solver in _LIMITS:
            iterations, seconds = _LIMITS[solver]
            if run.max_iter is not None:
                options[iterations] = max(run.max_iter - run.iterations, 1)
            if np.isfinite(run.time_limit):
                options[seconds] = max(run.time_limit - run.elapsed, 1e-3)
        yield options | {"warm_start": solver == "SCS"}


def _accuracies(solver: str, tol: float) -> list[dict[str, Any]]:
    if solver == "SCS":
        accuracies = np.unique(np.maximum(tol * 0.1 ** np.arange(6), 1e-12))[::-1].tolist()
        return [{"eps_abs": eps, "eps_rel": eps} for eps in accuracies]
    if solver == "CLARABEL":
        # The cones of L are degenerate. Clarabel stalls less if regularised above its default 1e-8.
        return [
            dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), min(tol, 1e-6) * share)
            | {"static_regularization_constant": ridge, "accept_unknown": True}
            for share, ridge in ((0.1, 1e-7), (1e-3, 1e-7), (1e-3, 1e-8))
        ]
    # Other solvers name their options in their own ways, so they run once, as CVXPY sets them up.
    return [{}]


def check_memory(problem: Problem, solver: str, limit: float) -> None:
    """Refuse a problem whose model would need more than `limit` bytes."""
    needed = estimated_memory(problem, solver)
    if needed > limit:
        raise ValueError(
            f"{problem.n_channels} channels at order {problem.order} and period {problem.period} "
            f"are too large for CVXPY with {solver}: about {in_gigabytes(needed)} of memory, and "
            f"the limit is {limit / 1e9:.3g} GB. Use the ADMM (method 'admm', the default)"
        )


def estimated_memory(problem: Problem, solver: str) -> float:
    """Peak bytes, fitted to measurements of the primal and dual models at 2 to 200 channels."""
    m, n = problem.n_channels, problem.order
    count = problem.period // 2 + 1 if n else 1
    needed = count * m**2 * (5000 + 1700 * (2 * n + 1) + 100 * count)
    # CVXPY keeps an expression for each lag at each frequency, however small the matrices are.
    needed += count * (150_000 + 60_000 * (2 * n + 1))
    if solver != "SCS":
        # An interior-point solver factors one dense block for each cone. The real form of a complex
        # matrix has twice its dimension, and log_det doubles that again.
        side = 2 * m if n else m
        needed += 35 * count * sum((size * (size + 1) // 2) ** 2 for size in (side, 2 * side))
    return needed


class Program(cp.Problem):  # type: ignore[misc]
    """A `cvxpy.Problem` that remembers its parameters' values at its last solve."""

    solved_at: list[Any] | None = None

    def unpack(self, solution: Any) -> None:
        super().unpack(solution)
        self.solved_at = [dense(parameter.value) for parameter in self.parameters()]


def holds_own_values(program: cp.Problem) -> bool:
    """Whether the variables, which other programs may share, hold this program's solution."""
    own = program.solution.primal_vars if program.solution else {}
    return all(np.array_equal(own.get(one.id, np.nan), one.value) for one in program.variables())


def parameters_changed(program: cp.Problem) -> bool:
    """Whether a parameter has changed since the solve. Without `solved_at`, compare objectives."""
    if isinstance(program, Program) and program.solved_at is not None:
        present = [dense(parameter.value) for parameter in program.parameters()]
        return not all(map(np.array_equal, program.solved_at, present))
    return not np.array_equal(program.value, program.objective.value, equal_nan=True)


def leftover_notice(program: cp.Problem) -> str:
    """Why the present values are not this program's solution, or nothing if they are."""
    if not holds_own_values(program):
        return "The values are left over from another program on these variables: solve this one."
    if parameters_changed(program):
        return "The values are left over from other values of the parameters: solve again."
    return ""
