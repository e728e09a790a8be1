"""The one entry to every method."""

from typing import Any, cast

from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import integer
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.solution import Estimate, ExactSolution, Guess, Solution
from slgm_cvx.solvers.default import estimate_default, first_bound, solve_default, solve_for_edges
from slgm_cvx.solvers.paper.method import solve_paper
from slgm_cvx.solvers.paper.settings import PaperSettings
from slgm_cvx.solvers.shared.run import Callback, Run, warn_unless_optimal

_OPTIONS = {
    "admm": {"warm_start", "callback", "threads", "decide"},
    "cvxpy-primal": {"solver"},
    "cvxpy-dual": {"solver"},
    "paper": {"callback", "settings"},
}
_EXACT_OPTIONS: dict[str, set[str]] = {"admm": set(), "cvxpy": {"solver"}, "paper": {"settings"}}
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
    decide: bool = False,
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
        The duality gap per channel to certify. If the penalties are small against the variances,
        the ADMM goes on to a gap that is smaller in proportion, or its edges would be arbitrary.
    max_iter, time_limit
        Limits on iterations (10 000 for "admm" and "paper") and on seconds.
    warm_start
        ADMM: the solution of a problem with the same channels, order and period.
    callback
        ADMM and paper: called with each `Checkpoint`. A true result ends the run.
    threads
        ADMM: threads over frequencies. The default is as many as BLAS may use.
    decide
        ADMM: whether to go on until `undecided` is empty, or until rounding or a limit ends it.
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
    options: dict[str, Any] = {"warm_start": warm_start, "callback": callback, "threads": threads}
    options |= {"decide": decide, "solver": solver, "settings": settings}
    return warn_unless_optimal(solve_quietly(problem, method, tol, max_iter, time_limit, **options))


def solve_exact_ar(
    lags: ArrayLike,
    sparse_penalty: ArrayLike,
    rank_penalty: ArrayLike,
    tol: float = 1e-5,
    *,
    method: str = "admm",
    max_iter: int | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    settings: PaperSettings | None = None,
    sparse_norm: str = "max",
) -> ExactSolution:
    """Solve the exact AR problem, which is the limit of `Problem` as its period grows.

    Parameters
    ----------
    lags, sparse_penalty, rank_penalty, sparse_norm
        As in `Problem`.
    tol
        The duality gap per channel to certify.
    method
        "admm", "cvxpy" for small sizes, or "paper" for the ADMM with the paper's growing ρ.
    max_iter, time_limit
        As in `solve`.
    solver
        CVXPY: the name of a solver, as in `solve`.
    settings
        Paper: the algorithm's constants.

    Returns
    -------
    ExactSolution
        Unless its status is "optimal", a `ConvergenceWarning` is given.
    """
    problem = Problem(
        lags,
        sparse_penalty=sparse_penalty,
        rank_penalty=rank_penalty,
        exact=True,
        sparse_norm=sparse_norm,
    )
    limits = tol, max_iter, time_limit
    solution = _solved(problem, method, _EXACT_OPTIONS, *limits, solver=solver, settings=settings)
    return cast(ExactSolution, warn_unless_optimal(solution))


def solve_quietly(
    problem: Problem,
    method: str = "admm",
    tol: float = 1e-5,
    max_iter: int | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Solution:
    """`solve` without its warning, for callers that heed the status themselves.

    Unless `decide` is among the options, the ADMM stops at `tol` whatever the penalties are.
    """
    check_problem(problem)
    if problem.exact and (
        method != "admm" or any(map(options.get, ("warm_start", "threads", "decide")))
    ):
        raise ValueError(
            "solve takes no method, warm_start or threads, and no decide, for the exact problem: "
            "solve_exact_ar has its other methods"
        )
    return _solved(problem, method, _OPTIONS, tol, max_iter, time_limit, **options)


def estimate_quietly(
    problem: Problem,
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    start: Solution | Guess | None,
) -> Solution | Estimate:
    """The default solve, for callers that need no certificate if doing without one is quicker."""
    run = Run(problem, "admm", tol, max_iter or DEFAULT_MAX_ITER, time_limit)
    return estimate_default(run, start)


def _solved(
    problem: Problem,
    method: str,
    methods: dict[str, set[str]],
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    **options: Any,
) -> Solution:
    if method not in methods:
        raise ValueError(f"method must be one of {', '.join(methods)}, not {method!r}")
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := [n for n in given if n not in methods[method] and given[n] is not False]:
        raise ValueError(f"method {method!r} takes no {unknown[0]}")
    _check_options(problem, given)
    if max_iter is None and "solver" not in methods[method]:
        max_iter = DEFAULT_MAX_ITER
    run = Run(problem, method, tol, max_iter, time_limit, given.get("callback"))
    if problem.exact:
        from slgm_cvx.solvers.exact.method import solve_exact  # loads SciPy

        return solve_exact(run, given.get("solver"), given.get("settings"))
    if method == "admm" and "decide" in given:
        return solve_for_edges(run, given.get("warm_start"), given.get("threads"), given["decide"])
    if method == "admm":
        return solve_default(run, given.get("warm_start"), given.get("threads"))
    if method == "paper":
        return solve_paper(run, given.get("settings", PaperSettings()), first_bound)
    from slgm_cvx.solvers.conic.method import solve_conic  # CVXPY takes about a second to load

    return solve_conic(run, given.get("solver"))


def _check_options(problem: Problem, given: dict[str, Any]) -> None:
    for name, kind in (("settings", PaperSettings), ("warm_start", Solution)):
        if name in given and not isinstance(given[name], kind | Estimate):
            raise TypeError(f"{name} must be a {kind.__name__}, not {type(given[name]).__name__}")
    integer(given.get("threads", 1), "threads", minimum=1)
    if "callback" in given and not callable(given["callback"]):
        raise TypeError(f"callback must be callable, not {type(given['callback']).__name__}")
    other = given["warm_start"].problem if "warm_start" in given else problem
    if (other.lags.shape, other.period) != (problem.lags.shape, problem.period):
        raise ValueError(
            f"warm_start must have the channels, order and period of {problem}, but solves {other}"
        )
