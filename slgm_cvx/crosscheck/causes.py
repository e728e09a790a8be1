"""The usual mistakes of a solver, recognised by the problem that its answer does solve."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slgm_cvx.checks.answer import Answer, inner
from slgm_cvx.checks.exact import answer_of
from slgm_cvx.checks.verify import Verification
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import ConvergenceWarning, Status
from slgm_cvx.solvers.dispatch import solve

# An explanation must bring the answer this many times nearer to an optimum.
_NEARER = 5
_TOL = 1e-8


def likely_cause(
    problem: Problem, sparse: Array, low_rank: Array, report: Verification
) -> str | None:
    """Why S and L failed `report`, if that can be recognised."""
    answer = answer_of(replace(report.reference, sparse=sparse, low_rank=low_rank), problem)
    if answer.precision_levels.min() <= 0:
        return None
    error = answer.distance_to(answer_of(report.reference, problem, answer.period).precision)
    if report.residuals["gap"].passed and not report.feasible and error < 1e-3:
        return None
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for cause, precision in _other_optima(problem, answer):
            if answer.distance_to(precision) < error / _NEARER:
                return cause
    if report.feasible and error < 0.3 * np.sqrt(problem.n_channels):
        return (
            "none of the usual mistakes fits. The answer is feasible, so the solver may have "
            "stopped early, or it may minimise another objective"
        )
    return None


def _other_optima(problem: Problem, answer: Answer) -> Iterator[tuple[str, Array]]:
    """For each mistake, the symbol of the S−L that it leads to."""
    variants = list(_variants(problem, answer))
    for index, (cause, variant) in enumerate(variants):
        if index == len(variants) - 2 and answer.has_low_rank and problem.order:
            # The printed dual comes before the two guesses, which could imitate it.
            yield from _printed_optimum(problem)
        solution = solve(variant, tol=_TOL, max_iter=500)
        if solution.status is not Status.UNBOUNDED:
            yield cause, answer_of(solution, problem, answer.period).precision


def _variants(problem: Problem, answer: Answer) -> Iterator[tuple[str, Problem]]:
    def scaled(sparse: float, rank: float) -> Problem:
        return replace(
            problem,
            sparse_penalty=sparse * problem.sparse_penalty if sparse else 0,
            rank_penalty=rank * problem.rank_penalty,
        )

    if problem.order:
        yield (
            "transposed lags: here R_j is the mean of y(t) y(t−j)ᵀ, and S_j and L_j follow it",
            replace(problem, lags=problem.lags.mT),
        )
    if (period := problem.period) > 1:
        scaling = "the paper's scaling of the penalties: here a = λ_S / N and b = λ_L"
        for sparse, rank in ((1 / period, 1), (period, 1), (1 / period, 1 / period)):
            yield scaling, scaled(sparse, rank)
    yield "the sparse penalty is ignored", scaled(0, 1)
    if answer.has_low_rank:
        yield (
            "L is left out, as if the rank penalty were infinite",
            replace(problem, rank_penalty=np.inf),
        )
    sparse, rank = _implied_factors(answer)
    yield f"the answer is optimal for {sparse:.3g} times the sparse penalty", scaled(sparse, 1)
    yield f"the answer is optimal for {rank:.3g} times the rank penalty", scaled(1, rank)


def _implied_factors(answer: Answer) -> tuple[float, float]:
    """The multiples of the two penalties at which ⟨Z, S⟩ = a·h(S) and ⟨W + Z, L⟩ = 0 hold."""
    deviation = answer.band(np.linalg.inv(answer.precision)) - answer.lags
    sparse_cost = float(answer.pair_costs.sum()) / 2
    off_diagonal = answer.sparse * (answer.pair_costs > 0)
    gains = inner(deviation, off_diagonal), -inner(deviation, answer.low_rank)
    costs = sparse_cost, answer.penalties - sparse_cost
    sparse, rank = (g / c if min(g, c) > 1e-9 else 1.0 for g, c in zip(gains, costs, strict=True))
    return sparse, rank


def _printed_optimum(problem: Problem) -> Iterator[tuple[str, Array]]:
    from slgm_cvx.solvers.conic.printed import PrintedDualModel  # loads CVXPY

    if problem.exact:
        return
    cause = "the paper's printed dual, which takes V to be banded and is another problem"
    printed = answer_of(PrintedDualModel(problem).solve("CLARABEL", 1e-6))
    if printed.covariance_levels.min() > 0:
        yield cause, np.linalg.inv(printed.covariance)
    # Its L need not be semidefinite, and an answer may have been repaired for that.
    yield cause, printed.precision
