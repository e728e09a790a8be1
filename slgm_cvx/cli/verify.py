"""`slgm verify`."""

import argparse
import json
from pathlib import Path
from typing import Any

from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.cli.exits import CERTIFIED, NOT_CERTIFIED
from slgm_cvx.io.json_values import json_ready
from slgm_cvx.io.store import load_answer, load_problem


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "verify",
        help="check another solver's S and L",
        description="Check that S and L are feasible, and bound their distance from the optimum.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("problem", type=Path, help=".npz or .mat with lags, period, sparse_penalty, rank_penalty")
    add("answer", type=Path, nargs="?", help=".npz or .mat with S and L (default: the same file)")
    add("--tol", type=float, default=1e-5, help="excess per channel to allow (default: 1e-5)")
    add("--feasibility-tol", type=float, default=1e-6, metavar="TOL", help="default: 1e-6")
    add("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    problem = load_problem(options.problem)
    sparse, low_rank = load_answer(options.answer or options.problem)
    report = verify(
        problem, sparse, low_rank, tol=options.tol, feasibility_tol=options.feasibility_tol
    )
    if options.json:
        print(json.dumps(json_ready(_as_json(report)), allow_nan=False))
    else:
        failed = ", ".join(residual.name for residual in report.failures)
        print(f"{problem}\n{report}")
        if low_rank is None:
            print("note: the answer has no array named L or low_rank, so L is taken as zero")
        print(f"FAILED: {failed}" if failed else f"PASSED at tol {options.tol:g}")
    return CERTIFIED if report.passed else NOT_CERTIFIED


def _as_json(report: Verification) -> dict[str, Any]:
    names = ["passed", "feasible", "objective", "lower_bound", "suboptimality", "distance"]
    names += ["edges", "undecided", "conflicts", "notes"]
    residuals = {
        name: {"value": one.value, "limit": one.limit, "passed": one.passed}
        for name, one in report.residuals.items()
    }
    return {name: getattr(report, name) for name in names} | {"residuals": residuals}
