"""The one entry to every method."""

from slgm_cvx.core.arrays import integer
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.solution import Solution
from slgm_cvx.solvers.admm.method import solve_admm
from slgm_cvx.solvers.paper.method import solve_paper
from slgm_cvx.solvers.paper.settings import PaperSettings
from slgm_cvx.solvers.run import Callback, Run, warn_unless_optimal

_OPTIONS = {
    "admm": {"warm_start", "callback", "threads"},
    "cvxpy-primal": {"solver"},
    "cvxpy-dual": {"solver"},
    "paper": {"callback", "settings"},
}
METHODS = tuple(_OPTIONS)
DEFAULT_MAX_ITER = 10_000


def takes(method: str, option: str) -> bool:
    return option in _OPTIONS.get(method, ())


def solve(
    problem: Problem,
    method: str = "admm",
    tol: float = 1e-5,
    *,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    callback: Callback | None = None,
    threads: int | None = None,
    solver: str | None = None,
    settings: PaperSettings | None = None,
) -> Solution:
    """Solve `problem` until gap / m ≤ `tol`, or warn and return the best certified pair.

    Parameters
    ----------
    problem
        What to solve.
    method
        "admm", "cvxpy-primal", "cvxpy-dual", or "paper" for the paper's algorithm as printed.
    tol
        The duality gap per channel to certify.
    max_iter, time_limit
        Limits on iterations (10 000 for "admm" and "paper") and on seconds.
    warm_start
        ADMM: the solution of a problem with the same channels, order and period.
    callback
        ADMM and paper: called with each `Checkpoint`. A true result ends the run.
    threads
        ADMM: threads over frequencies. The default is as many as BLAS may use.
    solver
        CVXPY: "SCS" (the default), "CLARABEL", or any other installed solver that has the
        semidefinite and the exponential cone, such as "MOSEK".
    settings
        Paper: the algorithm's constants.

    Returns
    -------
    Solution
        The best feasible primal and dual points. Unless its status is "optimal", a
        `ConvergenceWarning` is given.

    Raises
    ------
    ValueError
        If the method does not take an option, or the problem is too large for it.

    Examples
    --------
    >>> from slgm_cvx import Problem
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> solution = solve(problem)
    >>> print(solution.status, solution.edges)
    optimal [(0, 1)]
    """
    solution = solve_quietly(
        problem,
        method,
        tol,
        max_iter=max_iter,
        time_limit=time_limit,
        warm_start=warm_start,
        callback=callback,
        threads=threads,
        solver=solver,
        settings=settings,
    )
    return warn_unless_optimal(solution)


def solve_quietly(
    problem: Problem,
    method: str = "admm",
    tol: float = 1e-5,
    *,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Solution | None = None,
    callback: Callback | None = None,
    threads: int | None = None,
    solver: str | None = None,
    settings: PaperSettings | None = None,
) -> Solution:
    """`solve` without its warning, for callers that heed the status themselves."""
    check_problem(problem)
    if method not in _OPTIONS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    given = {"warm_start": warm_start, "callback": callback, "threads": threads, "solver": solver}
    for name, value in (given | {"settings": settings}).items():
        if value is not None and not takes(method, name):
            raise ValueError(f"method {method!r} takes no {name}")
    _check_options(problem, warm_start, callback, threads, settings)
    if max_iter is None and method in ("admm", "paper"):
        max_iter = DEFAULT_MAX_ITER
    run = Run(problem, method, tol, max_iter, time_limit, callback)
    if problem.exact:
        if method != "admm" or warm_start or threads:
            raise ValueError(
                "solve takes no method, warm_start or threads for the exact problem: "
                "solve_exact_ar has its other methods"
            )
        from slgm_cvx.solvers.exact.method import solve_exact  # loads SciPy

        solution: Solution = solve_exact(run, None, None)
    elif method == "admm":
        solution = solve_admm(run, warm_start, threads)
    elif method == "paper":
        solution = solve_paper(run, settings or PaperSettings())
    else:  # the two CVXPY methods
        # Imported here, because CVXPY takes about a second to load.
        from slgm_cvx.solvers.conic.method import solve_conic

        solution = solve_conic(run, solver)
    return solution


def _check_options(
    problem: Problem,
    warm_start: Solution | None,
    callback: Callback | None,
    threads: int | None,
    settings: PaperSettings | None,
) -> None:
    if settings is not None and not isinstance(settings, PaperSettings):
        raise TypeError(f"settings must be PaperSettings, not {type(settings).__name__}")
    if threads is not None:
        integer(threads, "threads", minimum=1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    if warm_start is None:
        return
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    other = warm_start.problem
    if (other.lags.shape, other.period) != (problem.lags.shape, problem.period):
        raise ValueError(
            f"warm_start must have the channels, order and period of {problem}, but solves {other}"
        )
