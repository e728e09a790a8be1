"""Instances and assertions for other people's tests. A failure shows the residuals that failed."""

from collections.abc import Sequence
from typing import TypeVar

from numpy.typing import ArrayLike

from slgm_cvx.checks.audit import Audit, Report, audit
from slgm_cvx.checks.compare import Comparison, compare
from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.core.arrays import integer
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution

__all__ = ["assert_agree", "assert_certified", "assert_optimal", "instances"]

_Report = TypeVar("_Report", bound=Report)


def instances(
    count: int = 22,
    seed: int = 0,
    families: Sequence[str] | None = None,
    *,
    order: int | None = None,
    channels: int | None = None,
) -> list[tuple[str, Problem]]:
    """Small random problems that have an optimum, for `pytest.mark.parametrize`.

    Parameters
    ----------
    count
        How many. The families take turns, so 22 gives one of each.
    seed
        The same seed gives the same problems, whatever the count.
    families
        The kinds to draw from, such as "order-0" or "sparse-only". The default is all of them
        but "weighted-rank-penalty", "l2-norm" and "l1-norm", which are variants of the problem.
    order
        Only instances of this order, from the families that have them. By default it is 0 to 2.
    channels
        Only instances with this many channels, at least 4. By default they have 4 to 10.

    Returns
    -------
    list of (str, Problem)
        Each problem with its name, which is its number and its family.

    Examples
    --------
    >>> [name for name, problem in instances(2)]
    ['000-even-period', '001-odd-period']
    """
    from slgm_cvx.crosscheck.families import draw_solvable, slug  # loads the solver

    seed = integer(seed, "seed", 0)
    indices = range(integer(count, "count", 0))
    drawn = [draw_solvable(seed, index, families, order, channels) for index in indices]
    return [(f"{index:03}-{slug(name)}", problem) for index, (name, problem) in enumerate(drawn)]


def assert_optimal(
    problem: Problem,
    sparse: ArrayLike,
    low_rank: ArrayLike | None = None,
    *,
    tol: float = 1e-5,
    feasibility_tol: float = 1e-6,
    reference: Solution | None = None,
) -> Verification:
    """Assert that S and L are feasible and optimal. A failure shows what failed.

    Parameters
    ----------
    problem, sparse, low_rank, tol, feasibility_tol, reference
        As in `slgm_cvx.verify`. S and L have the shape (n+1, m, m), and `tol` is how far above the
        optimum the objective may be, per channel.

    Returns
    -------
    Verification
        The report, if it passed.

    Raises
    ------
    AssertionError
        If it did not.

    Examples
    --------
    >>> from slgm_cvx import solve
    >>> for name, problem in instances(2):
    ...     answer = solve(problem, tol=1e-6)  # your solver goes here
    ...     report = assert_optimal(problem, answer.sparse, answer.low_rank)
    """
    __tracebackhide__ = True
    report = verify(
        problem, sparse, low_rank, tol=tol, feasibility_tol=feasibility_tol, reference=reference
    )
    return _passed(report, "S and L are not proven optimal")


def assert_certified(
    solution: Solution, *, tol: float | None = None, kkt_tol: float | None = None
) -> Audit:
    """Assert that a solution's own arrays prove it optimal.

    Parameters
    ----------
    solution
        What to audit.
    tol
        The limit on the gap per channel. The default is the solution's own.
    kkt_tol
        As in `slgm_cvx.audit`.

    Returns
    -------
    Audit
        The report, if it passed.

    Raises
    ------
    AssertionError
        If it did not, or if the status is "unbounded".
    """
    __tracebackhide__ = True
    if not isinstance(solution, Solution):
        raise TypeError(f"expected a Solution, not {type(solution).__name__}")
    report = audit(solution, tol=solution.tol if tol is None else tol, kkt_tol=kkt_tol)
    if report.unbounded:
        raise AssertionError(f"the solution is no optimum. {solution.message}\n{report}")
    return _passed(report, "the solution fails its audit")


def assert_agree(
    first: Solution, second: Solution, *, tol: float = 1e-5, max_undecided: int | None = None
) -> Comparison:
    """Assert that two solutions of one problem agree.

    Parameters
    ----------
    first, second, tol
        As in `slgm_cvx.compare`.
    max_undecided
        The most pairs that may be neither clear edges nor proven non-edges. By default any number.

    Returns
    -------
    Comparison
        The report, if it passed.

    Raises
    ------
    AssertionError
        If it did not.
    """
    __tracebackhide__ = True
    report = _passed(compare(first, second, tol=tol), "the solutions disagree")
    if max_undecided is not None and len(report.undecided) > max_undecided:
        raise AssertionError(f"more than {max_undecided} pairs are undecided\n{report}")
    return report


def _passed(report: _Report, complaint: str) -> _Report:
    __tracebackhide__ = True
    if not report.passed:
        failed = ", ".join(
            f"{one.name} {one.value:.2g} > {one.limit:.2g}" for one in report.failures
        )
        complaint += ", though this is undecided" if report.verdict == "undecided" else ""
        raise AssertionError(f"{complaint}: {failed}\n{report}")
    return report
