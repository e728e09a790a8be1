"""`solve` and its variants, which check the options and call the chosen solver."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, cast

from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import integer
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.solution import Estimate, ExactSolution, Guess, Solution
from slgm_cvx.solvers.default import estimate_default, first_bound, solve_default, solve_for_edges
from slgm_cvx.solvers.paper import PaperSettings, solve_paper
from slgm_cvx.solvers.run import Callback, Run, warn_unless_optimal

DEFAULT_MAX_ITER = 10_000


class Method(Protocol):
    """A solver. Its dataclass fields are the options that it takes beyond `tol` and the limits."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def solve(self, run: Run) -> Solution:
        """Give `run` feasible primal and dual points until it says to stop. Return its Solution."""


@dataclass(frozen=True)
class Admm:
    """The default solver. Unless `decide` is None, small penalties tighten its tolerance."""

    warm_start: Solution | None = None
    callback: Callback | None = None
    threads: int | None = None
    decide: bool | None = None

    def solve(self, run: Run) -> Solution:
        if self.decide is None:
            return solve_default(run, self.warm_start, self.threads)
        return solve_for_edges(run, self.warm_start, self.threads, self.decide)


@dataclass(frozen=True)
class Conic:
    solver: str | None = None

    def solve(self, run: Run) -> Solution:
        # CVXPY takes about a second to load.
        from slgm_cvx.solvers.conic.dual import DualModel
        from slgm_cvx.solvers.conic.primal import PrimalModel
        from slgm_cvx.solvers.conic.program import MEMORY_LIMIT, check_memory, checked_solver

        problem, solver = run.form.problem, checked_solver(self.solver or "SCS")
        check_memory(problem, solver, MEMORY_LIMIT)
        model = (PrimalModel if run.method == "cvxpy-primal" else DualModel)(problem)
        return run.finish(model._solve_into(run, solver))


@dataclass(frozen=True)
class Paper:
    callback: Callback | None = None
    settings: PaperSettings = field(default_factory=PaperSettings)

    def solve(self, run: Run) -> Solution:
        return solve_paper(run, self.settings, first_bound)


@dataclass(frozen=True)
class Exact:
    """The ADMM for the exact autoregressive problem, which has no circulant approximation."""

    callback: Callback | None = None

    def solve(self, run: Run) -> Solution:
        return _solve_exact(run, None, None)


@dataclass(frozen=True)
class ExactConic:
    solver: str | None = None

    def solve(self, run: Run) -> Solution:
        return _solve_exact(run, self.solver, None)


@dataclass(frozen=True)
class ExactPaper:
    settings: PaperSettings | None = None

    def solve(self, run: Run) -> Solution:
        return _solve_exact(run, None, self.settings)


def _solve_exact(run: Run, solver: str | None, settings: PaperSettings | None) -> Solution:
    from slgm_cvx.solvers.exact.method import solve_exact  # loads SciPy

    return solve_exact(run, solver, settings)


EXACT_METHODS: dict[str, type[Method]] = {"admm": Exact, "cvxpy": ExactConic, "paper": ExactPaper}
METHODS: dict[str, type[Method]] = {
    "admm": Admm,
    "cvxpy-primal": Conic,
    "cvxpy-dual": Conic,
    "paper": Paper,
}


def takes(method: str, option: str) -> bool:
    return method in METHODS and option in METHODS[method].__dataclass_fields__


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
    """Solve `problem` to a duality gap of `tol` per channel, or warn and return the best found.

    Parameters
    ----------
    problem
        What to solve.
    method
        "admm", "cvxpy-primal", "cvxpy-dual", or "paper" for Alpago, Zorzi and Ferrante's algorithm.
    tol
        The duality gap per channel to certify. If the penalties are small relative to the
        variances, the ADMM aims at a proportionally smaller gap, or its edges would be arbitrary.
    max_iter, time_limit
        Limits on iterations (10 000 for "admm" and "paper") and on seconds.
    warm_start
        ADMM: the solution of a problem with the same channels, order and period.
    callback
        ADMM and paper: called with each `Checkpoint`. A true result ends the run.
    threads
        ADMM: threads over frequencies. The default is as many as BLAS may use.
    decide
        ADMM: whether to go on until `Solution.undecided` is empty, if rounding and limits allow.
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
    """Solve the exact autoregressive problem, which is the limit of `Problem` as its period grows.

    Parameters
    ----------
    lags, sparse_penalty, rank_penalty, sparse_norm
        As in `Problem`.
    tol
        The duality gap per channel to certify.
    method
        "admm", "cvxpy" for small sizes, or "paper" for an ADMM whose penalty parameter ρ grows.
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
    solution = _solved(problem, method, tol, max_iter, time_limit, solver=solver, settings=settings)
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

    Small penalties tighten the ADMM's tolerance only if `decide` is passed, as True or False.
    """
    check_problem(problem)
    if problem.exact and (
        method != "admm" or any(map(options.get, ("warm_start", "threads", "decide")))
    ):
        raise ValueError(
            "solve takes no method, warm_start or threads, and no decide, for the exact problem: "
            "solve_exact_ar has its other methods"
        )
    return _solved(problem, method, tol, max_iter, time_limit, **options)


def estimate_quietly(
    problem: Problem,
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    start: Solution | Guess | None,
) -> Solution | Estimate:
    """The default solve, but it may return an `Estimate`, with no duality gap, to save time."""
    run = Run(problem, "admm", tol, max_iter or DEFAULT_MAX_ITER, time_limit)
    return estimate_default(run, start)


def _solved(
    problem: Problem,
    method: str,
    tol: float,
    max_iter: int | None,
    time_limit: float | None,
    **options: Any,
) -> Solution:
    methods = EXACT_METHODS if problem.exact else METHODS
    if method not in methods:
        raise ValueError(f"method must be one of {', '.join(methods)}, not {method!r}")
    taken = methods[method].__dataclass_fields__
    given = {name: value for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in taken and given[name] is not False]:
        raise ValueError(f"method {method!r} takes no {unknown[0]}")
    _check_options(problem, given)
    if max_iter is None and "solver" not in taken:
        max_iter = DEFAULT_MAX_ITER
    run = Run(problem, method, tol, max_iter, time_limit, given.get("callback"))
    return methods[method](**{name: given[name] for name in given if name in taken}).solve(run)


def _check_options(problem: Problem, given: dict[str, Any]) -> None:
    for name, kinds in {"settings": (PaperSettings,), "warm_start": (Solution, Estimate)}.items():
        if name in given and not isinstance(given[name], kinds):
            kind = kinds[0].__name__
            raise TypeError(f"{name} must be a {kind}, not {type(given[name]).__name__}")
    integer(given.get("threads", 1), "threads", minimum=1)
    if "callback" in given and not callable(given["callback"]):
        raise TypeError(f"callback must be callable, not {type(given['callback']).__name__}")
    other = given["warm_start"].problem if "warm_start" in given else problem
    if (other.lags.shape, other.period) != (problem.lags.shape, problem.period):
        raise ValueError(
            f"warm_start must have the channels, order and period of {problem}, but solves {other}"
        )
