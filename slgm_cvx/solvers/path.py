"""Solutions along a path of penalties, and the penalties at which that path ends."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, diagonals, from_eigenpairs
from slgm_cvx.core.circulant import FrequencyGrid, inner
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.core.penalty import Pairs
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.rank_penalty import weight_blocks
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.solvers.dispatch import solve, solve_quietly, takes
from slgm_cvx.solvers.shared.run import warn_unless_optimal

# The relative error of a largest penalty, which leaves some of the 1% to that of Z.
_ACCURACY = 0.006
_LEAST_TOL = 1e-11
_MOST_STEPS = 10_000
_CHECK_EVERY = 5
_STEP = 3
_RELAXATION = 1.7


def solve_path(
    problem: Problem,
    sparse_penalties: Iterable[ArrayLike],
    rank_penalties: Iterable[ArrayLike] | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve `problem` at each of several penalties, starting each solve from its neighbour.

    Parameters
    ----------
    problem
        Everything but the penalties that are given here.
    sparse_penalties
        Each takes the place of the problem's sparse penalty. The order is kept.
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
            # A row's first point is next to the first of the row before.
            options["warm_start"] = solutions[-1 if index % len(ranks) else -len(ranks)]
        solutions.append(warn_unless_optimal(solve_quietly(one, **options)))
    return solutions


def largest_penalties(problem: Problem) -> tuple[float, float]:
    """The penalties beyond which nothing changes, to within 1%.

    Parameters
    ----------
    problem
        Each result is for the other penalty as this has it.

    Returns
    -------
    tuple
        The least number that, as the sparse penalty, gives no edge; and the least number that, as
        the rank penalty, gives L = 0. Either is 0 if every positive number does. Just at these, a
        solve to `tol` can still leave an L of about √`tol`.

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
    # Each is the least penalty at which the Z of an infinite penalty is still feasible.
    sparse = _from_deviation(
        replace(problem, sparse_penalty=np.inf),
        lambda deviation: float(pairs.dual_norms(pairs.gather(deviation)).max(initial=0)),
        "without edges",
    )
    rank = _from_deviation(
        replace(problem, rank_penalty=np.inf),
        lambda deviation: _least_shift(deviation, None if problem.exact else problem.period),
        "without L",
    )
    # At the very threshold, a solver cannot tell whether the last edge is there.
    return (1 + _ACCURACY / 2) * sparse, rank


def _from_deviation(problem: Problem, measure: Callable[[Array], float], kind: str) -> float:
    """`measure` of the optimal Z, whose error on unit variances is at most about √tol."""
    variances, tol, start = np.diag(problem.lags[0]), 1e-5, None
    while True:
        solution = solve_quietly(problem, tol=tol, warm_start=start)
        if solution.status is not Status.OPTIMAL:
            raise ValueError(f"the problem {kind} was not solved. {solution.message}")
        # These entries are zero but for rounding.
        deviation = solution.deviation * (np.asarray(problem.sparse_penalty) > 0)
        diagonals(deviation)[:] = 0
        value = measure(deviation)
        needed = max((_ACCURACY * value / variances.max()) ** 2, _LEAST_TOL)
        if solution.gap / len(variances) <= needed or not value:
            return value
        tol, start = needed, None if problem.exact else solution


def _least_shift(deviation: Array, period: int | None) -> float:
    """The least b for which b·I + Z is the band of a symbol that is semidefinite at `period`.

    At all frequencies, that is minus the least eigenvalue of Z's block-Toeplitz matrix. A period
    asks for more: the most of −⟨Z, L⟩ over banded L ⪰ 0 with tr L_0 = 1. The ADMM finds it, and
    its L and its multiplier V bound it from both sides.
    """
    unit = max(0.0, -float(np.linalg.eigvalsh(block_toeplitz(deviation))[0]))
    if period is None or len(deviation) == 1 or not unit:
        return unit
    grid, channels = FrequencyGrid(len(deviation) - 1, period), deviation.shape[1]
    deviation, identity = deviation / unit, weight_blocks(1, deviation.shape)
    state, lower, upper = grid.symbol(0 * identity), 1.0, np.inf
    for iteration in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(state)
        negative = from_eigenpairs(np.maximum(-values, 0), vectors)
        low_rank = grid.band(state + 2 * negative) - deviation / _STEP
        low_rank += (1 - np.trace(low_rank[0])) / channels * identity
        symbol = grid.symbol(low_rank)
        state = state + _RELAXATION * (symbol - state - negative)
        if iteration % _CHECK_EVERY == 0:
            lift = max(-np.linalg.eigvalsh(symbol).min(), 0)
            lower = max(lower, -inner(deviation, low_rank) / (1 + channels * lift))
            # With its band made Z, V is short of semidefinite by an upper bound on b.
            multiplier = _STEP * negative + grid.symbol(deviation - _STEP * grid.band(negative))
            upper = min(upper, -float(np.linalg.eigvalsh(multiplier).min()))
            if upper <= (1 + _ACCURACY) * lower:
                return unit * upper
    raise FloatingPointError(
        f"the least rank penalty that gives L = 0 is only known to lie between {unit * lower:.3g} "
        f"and {unit * upper:.3g}"
    )


def _listed(values: Any, name: str) -> list[Any]:
    if not np.iterable(values) or isinstance(values, str) or not (listed := list(values)):
        raise ValueError(f"{name} must be a list of at least one penalty, not {values!r}")
    return listed
