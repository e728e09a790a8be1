"""The generic solvers: their names, their settings and the sizes that they can hold."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slgm_cvx.core.limits import in_gigabytes
from slgm_cvx.core.problem import Problem
from slgm_cvx.solvers.run import Run

SOLVERS = ("SCS", "CLARABEL")
MEMORY_LIMIT = 4e9


def checked_solver(solver: str) -> str:
    if not isinstance(solver, str) or solver.upper() not in SOLVERS:
        raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}")
    return solver.upper()


def settings(solver: str, run: Run) -> Iterator[dict[str, Any]]:
    """Ever tighter options, within what is left of the run's limits.

    A solver's tolerance bounds its own residuals, not the certified gap, so the first may not do.
    """
    attempts: list[dict[str, Any]]
    if solver == "SCS":
        iterations, seconds = "max_iters", "time_limit_secs"
        accuracies = np.unique(np.maximum(run.tol * 0.1 ** np.arange(6), 1e-12))[::-1].tolist()
        attempts = [{"eps_abs": eps, "eps_rel": eps, "warm_start": True} for eps in accuracies]
    else:
        iterations, seconds = "max_iter", "time_limit"
        # The cones of L are degenerate, and Clarabel stalls less with more than its default 1e-8.
        attempts = [
            dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), min(run.tol, 1e-6) * share)
            | {"static_regularization_constant": ridge, "accept_unknown": True, "warm_start": False}
            for share, ridge in ((0.1, 1e-7), (1e-3, 1e-7), (1e-3, 1e-8))
        ]
    for options in attempts:
        if run.max_iter is not None:
            options[iterations] = max(run.max_iter - run.iterations, 1)
        if np.isfinite(run.time_limit):
            options[seconds] = max(run.time_limit - run.elapsed, 1e-3)
        yield options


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
    """Peak bytes, fitted to measurements of both models at 2 to 200 channels."""
    m, n = problem.n_channels, problem.order
    count = problem.period // 2 + 1 if n else 1
    needed = count * m**2 * (5000 + 1700 * (2 * n + 1) + 100 * count)
    # CVXPY keeps an expression for each lag at each frequency, however small the matrices are.
    needed += count * (150_000 + 60_000 * (2 * n + 1))
    if solver == "CLARABEL":
        # It factors one dense block for each cone. Complex entries and log_det each double a side.
        side = 2 * m if n else m
        needed += 35 * count * sum((size * (size + 1) // 2) ** 2 for size in (side, 2 * side))
    return needed
