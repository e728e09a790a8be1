"""Assertions for other people's test suites. A failure shows the residuals that failed."""

from typing import TypeVar

from numpy.typing import ArrayLike

from slgm_cvx.checks.audit import Audit, Report, audit
from slgm_cvx.checks.compare import Comparison, compare
from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution

__all__ = ["assert_agree", "assert_certified", "assert_optimal"]

_Report = TypeVar("_Report", bound=Report)


def assert_optimal(
    problem: Problem,
    sparse: ArrayLike,
    low_rank: ArrayLike | None = None,
    *,
    tol: float = 1e-5,
    feasibility_tol: float = 1e-6,
    reference: Solution | None = None,
) -> Verification:
    """S and L are feasible, and within `tol` per channel of the optimum. See `verify`."""
    __tracebackhide__ = True
    report = verify(
        problem, sparse, low_rank, tol=tol, feasibility_tol=feasibility_tol, reference=reference
    )
    return _passed(report, "S and L are not proven optimal")


def assert_certified(
    solution: Solution, *, tol: float = 1e-5, kkt_tol: float | None = None
) -> Audit:
    """The solution's own arrays prove gap / m ≤ `tol`. See `audit`."""
    __tracebackhide__ = True
    return _passed(audit(solution, tol=tol, kkt_tol=kkt_tol), "the solution fails its audit")


def assert_agree(
    first: Solution, second: Solution, *, tol: float = 1e-5, max_undecided: int | None = None
) -> Comparison:
    """The solutions agree, with at most `max_undecided` pairs undecided. See `compare`."""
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
        raise AssertionError(f"{complaint}: {failed}\n{report}")
    return report
