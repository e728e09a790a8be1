"""Someone else's solver on one instance."""

import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from operator import attrgetter
from typing import Any

from slgm_cvx.checks.answer import checked_blocks
from slgm_cvx.checks.verify import reference_solution, verify
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution
from slgm_cvx.crosscheck.causes import likely_causes
from slgm_cvx.crosscheck.processes import time_limited
from slgm_cvx.solvers.dispatch import solve_quietly

VERDICTS = ("passed", "failed", "undecided", "no optimum", "skipped")


@dataclass
class Judgement:
    """`verdict` is one of `VERDICTS`, of which only "failed" is a finding.

    `causes` are the usual mistakes that fit a failure. The ADMM is timed at the same tolerance.
    `spurious_pairs` counts the proven non-edges at which S is not exactly zero.
    """

    verdict: str
    failures: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    gap: float | None = None
    seconds: float | None = None
    admm_seconds: float | None = None
    spurious_pairs: int = 0

    @property
    def cause(self) -> str | None:
        return "; or ".join(self.causes) or None


def load_solver(name: str) -> Callable[[Problem], Any]:
    """The function that "module:function" names, or a ValueError."""
    module, _, function = name.rpartition(":")
    if not (module and function):
        raise ValueError(f"a solver is named as module:function, such as mine:solve, not {name!r}")
    try:
        solver: Callable[[Problem], Any] = attrgetter(function)(
            import_module(module.removesuffix(".py"))
        )
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {name}: {type(error).__name__}: {error}") from None
    if not callable(solver):
        raise ValueError(f"{name} is a {type(solver).__name__}, not a function")
    return solver


@dataclass(frozen=True)
class Reference:
    """An accurate `solution`, and the `seconds` that the ADMM takes at the solvers' tolerance."""

    solution: Solution
    seconds: float


def reference_for(problem: Problem, tol: float) -> Reference:
    return Reference(reference_solution(problem, tol), solve_quietly(problem, tol=tol).time)


def judge_solver(known: Reference, name: str, tol: float, time_limit: float) -> Judgement:
    """Run the solver `name` on the problem, unless that has no optimum, and verify its answer."""
    reference, problem = known.solution, known.solution.problem
    if reference.gap == float("inf"):
        return Judgement("no optimum")
    try:
        solver, started = load_solver(name), time.perf_counter()
        with time_limited(time_limit):
            result = solver(problem)
        seconds = time.perf_counter() - started
    except NotImplementedError:
        return Judgement("skipped")
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raised = f"{type(error).__name__}: {error}, at line {place.lineno} of {place.filename}"
        return Judgement("failed", [f"the solver raised {raised}"])
    try:
        sparse, low_rank = _blocks(result, problem)
    except ValueError as error:
        return Judgement("failed", [f"the solver's result is no answer: {error}"])
    # An answer may be far enough out for its residuals to overflow.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        report = verify(problem, sparse, low_rank, tol=tol, reference=reference)
        failed = report.verdict == "failed"
        return Judgement(
            report.verdict,
            [str(residual) for residual in report.failures],
            likely_causes(problem, sparse, low_rank, report) if failed else [],
            report.suboptimality / problem.n_channels,
            seconds,
            known.seconds,
            len(report.spurious),
        )


def _blocks(result: Any, problem: Problem) -> tuple[Array, Array]:
    if isinstance(result, Solution):
        result = result.sparse, result.low_rank
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError(f"it must be (S, L) or a Solution, not {type(result).__name__}")
    sparse = checked_blocks(result[0], "S", problem)
    return sparse, 0 * sparse if result[1] is None else checked_blocks(result[1], "L", problem)
