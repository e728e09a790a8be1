"""A campaign checks solvers on many problems, and gives `objections`: the reasons why it fails."""

import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from statistics import median
from typing import Any

from slgm_cvx.core.messages import table
from slgm_cvx.core.problem import Problem
from slgm_cvx.crosscheck.foreign import (
    NO_USUAL_CAUSE,
    VERDICTS,
    Judgement,
    Reference,
    judge_solver,
    reference_for,
)
from slgm_cvx.crosscheck.processes import Death, in_processes, time_limited

Record = dict[str, Any]
# Default time limits in seconds per problem: for a user's solver, and for the ADMM against CVXPY.
_SOLVER_TIME, _PATHS_TIME = 30, 900


class References:
    """Accurate reference solutions of the problems, computed once for all solvers under test."""

    def __init__(self, tol: float | None) -> None:
        self.tol, self._found = tol or 1e-5, list[Reference]()

    def of(self, problems: Sequence[Problem], jobs: int) -> list[Reference]:
        if not self._found:
            solve = partial(reference_for, tol=self.tol)
            for one in map(solve, problems) if jobs == 1 else in_processes(solve, problems, jobs):
                if isinstance(one, Death):
                    raise MemoryError("the process that solves the references was ended")
                self._found.append(one)
        return self._found


def _death_text(death: Death, time_limit: float) -> str:
    if death.seconds < time_limit:
        return "ended its process"
    return f"did not return within the time limit of {time_limit:g} s"


class SolverCampaign:
    """Checks a user's `solver`, named "module:function", against bounds on the optimal value."""

    def __init__(self, solver: str, references: References, time_limit: float | None) -> None:
        self.solver, self._references, self._limit = solver, references, time_limit or _SOLVER_TIME
        self._check = partial(judge_solver, name=solver, tol=references.tol, time_limit=self._limit)
        self._judgements: list[Judgement] = []

    def records(self, problems: Sequence[Problem], jobs: int) -> Iterator[tuple[Record, list[str]]]:
        """For each problem, its record and the lines that describe any failure."""
        for judgement in in_processes(self._check, self._references.of(problems, jobs), jobs):
            if isinstance(judgement, Death):
                judgement = Judgement(
                    "failed", [f"the solver {_death_text(judgement, self._limit)}"]
                )
            self._judgements.append(judgement)
            cause = [f"likely cause: {judgement.cause}"] if judgement.cause else []
            record = asdict(judgement) | {"solver": self.solver, "cause": judgement.cause}
            yield record, judgement.failures + cause if judgement.verdict == "failed" else []

    def summary(self, families: Sequence[str]) -> tuple[Record, str]:
        """After `records`: the totals and the `objections`, and a table of them."""
        groups: dict[str, list[Judgement]] = {}
        for family, judgement in zip(families, self._judgements, strict=True):
            groups.setdefault(family, []).append(judgement)
        groups["all"] = self._judgements
        totals, objections = _counts(self._judgements), []
        times = {family: _median_times(group) for family, group in groups.items()}
        rows = [
            [family, *_counts(group).values(), *map(_milliseconds, times[family].values())]
            for family, group in groups.items()
        ]
        if totals["failed"]:
            objections.append(f"{totals['failed']} of {len(families)} instances show a finding")
        elif totals["skipped"] and not totals["passed"] + totals["undecided"]:
            objections.append("nothing was checked, since the solver skipped every instance")
        elif not totals["passed"]:
            objections.append("no instance could be decided")
        cause = _common_cause([one for one in self._judgements if one.verdict == "failed"])
        lines = [table(["family", *totals, "median ms", "ADMM ms"], rows), *filter(None, [cause])]
        if dense := sum(one.spurious_pairs > 0 for one in self._judgements):
            lines.append(f"S is dense in {dense} answers: it is not exactly 0 at proven non-edges")
        record = {"objections": objections, "totals": totals, "times": times, "cause": cause}
        return record, "\n".join(lines)


def _counts(judgements: list[Judgement]) -> dict[str, int]:
    verdicts = [judgement.verdict for judgement in judgements]
    return {"instances": len(verdicts)} | {one: verdicts.count(one) for one in VERDICTS}


def _median_times(judgements: list[Judgement]) -> dict[str, float | None]:
    """Medians, since a first call may load or compile code."""
    timed = [one for one in judgements if one.seconds is not None]
    return {
        name: median(getattr(one, name) for one in timed) if timed else None
        for name in ("seconds", "admm_seconds")
    }


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1000 * seconds:.1f}"


def _common_cause(failures: list[Judgement]) -> str | None:
    """The known mistake that explains most failures, in words. Several may fit one by chance."""
    counts = Counter(cause for one in failures for cause in one.causes)
    del counts[NO_USUAL_CAUSE]
    if not counts:
        return None
    most = max(counts.values())
    causes = "; or ".join(cause for cause, count in counts.items() if count == most)
    if most == len(failures):
        return f"the cause that fits every failure: {causes}"
    return f"no one cause fits every failure; this fits {most} of {len(failures)}: {causes}"


class PathsCampaign:
    """The ADMM against the CVXPY models."""

    def __init__(self, tol: float | None, all_families: bool, time_limit: float | None) -> None:
        self.solver: str | None = None
        self._all_families = all_families
        self._check, self._limit = partial(_checked_paths, tol=tol), time_limit
        self._outcomes: list[Any] = []

    def records(self, problems: Sequence[Problem], jobs: int) -> Iterator[tuple[Record, list[str]]]:
        from slgm_cvx.crosscheck.paths import Outcome  # loads CVXPY

        # Only another process can be ended at a time limit.
        limit, here = self._limit or _PATHS_TIME, jobs == 1 and self._limit is None
        check = partial(self._check, time_limit=float("inf") if here else limit)
        for outcome in map(check, problems) if here else in_processes(check, problems, jobs):
            if isinstance(outcome, Death):
                outcome = Outcome(
                    disagreements=[f"crashed: a solver {_death_text(outcome, limit)}"]
                )
            self._outcomes.append(outcome)
            lines = [f"DISAGREEMENT {text}" for text in outcome.disagreements]
            lines += [f"solver failure {name}: {text}" for name, text in outcome.failures.items()]
            yield asdict(outcome), lines

    def summary(self, families: Sequence[str]) -> tuple[Record, str]:
        from slgm_cvx.crosscheck.paths import failure_counts, family_table, objections, totals

        outcomes, failures = self._outcomes, failure_counts(self._outcomes)
        counts = ", ".join(f"{solver} {count}" for solver, count in failures.items())
        record = {
            "objections": objections(outcomes, self._all_families),
            "solver_failures": failures,
        }
        text = f"{family_table(families, outcomes)}\nsolver failures: {counts}"
        return record | {"totals": totals(outcomes)}, text


def _checked_paths(problem: Problem, tol: float | None, time_limit: float) -> Any:
    """Check one problem. An exception counts as a disagreement, so that the campaign goes on."""
    from slgm_cvx.crosscheck.paths import OBJECTIVE_TOL, Outcome, check_instance

    try:
        with time_limited(time_limit):
            return check_instance(problem, tol or OBJECTIVE_TOL)
    except Exception:
        return Outcome(disagreements=[f"crashed: {traceback.format_exc()}"])
