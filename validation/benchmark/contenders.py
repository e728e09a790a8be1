"""The contenders. Each is timed on what a user would run, and judged afterwards, untimed."""

import contextlib
import io
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slgm_cvx import Problem, Solution, audit, solve, verify
from slgm_cvx.core.arrays import Array

TOL = 1e-5


@dataclass(frozen=True)
class Trial:
    """`error` is gap / m as audited, or for a primal-only answer its proven excess per channel.

    `curve` has (seconds, error) for each point at which the error is known.
    """

    seconds: float
    iterations: int
    error: float
    curve: list[tuple[float, float]] = field(default_factory=list)
    # Set when the solve is over and before it is judged, so that judging does not count.
    peak_bytes: float = np.nan


def by_solve(problem: Problem, time_limit: float, **options: Any) -> Callable[[], Trial]:
    """Returns the judging as a function, like every contender, so memory can be read before it."""
    started = time.perf_counter()
    solution = solve(problem, tol=TOL, time_limit=time_limit, **options)
    seconds = time.perf_counter() - started
    curve = [(point.time, point.gap / problem.n_channels) for point in solution.history]
    return lambda: Trial(seconds, solution.iterations, _audited(solution), curve)


def by_cvxpy(problem: Problem, time_limit: float, side: str, solver: str) -> Callable[[], Trial]:
    """One plain solve at the solver's own tolerance of 1e-5, whether or not that certifies it."""
    from slgm_cvx.models import DualModel, PrimalModel
    from slgm_cvx.solvers.conic.program import MEMORY_LIMIT, check_memory

    check_memory(problem, solver, MEMORY_LIMIT)
    options: dict[str, Any] = {"eps_abs": TOL, "eps_rel": TOL, "time_limit_secs": time_limit}
    if solver == "CLARABEL":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), TOL)
        options |= {"time_limit": time_limit, "accept_unknown": True}
    started = time.perf_counter()
    model = (PrimalModel if side == "primal" else DualModel)(problem)
    # Compiling for parameters pays only when solving again.
    model.program.solve(solver=solver, ignore_dpp=True, **options)
    seconds = time.perf_counter() - started

    def judge() -> Trial:
        error = _audited(model.certify(TOL))
        return Trial(seconds, model.program.solver_stats.num_iters, error, [(seconds, error)])

    return judge


def by_library(
    problem: Problem, time_limit: float, library: str, tolerance: float
) -> Callable[[], Trial]:
    started = time.perf_counter()
    sparse, low_rank, iterations = _LIBRARIES[library](problem, tolerance)
    seconds = time.perf_counter() - started

    def judge() -> Trial:
        error = verify(problem, sparse, low_rank, tol=TOL).suboptimality / problem.n_channels
        return Trial(seconds, iterations, error, [(seconds, error)])

    return judge


def loosest_tolerance(problem: Problem, library: str, time_limit: float) -> float:
    """The library's loosest tolerance that reaches TOL, found untimed: the best case for it."""
    reference, deadline = solve(problem, tol=TOL / 100), time.perf_counter() + 2 * time_limit
    for tolerance in 0.1 * 0.5 ** np.arange(30):
        sparse, low_rank, _ = _LIBRARIES[library](problem, tolerance)
        excess = verify(problem, sparse, low_rank, reference=reference).suboptimality
        if excess <= TOL * problem.n_channels or time.perf_counter() > deadline:
            break
    return float(tolerance)


# Both libraries penalise the two triangles of S, so their weight is a / 2.
def _gglasso(problem: Problem, tolerance: float) -> tuple[Array, Array, int]:
    from gglasso.solver.single_admm_solver import ADMM_SGL

    with contextlib.redirect_stdout(io.StringIO()):
        found, info = ADMM_SGL(
            problem.lags[0].copy(),
            problem.sparse_penalty / 2,
            np.eye(problem.n_channels),
            latent=True,
            mu1=problem.rank_penalty,
            tol=1e-14,
            rtol=tolerance,
            max_iter=5000,
            measure=True,
        )
    return found["Theta"], found["L"], len(info["runtime"])


def _regain(problem: Problem, tolerance: float) -> tuple[Array, Array, int]:
    from regain.covariance.latent_graphical_lasso_ import latent_graphical_lasso

    # regain penalises the diagonal too. That adds α·tr(S−L) + α·tr L, which these shifts remove.
    alpha, identity = float(problem.sparse_penalty) / 2, np.eye(problem.n_channels)
    sparse, low_rank, _, last = latent_graphical_lasso(
        problem.lags[0] - alpha * identity,
        alpha=alpha,
        tau=problem.rank_penalty - alpha,
        init="zeros",
        tol=1e-14,
        rtol=tolerance,
        max_iter=5000,
        compute_objective=False,
    )
    return sparse, low_rank, last + 1


_LIBRARIES = {"GGLasso": _gglasso, "regain": _regain}


def _audited(solution: Solution) -> float:
    report = audit(solution)
    feasible = report.primal_feasible and report.dual_feasible
    return abs(report.gap) / solution.problem.n_channels if feasible else np.inf
