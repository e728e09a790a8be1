"""Someone else's solver on one instance, and the likely cause if it is wrong.

Each common mistake, such as transposed lags, amounts to solving a different problem. It is the
likely cause if the answer is near that problem's optimum. `Problem` defines S, L, R, a, h and W.
"""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from operator import attrgetter
from typing import Any

import numpy as np

from slgm_cvx.checks.answer import Answer, checked_blocks, inner
from slgm_cvx.checks.exact import answer_of
from slgm_cvx.checks.verify import Verification, reference_solution, verify
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.penalty import NORMS, weight_blocks
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import ConvergenceWarning, Solution, Status
from slgm_cvx.crosscheck.processes import time_limited
from slgm_cvx.solvers.dispatch import solve, solve_quietly

# A mistake fits if the answer is this many times nearer to its optimum than to the true one.
_NEARER = 5
_TOL = 1e-8
NO_USUAL_CAUSE = (
    "none of the usual mistakes fits. The answer is feasible, so the solver may have stopped "
    "early, or it may minimise another objective"
)
_DIAGONAL = "the diagonal of S is penalised too, as in regain: here it is free"
_MULTIPLES = {
    "2": "twice the sparse penalty: h counts each pair once, so a solver that counts both "
    "triangles, as scikit-learn, GGLasso and regain do, needs a / 2",
    "0.5": "half the sparse penalty: each pair is penalised by all of a",
}
VERDICTS = ("passed", "failed", "undecided", "no optimum", "skipped")


def likely_causes(
    problem: Problem, sparse: Array, low_rank: Array, report: Verification
) -> list[str]:
    """The mistake that best explains why S and L failed `report`, and any nearly as likely."""
    answer = answer_of(replace(report.reference, sparse=sparse, low_rank=low_rank), problem)
    best = answer_of(report.reference, problem, answer.period)
    if (mixed_up := _mixed_up_outputs(answer, best)) or answer.precision_levels.min() <= 0:
        return mixed_up
    error = answer.distance_to(best.precision)
    if report.residuals["gap"].passed and not report.feasible and error < 1e-3:
        return []
    distances: dict[str, float] = {}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for cause, precision in _other_optima(problem, answer):
            distances[cause] = min(answer.distance_to(precision), distances.get(cause, np.inf))
        # The paper's dual needs CVXPY, so it is tried only if no other mistake fits closely.
        if min(distances.values(), default=np.inf) > error / _NEARER**2:
            for cause, precision in _printed_optimum(problem, answer):
                distances[cause] = min(answer.distance_to(precision), distances.get(cause, np.inf))
    as_good = max(2 * min(distances.values(), default=0), error / _NEARER**3)
    causes = [one for one, left in distances.items() if left <= min(as_good, error / _NEARER)]
    if not causes and report.feasible and error < 0.3 * np.sqrt(problem.n_channels):
        return [NO_USUAL_CAUSE]
    return causes


def _mixed_up_outputs(answer: Answer, best: Answer) -> list[str]:
    """The mistakes in which the optimum is found, but the wrong matrices are returned."""
    errors = {
        "S−L is returned as S: add L to it": answer.sparse - best.sparse + best.low_rank,
        "L has the wrong sign: it is semidefinite, and the inverse spectrum is S−L": (
            answer.low_rank + best.low_rank
        ),
    }
    size = np.linalg.norm(best.low_rank)
    return [cause for cause, error in errors.items() if np.linalg.norm(error) < size / _NEARER]


def _other_optima(problem: Problem, answer: Answer) -> Iterator[tuple[str, Array]]:
    """For each mistake, the inverse spectrum S−L that it leads to, at each frequency."""
    for cause, variant in _variants(problem, answer):
        solution = solve(variant, tol=_TOL, max_iter=500)
        if solution.status is not Status.UNBOUNDED:
            yield cause, answer.symbol((solution.sparse - solution.low_rank) * answer.units)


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
        least, period = 2 * problem.order + 1, problem.period
        for other in {least, period // 2 + 1, period - 1, period + 1, 2 * period, 64} - {period}:
            if other >= least and not problem.exact:
                cause = (
                    "the wrong period: the mean is over all N frequencies 2πk/N, with N = period"
                )
                yield cause, replace(problem, period=other)
        for norm in NORMS:
            if norm != problem.sparse_norm:
                yield f"h takes the {norm} norm of each pair", replace(problem, sparse_norm=norm)
    for factor, cause in _MULTIPLES.items():
        yield cause, scaled(float(factor), 1)
    if isinstance(problem.sparse_penalty, float) and problem.sparse_penalty < np.inf:
        yield _DIAGONAL, _with_diagonal_penalty(problem)
        yield f"{_DIAGONAL}; and {_MULTIPLES['2']}", _with_diagonal_penalty(scaled(2, 1))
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
    multiple = f"the answer is optimal for {sparse:.3g} times the sparse penalty"
    yield _MULTIPLES.get(f"{round(sparse, 2):g}", multiple), scaled(sparse, 1)
    yield f"the answer is optimal for {rank:.3g} times the rank penalty", scaled(1, rank)


def _with_diagonal_penalty(problem: Problem) -> Problem:
    """Add (a/2)·tr S_0 to the objective. As S = (S−L) + L, that adds (a/2)·I to R_0 and W_0."""
    shift = weight_blocks(problem.sparse_penalty / 2, problem.lags.shape)
    rank = problem.rank_penalty
    if np.isfinite(rank).all():
        rank = weight_blocks(rank, shift.shape) + shift
    return replace(problem, lags=problem.lags + shift, rank_penalty=rank)


def _implied_factors(answer: Answer) -> tuple[float, float]:
    """The factors on a and W at which the conditions ⟨Z, S⟩ = a·h(S) and ⟨W + Z, L⟩ = 0 hold."""
    # Z is the fitted autocovariances minus the sample's. The conditions hold at any optimum.
    deviation = answer.band(np.linalg.inv(answer.precision)) - answer.lags
    sparse_cost = float(answer.pair_costs.sum()) / 2
    off_diagonal = answer.sparse * (answer.pair_costs > 0)
    gains = inner(deviation, off_diagonal), -inner(deviation, answer.low_rank)
    costs = sparse_cost, answer.penalties - sparse_cost
    sparse, rank = (g / c if min(g, c) > 1e-9 else 1.0 for g, c in zip(gains, costs, strict=True))
    return sparse, rank


def _printed_optimum(problem: Problem, answer: Answer) -> Iterator[tuple[str, Array]]:
    if problem.exact or not (answer.has_low_rank and problem.order):
        return
    from slgm_cvx.solvers.conic.dual import PrintedDualModel  # loads CVXPY

    cause = "the paper's printed dual, which takes V to be banded and is another problem"
    printed = answer_of(PrintedDualModel(problem).solve("CLARABEL", 1e-6))
    if printed.covariance_levels.min() > 0:
        yield cause, np.linalg.inv(printed.covariance)
    # The L from the paper's dual need not be semidefinite, and the solver may have corrected that.
    yield cause, printed.precision


@dataclass
class Judgement:
    """`verdict` is one of `VERDICTS`, of which only "failed" shows a fault in the solver.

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
