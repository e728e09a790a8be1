"""`python -m validation crosscheck`."""

import argparse
import shlex
import traceback
from dataclasses import asdict
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from slgm_cvx import Problem, save
from slgm_cvx.core.arrays import integer
from slgm_cvx.io.store import load_problem
from validation.crosscheck.families import draw
from validation.crosscheck.instance import Outcome, check_instance
from validation.crosscheck.report import failure_counts, family_table, objections, totals
from validation.output import write_json


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("crosscheck", help="check the ADMM against CVXPY")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--instances", type=int, default=100, metavar="K", help="default: 100")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--jobs", type=int, default=-1, help="parallel processes (default: one per core)")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--replay", type=Path, metavar="FILE", help="check one saved problem instead")


def run(options: argparse.Namespace) -> int:
    if options.replay:
        instances = [("replay", load_problem(options.replay))]
        name = "crosscheck-replay"
    else:
        count, seed = (
            integer(options.instances, "--instances", 1),
            integer(options.seed, "--seed", 0),
        )
        instances = [draw(seed, index) for index in range(count)]
        name = f"crosscheck-seed{seed}"
    options.out.mkdir(parents=True, exist_ok=True)
    results = Parallel(1 if options.replay else options.jobs, return_as="generator")(
        delayed(_guarded)(problem) for _, problem in instances
    )
    outcomes, records = [], []
    for index, outcome in enumerate(tqdm(results, total=len(instances), disable=None, leave=False)):
        family, problem = instances[index]
        outcomes.append(outcome)
        records.append(
            {"index": index, "family": family, "problem": repr(problem), **asdict(outcome)}
        )
        if outcome.disagreements or outcome.failures:
            path = options.replay or options.out / f"{name}-{index}.npz"
            if not options.replay:
                save(problem, path)
            records[-1]["replay"] = (
                f"python -m validation crosscheck --replay {shlex.quote(str(path))}"
            )
            tqdm.write(_complaint(records[-1]))

    found, failures = objections(outcomes), failure_counts(outcomes)
    summary = {"passed": not found, "objections": found, "solver_failures": failures}
    report = options.out / f"{name}.json"
    write_json(report, summary | {"totals": totals(outcomes), "instances": records})
    print(family_table([family for family, _ in instances], outcomes))
    print("solver failures:", ", ".join(f"{solver} {count}" for solver, count in failures.items()))
    print(f"wrote {report}")
    print(f"FAILED: {'; '.join(found)}" if found else "PASSED")
    return 1 if found else 0


def _guarded(problem: Problem) -> Outcome:
    """A crash is a finding like any other, and must not lose the rest of the campaign."""
    try:
        return check_instance(problem)
    except Exception:
        return Outcome(disagreements=[f"crashed: {traceback.format_exc()}"])


def _complaint(record: dict[str, Any]) -> str:
    lines = [f"instance {record['index']} ({record['family']}): {record['problem']}"]
    lines += [f"DISAGREEMENT {text}" for text in record["disagreements"]]
    lines += [f"solver failure {solver}: {text}" for solver, text in record["failures"].items()]
    return "\n  ".join([*lines, f"replay: {record['replay']}"])
