"""`python -m validation audits`: many instances by the ADMM alone, with each claim checked."""

import argparse
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from slgm_cvx import ConvergenceWarning, Solution, Status, audit, compare, solve
from slgm_cvx.core.messages import table
from slgm_cvx.crosscheck.families import draw
from validation.seeded import add_seeded_options, seeded_results

_LEAST_ENDED, _LEAST_RIGHT = 0.98, 0.97
RESULTS = ("same edges", "other edges", "no reference", "unbounded", "not certified", "false claim")


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("audits", help="audit the ADMM's own claims on many instances")
    parser.set_defaults(run=run)
    add_seeded_options(parser, 500)


def run(options: argparse.Namespace) -> int:
    results = seeded_results(audited, options)
    for index, (family, result) in enumerate(results):
        if result in RESULTS[-2:]:
            print(f"instance {index} ({family}): {result}")
    counts = Counter(results) + Counter(("all", result) for _, result in results)
    families = dict.fromkeys(family for family, _ in counts)
    rows = [[family, *(counts[family, result] for result in RESULTS)] for family in families]
    print(table(["family", *RESULTS], rows))
    same, other, *_, uncertified, false = (counts["all", result] for result in RESULTS)
    too_few = same < _LEAST_RIGHT * (same + other) or uncertified > (1 - _LEAST_ENDED) * len(
        results
    )
    return int(false > 0 or too_few)


def audited(seed: int, index: int) -> tuple[str, str]:
    """The family and the result. The data are scaled by 0.01 to 300, and the penalties are not."""
    family, problem = draw(seed, index)
    scale = 10 ** np.random.default_rng([seed, index]).uniform(-2, np.log10(300))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return family, _result(solve(replace(problem, lags=scale**2 * problem.lags)))


def _result(solution: Solution) -> str:
    if solution.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return "not certified"
    if not audit(solution, tol=solution.tol):
        return "false claim"
    if solution.status is Status.UNBOUNDED:
        # Any dual point would refute it.
        generic = solve(solution.problem, "cvxpy-dual", solver="CLARABEL")
        return "false claim" if np.isfinite(generic.dual_objective) else "unbounded"
    reference = solve(solution.problem, tol=1e-12)
    differing = set(solution.edges) ^ set(reference.edges)
    if reference.gap > max(solution.gap / 100, 1e-12 * solution.problem.n_channels):
        return "no reference"
    if differing - set(solution.undecided) or compare(solution, reference).verdict == "failed":
        return "false claim"
    return "other edges" if differing else "same edges"
