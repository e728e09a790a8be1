"""`slgm verify`."""

import argparse
from pathlib import Path
from typing import Any

from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text
from slgm_cvx.core.arrays import positive
from slgm_cvx.core.problem import Problem
from slgm_cvx.io.store import load_answer, load_problem


def add_parser(commands: Any) -> None:
    description = "Check that S and L are feasible, and bound their distance from the optimum."
    add = command(
        commands, "verify", run, "check another solver's S and L", description
    ).add_argument
    add(
        "problem",
        type=Path,
        help=".npz or .mat with lags, period, sparse_penalty, rank_penalty; or a folder of them",
    )
    add(
        "answer",
        type=Path,
        nargs="?",
        help=".npz or .mat with S and L; or a folder of them, named as their problems are "
        "(default: the problem's file, or in a folder NAME.answer.mat or .npz if there is one)",
    )
    add("--tol", type=float, default=1e-5, help="excess per channel to allow (default: 1e-5)")
    add("--feasibility-tol", type=float, default=1e-6, metavar="TOL", help="default: 1e-6")
    add("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    if options.problem.is_dir():
        return _run_on_folder(options)
    problem = load_problem(options.problem)
    sparse, low_rank = load_answer(options.answer or options.problem)
    report = verify(
        problem, sparse, low_rank, tol=options.tol, feasibility_tol=options.feasibility_tol
    )
    if options.json:
        print(json_text(_as_json(report)))
    else:
        print(f"{problem}\n{report}")
        if low_rank is None:
            print("note: the answer has no array named L or low_rank, so L is taken as zero")
        print(f"PASSED at tol {options.tol:g}" if report.passed else _complaint(report))
    return CERTIFIED if report.passed else NOT_CERTIFIED


def _complaint(report: Verification) -> str:
    return f"{report.verdict.upper()}: {', '.join(one.name for one in report.failures)}"


def _run_on_folder(options: argparse.Namespace) -> int:
    """An answer that is missing or cannot be read fails, and the rest are still checked."""
    positive(options.tol, "--tol")
    positive(options.feasibility_tol, "--feasibility-tol")
    if options.answer and not options.answer.is_dir():
        raise ValueError(f"a folder of problems needs a folder of answers, not {options.answer}")
    paths = [path for path in _arrays_in(options.problem) if not path.stem.endswith(".answer")]
    if not paths:
        raise ValueError(f"{options.problem} has no .npz or .mat file with a problem")
    records = []
    for path in paths:
        record, verdict = _verified(load_problem(path), path, options)
        records.append({"problem": str(path)} | record)
        if not options.json:
            print(f"{path.name}: {verdict}")
    passed = [record["passed"] for record in records].count(True)
    if options.json:
        summary = {"passed": passed == len(paths), "answers": records}
        print(json_text(summary))
    else:
        failed, tol = f"{len(paths) - passed} of {len(paths)}", f"at tol {options.tol:g}"
        if passed == len(paths):
            print(f"PASSED: {passed} of {len(paths)} answers pass {tol}")
        else:
            print(f"FAILED: {failed} answers do not pass {tol}")
    return CERTIFIED if passed == len(paths) else NOT_CERTIFIED


def _verified(
    problem: Problem, path: Path, options: argparse.Namespace
) -> tuple[dict[str, Any], str]:
    names = (f"{path.stem}.answer", path.stem)
    found = [one for one in _arrays_in(options.answer or options.problem) if one.stem in names]
    try:
        if not found:
            raise ValueError(f"{options.answer} has no answer named {path.stem}")
        blocks = load_answer(min(found, key=lambda one: names.index(one.stem)))
        report = verify(problem, *blocks, tol=options.tol, feasibility_tol=options.feasibility_tol)
    except (OSError, ValueError) as error:
        return {"passed": False, "verdict": "failed", "notes": [str(error)]}, f"FAILED: {error}"
    words = "passed" if report.passed else "; ".join([_complaint(report), *report.notes])
    return _as_json(report), words


def _arrays_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in (".npz", ".mat"))


def _as_json(report: Verification) -> dict[str, Any]:
    names = ["passed", "verdict", "feasible", "objective", "lower_bound", "suboptimality"]
    names += ["distance", "edges", "undecided", "conflicts", "notes"]
    residuals = {
        name: {"value": one.value, "limit": one.limit, "passed": one.passed}
        for name, one in report.residuals.items()
    }
    return {name: getattr(report, name) for name in names} | {"residuals": residuals}
