"""Solutions along a regularisation path, and the least penalties that give no edge or L = 0."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.scaling import Pairs
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.solvers.dispatch import solve, solve_quietly, takes
from slgm_cvx.solvers.repair import least_shift
from slgm_cvx.solvers.run import warn_unless_optimal

# The relative accuracy to aim at in `largest_penalties`. Solver error takes the rest of its 1%.
_ACCURACY = 0.006
_LEAST_TOL = 1e-11


def solve_path(
    problem: Problem,
    sparse_penalties: Iterable[ArrayLike],
    rank_penalties: Iterable[ArrayLike] | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve `problem` at several penalties, warm-starting each solve from a neighbouring one.

    Parameters
    ----------
    problem
        The problem to solve. The next two arguments replace its penalties.
    sparse_penalties
        The values of the sparse penalty, which are used in the order given.
    rank_penalties
        If given, the path is a grid: one row for each sparse penalty, which runs through these.
    **options
        As in `solve`. Limits hold for each solve, and `warm_start` is for the first.

    Returns
    -------
    list of Solution
        Row by row. Each that is not "optimal" gives a `ConvergenceWarning`.

    Examples
    --------
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> [solution.edges for solution in solve_path(problem, [2, 0.5])]
    [[], [(0, 1)]]
    """
    check_problem(problem)
    if unknown := set(options) - set(signature(solve).parameters):
        raise TypeError(f"solve_path takes the options of solve, and {unknown.pop()!r} is none")
    ranks = [problem.rank_penalty] if rank_penalties is None else rank_penalties
    ranks = _listed(ranks, "rank_penalties")
    problems = [
        replace(problem, sparse_penalty=sparse, rank_penalty=rank)
        for sparse in _listed(sparse_penalties, "sparse_penalties")
        for rank in ranks
    ]
    solutions: list[Solution] = []
    options.setdefault("decide", False)
    for index, one in enumerate(problems):
        if index and takes(options.get("method", "admm"), "warm_start") and not problem.exact:
            # Start from the previous solution, or in a new row from the previous row's first.
            options["warm_start"] = solutions[-1 if index % len(ranks) else -len(ranks)]
        solutions.append(warn_unless_optimal(solve_quietly(one, **options)))
    return solutions


def largest_penalties(problem: Problem) -> tuple[float, float]:
    """The least penalties that remove all edges, and the low-rank part L, each to within 1%.

    Parameters
    ----------
    problem
        Each result holds with the other penalty at its value in this problem.

    Returns
    -------
    tuple
        The least number that, as the sparse penalty, gives no edge; and the least number that, as
        the rank penalty, gives L = 0. Either is 0 if every positive number does. At exactly these
        values, `solve` can still leave an L whose size is about the square root of its tolerance.

    Raises
    ------
    ValueError
        If the problem without edges, or that without L, cannot be solved.

    Examples
    --------
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> [round(penalty, 2) for penalty in largest_penalties(problem)]
    [1.0, 0.1]
    """
    check_problem(problem)
    pairs = Pairs(problem.n_channels, problem.order, problem.sparse_norm)
    # Solve with an infinite penalty, and find the least one at which the dual Z is still feasible.
    sparse = _from_deviation(
        replace(problem, sparse_penalty=np.inf),
        lambda deviation: float(pairs.dual_norms(pairs.gather(deviation)).max(initial=0)),
        "without edges",
    )
    rank = _from_deviation(
        replace(problem, rank_penalty=np.inf),
        lambda deviation: least_shift(
            deviation, None if problem.exact else problem.period, _ACCURACY
        ),
        "without L",
    )
    # At the very threshold, a solver cannot tell whether the last edge is there.
    return (1 + _ACCURACY / 2) * sparse, rank


def _from_deviation(problem: Problem, measure: Callable[[Array], float], kind: str) -> float:
    """`measure` of the optimal dual variable Z: the fitted autocovariances minus the sample's.

    For standardised channels its error is about the square root of the solver's tolerance, so that
    is tightened until the measure is accurate.
    """
    variances, tol, start = np.diag(problem.lags[0]), 1e-5, None
    while True:
        solution = solve_quietly(problem, tol=tol, warm_start=start)
        if solution.status is not Status.OPTIMAL:
            raise ValueError(f"the problem {kind} was not solved. {solution.message}")
        # Z is zero, up to rounding, on the diagonal and on unpenalised pairs.
        deviation = solution.deviation * (np.asarray(problem.sparse_penalty) > 0)
        diagonals(deviation)[:] = 0
        value = measure(deviation)
        needed = max((_ACCURACY * value / variances.max()) ** 2, _LEAST_TOL)
        if solution.gap / len(variances) <= needed or not value:
            return value
        tol, start = needed, None if problem.exact else solution


def _listed(values: Any, name: str) -> list[Any]:
    if not np.iterable(values) or isinstance(values, str) or not (listed := list(values)):
        raise ValueError(f"{name} must be a list of at least one penalty, not {values!r}")
    return listed
