"""A check of each instance, and the verdict on all of them."""

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, Protocol

from slgm_cvx.core.problem import Problem
from slgm_cvx.crosscheck.foreign import Judgement, judge_solver
from slgm_cvx.crosscheck.processes import in_processes
from slgm_cvx.io.tables import table

Record = dict[str, Any]
_VERDICTS = ("passed", "failed", "undecided", "no optimum")


class Campaign(Protocol):
    def records(self, problems: Sequence[Problem], jobs: int) -> Iterator[tuple[Record, list[str]]]:
        """For each problem, its record and the lines that describe any finding."""

    def summary(self, families: Sequence[str]) -> tuple[Record, str]:
        """After `records`: the totals and the `objections`, and a table of them."""


class SolverCampaign:
    """The function that `solver` names, as "module:function", against certified bounds."""

    def __init__(self, solver: str, tol: float | None) -> None:
        self._check = partial(judge_solver, name=solver, tol=tol or 1e-5)
        self._judgements: list[Judgement] = []

    def records(self, problems: Sequence[Problem], jobs: int) -> Iterator[tuple[Record, list[str]]]:
        for result in in_processes(self._check, problems, jobs):
            judgement = result or Judgement("failed", ["the solver ended its process"])
            self._judgements.append(judgement)
            cause = [f"likely cause: {judgement.cause}"] if judgement.cause else []
            failed = judgement.verdict == "failed"
            yield asdict(judgement), judgement.failures + cause if failed else []

    def summary(self, families: Sequence[str]) -> tuple[Record, str]:
        verdicts = [judgement.verdict for judgement in self._judgements]
        totals = {"instances": len(verdicts)} | {one: verdicts.count(one) for one in _VERDICTS}
        pairs = list(zip(families, verdicts, strict=True))
        rows = [
            [family, families.count(family), *(pairs.count((family, one)) for one in _VERDICTS)]
            for family in dict.fromkeys(families)
        ]
        objections = []
        if totals["failed"]:
            objections.append(f"{totals['failed']} of {len(verdicts)} instances show a finding")
        elif not totals["passed"]:
            objections.append("no instance could be decided")
        text = table(["family", *totals], [*rows, ["all", *totals.values()]])
        return {"objections": objections, "totals": totals}, text


class PathsCampaign:
    """The ADMM against the CVXPY models."""

    def __init__(self, tol: float | None, all_families: bool) -> None:
        self._all_families = all_families
        self._check = partial(_checked_paths, tol=tol)
        self._outcomes: list[Any] = []

    def records(self, problems: Sequence[Problem], jobs: int) -> Iterator[tuple[Record, list[str]]]:
        from slgm_cvx.crosscheck.paths import Outcome  # loads CVXPY

        check = self._check
        for result in map(check, problems) if jobs == 1 else in_processes(check, problems, jobs):
            outcome = result or Outcome(disagreements=["crashed: the process ended"])
            self._outcomes.append(outcome)
            lines = [f"DISAGREEMENT {text}" for text in outcome.disagreements]
            lines += [f"solver failure {name}: {text}" for name, text in outcome.failures.items()]
            yield asdict(outcome), lines

    def summary(self, families: Sequence[str]) -> tuple[Record, str]:
        from slgm_cvx.crosscheck.report import failure_counts, family_table, objections, totals

        outcomes, failures = self._outcomes, failure_counts(self._outcomes)
        counts = ", ".join(f"{solver} {count}" for solver, count in failures.items())
        record = {
            "objections": objections(outcomes, self._all_families),
            "solver_failures": failures,
        }
        text = f"{family_table(families, outcomes)}\nsolver failures: {counts}"
        return record | {"totals": totals(outcomes)}, text


def _checked_paths(problem: Problem, tol: float | None) -> Any:
    """A crash is a finding like any other, and must not lose the rest of the campaign."""
    from slgm_cvx.crosscheck.paths import OBJECTIVE_TOL, Outcome, check_instance

    try:
        return check_instance(problem, tol or OBJECTIVE_TOL)
    except Exception:
        return Outcome(disagreements=[f"crashed: {traceback.format_exc()}"])
