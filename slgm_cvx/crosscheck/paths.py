"""The ADMM against the CVXPY models and the exact AR problem: on one instance, and in total."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from slgm_cvx.checks.audit import Residual, audit
from slgm_cvx.checks.compare import compare
from slgm_cvx.core.messages import table
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import ConvergenceWarning, Solution, Status
from slgm_cvx.solvers.conic.dual import DualModel
from slgm_cvx.solvers.conic.primal import PrimalModel
from slgm_cvx.solvers.default import solve_by_admm
from slgm_cvx.solvers.dispatch import DEFAULT_MAX_ITER, solve, solve_exact_ar
from slgm_cvx.solvers.newton import is_nearly_singular
from slgm_cvx.solvers.run import Run

# From this period (number of frequencies) on, its limit, the exact AR problem, is checked too.
LONG_PERIOD = 24
_DOUBLINGS = 6
WIDE_CHANNELS = 64
OBJECTIVE_TOL = 1e-6
KKT_TOL = 1e-5
# With m channels, the stationarity residual can be √(2·gap / m), so the gap must be far smaller.
ADMM_TOL = 0.4 * KKT_TOL**2
# If CVXPY reports an optimal value that is this far out per channel, its model is misstated.
CLAIM_TOL = 1e-4
KKT_RESIDUALS = ("stationarity", "complementarity", "subgradient")
_OPTIMALITY = {"gap", *KKT_RESIDUALS}
_SCS_ITERATIONS = 40_000
GENERIC = {
    "primal/SCS": (PrimalModel, "SCS"),
    "dual/SCS": (DualModel, "SCS"),
    "primal/Clarabel": (PrimalModel, "CLARABEL"),
    "dual/Clarabel": (DualModel, "CLARABEL"),
}
MOST_UNDECIDED = 0.02
MOST_FAILURES = 0.1
LEAST_NONTRIVIAL = 0.3
# The three limits above are on proportions, which say little with fewer instances than this.
_ENOUGH_FOR_SHARES = 10


def limit_disagreements(problem: Problem, tol: float) -> list[str]:
    """The exact AR optimum by ADMM, CVXPY and growing periods must agree to `tol` per channel."""
    stated = problem.lags, problem.sparse_penalty, problem.rank_penalty
    exact, generic = (
        solve_exact_ar(*stated, tol / 10, method=method, sparse_norm=problem.sparse_norm)
        for method in ("admm", "cvxpy")
    )
    if exact.status is not Status.OPTIMAL:
        return [f"exact: {exact.message}"]
    allowed = tol * problem.n_channels
    found = [f"exact: {residual}" for residual in audit(exact, tol=tol / 10).failures]
    # These bounds hold even if CVXPY stopped short.
    if not generic.dual_objective - allowed <= exact.objective <= generic.objective + allowed:
        found.append(f"exact: {exact.objective:.8g}, but {generic.objective:.8g} by CVXPY")
    for doubling in range(1, _DOUBLINGS + 1):
        longer = solve(replace(problem, period=problem.period << doubling), tol=tol / 10, threads=1)
        if abs(longer.objective - exact.objective) + longer.gap <= allowed:
            return found
    return [*found, f"exact: {exact.objective:.8g}, but the limit is {longer.objective:.8g}"]


@dataclass
class Outcome:
    """`disagreements` show that some code is wrong. `failures` are solvers that did not converge.

    `pairs` counts the channel pairs over all comparisons with the ADMM, and `undecided` those of
    them that the solutions are too inexact to classify as edges or non-edges.
    """

    disagreements: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    nearly_singular: bool = False
    unbounded: bool = False
    has_edges: bool = False
    has_low_rank: bool = False
    kkt_residual: float = 0.0
    objective_difference: float = 0.0
    pairs: int = 0
    undecided: int = 0
    conflicts: int = 0
    iterations: int = 0
    methods: tuple[str, ...] = ()


def check_instance(problem: Problem, tol: float = OBJECTIVE_TOL) -> Outcome:
    """The objectives must agree within `tol` per channel, so each is solved to half of that."""
    outcome = Outcome(nearly_singular=is_nearly_singular(problem.lags))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if problem.n_channels >= WIDE_CHANNELS:
            return _check_wide(outcome, problem, tol)
        reference = solve(problem, tol=min(ADMM_TOL, tol / 2), threads=1)
        _check_admm(outcome, reference, tol)
        for name, (kind, solver) in GENERIC.items():
            model = kind(problem)
            solution = model.solve(solver, tol / 2, max_iter=_SCS_ITERATIONS)
            claim = model.program.value if model.program.status == "optimal" else None
            _check_generic(outcome, name, reference, solution, claim, tol)
        if problem.period >= LONG_PERIOD and not outcome.unbounded:
            outcome.disagreements += limit_disagreements(problem, tol)
    return outcome


def _check_wide(outcome: Outcome, problem: Problem, tol: float) -> Outcome:
    """With many channels CVXPY is too slow, so compare the default solver with the ADMM alone.

    If the default solver also ran only the ADMM, the answers are equal, and just `audit` tests it.
    """
    reference = solve_by_admm(Run(problem, "admm", tol / 2, DEFAULT_MAX_ITER))
    solution = solve(problem, tol=tol / 2, threads=1)
    outcome.iterations, outcome.methods = solution.iterations, solution.methods
    outcome.unbounded = reference.status is Status.UNBOUNDED
    outcome.has_edges, outcome.has_low_rank = bool(solution.edges), bool(solution.low_rank.any())
    outcome.disagreements += [f"admm: {one}" for one in _proven(audit(reference).failures)]
    _check_generic(outcome, "default", reference, solution, None, tol)
    if np.array_equal(solution.sparse, reference.sparse):
        outcome.pairs = outcome.undecided = 0
    return outcome


def _check_admm(outcome: Outcome, solution: Solution, tol: float) -> None:
    outcome.iterations, outcome.methods = solution.iterations, solution.methods
    outcome.unbounded = solution.status is Status.UNBOUNDED
    report = audit(solution, tol=tol / 2, kkt_tol=KKT_TOL)
    outcome.disagreements += [f"admm: {residual}" for residual in _proven(report.failures)]
    if outcome.unbounded:
        return
    outcome.kkt_residual = max(report.residuals[name].value for name in KKT_RESIDUALS)
    outcome.has_edges = bool(report.edges)
    variances = np.diag(solution.problem.lags[0])
    outcome.has_low_rank = bool(variances @ np.diag(solution.low_rank[0]) > 1e-3)


def _check_generic(
    outcome: Outcome,
    name: str,
    reference: Solution,
    solution: Solution,
    claim: float | None,
    tol: float,
) -> None:
    if outcome.unbounded or solution.status is Status.UNBOUNDED:
        if np.isfinite(max(reference.dual_objective, solution.dual_objective)):
            outcome.disagreements.append(f"{name}: one finds no bound, and the other a dual point")
        elif solution.status is not reference.status:
            outcome.failures[name] = solution.message
        return
    channels, failures = reference.problem.n_channels, audit(solution, tol=tol / 2).failures
    if claim is not None and abs(claim - reference.objective) > CLAIM_TOL * channels:
        outcome.disagreements.append(
            f"{name}: FAIL model_value: solved to {claim:.7g}, not {reference.objective:.7g}"
        )
    if solution.status is Status.OPTIMAL:
        comparison = compare(reference, solution, tol=tol)
        failures += comparison.failures
        difference = comparison.residuals["objective"].value
        outcome.objective_difference = max(outcome.objective_difference, difference)
        outcome.pairs += channels * (channels - 1) // 2
        outcome.undecided += len(comparison.undecided)
        outcome.conflicts += len(comparison.conflicts)
    else:
        # A solver may stop short of the optimum, but what it returns must still be feasible.
        outcome.failures[name] = solution.message
        failures = [
            one for one in failures if one.name not in _OPTIMALITY and np.isfinite(solution.gap)
        ]
    outcome.disagreements += [f"{name}: {residual}" for residual in _proven(failures)]


def _proven(failures: list[Residual]) -> list[Residual]:
    return [residual for residual in failures if residual.verdict == "failed"]


def totals(outcomes: Sequence[Outcome]) -> dict[str, float]:
    return {
        "instances": len(outcomes),
        "edges and L": sum(one.has_edges and one.has_low_rank for one in outcomes),
        "unbounded": sum(one.unbounded for one in outcomes),
        "objective": max((one.objective_difference for one in outcomes), default=0.0),
        "KKT": max((one.kkt_residual for one in outcomes), default=0.0),
        "pairs": sum(one.pairs for one in outcomes),
        "undecided": sum(one.undecided for one in outcomes),
        "conflicts": sum(one.conflicts for one in outcomes),
        "solver failures": sum(len(one.failures) for one in outcomes),
        "audit alone": sum(len(one.failures) == len(GENERIC) for one in outcomes),
        "disagreements": sum(bool(one.disagreements) for one in outcomes),
    }


def failure_counts(outcomes: Sequence[Outcome]) -> dict[str, int]:
    return {name: sum(name in one.failures for one in outcomes) for name in GENERIC}


def objections(outcomes: Sequence[Outcome], all_families: bool = True) -> list[str]:
    """The reasons to fail the whole run, if any. Proportions are judged only if `all_families`."""
    total, count, found = totals(outcomes), len(outcomes), []
    if total["disagreements"]:
        found.append(f"{total['disagreements']} of {count} instances show a disagreement")
    # SCS and Clarabel may fail on a nearly singular problem, where `audit` still checks the ADMM.
    expected = [one for one in outcomes if not one.nearly_singular]
    if unchecked := totals(expected)["audit alone"]:
        found.append(f"every generic solver failed on {unchecked} of {count} instances")
    if count < _ENOUGH_FOR_SHARES or not all_families:
        return found
    if total["undecided"] >= MOST_UNDECIDED * max(total["pairs"], 1):
        found.append(f"{total['undecided']} of {total['pairs']} pairs are undecided")
    for name, failures in failure_counts(expected).items():
        if failures > MOST_FAILURES * count:
            found.append(f"{name} failed on {failures} of {count} instances")
    if total["edges and L"] < LEAST_NONTRIVIAL * count:
        found.append(f"only {total['edges and L']} of {count} instances have both edges and an L")
    return found


def family_table(families: Sequence[str], outcomes: Sequence[Outcome]) -> str:
    groups: dict[str, list[Outcome]] = {}
    for family, outcome in zip(families, outcomes, strict=True):
        groups.setdefault(family, []).append(outcome)
    rows = [
        [
            name,
            *(
                f"{value:.1e}" if isinstance(value, float) else value
                for value in totals(group).values()
            ),
        ]
        for name, group in (groups | {"all": list(outcomes)}).items()
    ]
    return table(["family", *totals(outcomes)], rows)
