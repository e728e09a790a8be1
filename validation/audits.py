"""`python -m validation audits`: many instances by the ADMM alone, each audited."""

import argparse
import warnings
from collections import Counter
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from slgm_cvx import ConvergenceWarning, Status, audit, solve
from slgm_cvx.core.arrays import integer
from slgm_cvx.crosscheck.families import draw
from slgm_cvx.io.tables import table

_LEAST_DECIDED = 0.995
_RESULTS = ("certified", "proved unbounded", "not certified", "false claim")


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("audits", help="audit the ADMM's own claims on many instances")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--instances", type=int, default=10_000, metavar="K", help="default: 10000")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--jobs", type=int, default=-1, help="parallel processes (default: one per core)")


def run(options: argparse.Namespace) -> int:
    count, seed = integer(options.instances, "--instances", 1), integer(options.seed, "--seed", 0)
    tasks = (delayed(_audited)(seed, index) for index in range(count))
    running = Parallel(options.jobs, return_as="generator")(tasks)
    results = list(tqdm(running, total=count, disable=None, leave=False))
    for index, (family, result) in enumerate(results):
        if result in _RESULTS[2:]:
            print(f"instance {index} ({family}): {result}")
    counts = Counter(results) + Counter(("all", result) for _, result in results)
    families = dict.fromkeys(family for family, _ in counts)
    rows = [[family, *(counts[family, result] for result in _RESULTS)] for family in families]
    print(table(["family", *_RESULTS], rows))
    decided = counts["all", "certified"] + counts["all", "proved unbounded"]
    return int(counts["all", "false claim"] > 0 or decided < _LEAST_DECIDED * count)


def _audited(seed: int, index: int) -> tuple[str, str]:
    family, problem = draw(seed, index)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solution = solve(problem)
    claim = {Status.OPTIMAL: "certified", Status.UNBOUNDED: "proved unbounded"}.get(solution.status)
    if claim is None:
        return family, "not certified"
    return family, claim if audit(solution, tol=solution.tol) else "false claim"
