"""Judging someone else's S and L, against a lower bound that is found and audited here."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.checks import conditions
from slgm_cvx.checks.answer import Answer, checked_blocks
from slgm_cvx.checks.audit import Report, audit_answer, pair_summary
from slgm_cvx.checks.compare import compare_answers
from slgm_cvx.checks.exact import answer_of
from slgm_cvx.core.arrays import Array, positive
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.solution import Solution, Status

# The reference is solved this much more accurately, so that the bound is the answer's own error.
_REFERENCE_SHARE = 0.01


@dataclass(frozen=True)
class Verification(Report):
    """What is proven about an answer.

    Attributes
    ----------
    residuals
        Each `Residual`, by its name.
    feasible, objective, lower_bound
        Whether the answer meets the constraints, its objective, and a bound on the optimum.
    edges, non_edges, undecided, conflicts
        Each pair (p, q) is in one of these, as in `Comparison`.
    suboptimality
        An upper bound on `objective` minus the optimum. If the answer is feasible only to a
        tolerance, it also holds for the exactly feasible one that zeroes forbidden entries and adds
        the least multiple of I to both S_0 and L_0. It is inf if the answer is infeasible.
    distance
        An upper bound on the relative error of S−L: the root mean square of the eigenvalues of
        (S−L)⁻¹ (S−L)* − I, where (S−L)* is the optimum.
    reference
        The solution that gave the lower bound.
    notes
        Likely causes of a failure, and whether S is dense.
    spurious
        The proven non-edges at which S is not exactly zero. They fail only if they cost over `tol`.
    """

    feasible: bool
    objective: float
    lower_bound: float
    suboptimality: float
    distance: float
    edges: tuple[tuple[int, int], ...]
    non_edges: tuple[tuple[int, int], ...]
    undecided: tuple[tuple[int, int], ...]
    conflicts: tuple[tuple[int, int], ...]
    reference: Solution
    notes: tuple[str, ...]
    spurious: tuple[tuple[int, int], ...] = ()

    def __str__(self) -> str:
        return "\n".join(
            [
                super().__str__(),
                pair_summary(self.edges, self.non_edges, self.undecided),
                f"objective {self.objective:.9g}; the optimum is at least {self.lower_bound:.9g}",
                f"proven: at most {self.suboptimality:.2g} above the optimum, "
                f"and S−L within {self.distance:.2g} of it in relative terms",
                *(f"note: {note}" for note in self.notes),
            ]
        )


def verify(
    problem: Problem,
    sparse: ArrayLike,
    low_rank: ArrayLike | None = None,
    *,
    tol: float = 1e-5,
    feasibility_tol: float = 1e-6,
    reference: Solution | None = None,
) -> Verification:
    """Check that S and L from any solver are feasible and optimal.

    Parameters
    ----------
    problem
        The problem that was solved.
    sparse, low_rank
        S and L, of shape (n+1, m, m). L is zero if it is left out.
    tol
        How far above the optimum the objective may be, per channel.
    feasibility_tol
        The limit on each violation of a constraint, on standardised channels.
    reference
        A solution whose dual point gives the lower bound. By default the ADMM finds one. It is
        audited first, so the bound trusts no solver.

    Returns
    -------
    Verification
        True if they are proven to be. Its `verdict` tells "failed" from "undecided".

    Raises
    ------
    ValueError
        If an array has the wrong shape or is not finite, or if the problem has no optimum.

    Examples
    --------
    >>> from slgm_cvx import Problem
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> verify(problem, np.linalg.inv([[1, 0.4], [0.4, 1]])).verdict
    'passed'
    >>> verify(problem, np.eye(2)).verdict
    'failed'
    """
    check_problem(problem)
    tol = positive(tol, "tol")
    sparse = checked_blocks(sparse, "sparse", problem)
    low_rank = 0 * sparse if low_rank is None else checked_blocks(low_rank, "low_rank", problem)
    reference = reference or reference_solution(problem, tol)
    best = answer_of(reference, problem)
    trusted = audit_answer(best, tol)
    if not (trusted.primal_feasible and trusted.dual_feasible):
        if reference.status is Status.UNBOUNDED:
            raise ValueError(f"no answer can be proven optimal. {reference.message}")
        raise ValueError(f"the reference gives no bound for this problem: {trusted.failures[0]}")

    def with_dual(sparse: Array, low_rank: Array) -> Answer:
        return answer_of(replace(reference, sparse=sparse, low_rank=low_rank), problem, best.period)

    given = with_dual(sparse, low_rank)
    as_given = audit_answer(given, tol, feasibility_tol=feasibility_tol)
    answer = given
    if as_given.primal_feasible:
        blocks = _repaired(given, sparse, low_rank)
        answer = with_dual(*blocks)
    repaired = audit_answer(answer, tol, feasibility_tol=feasibility_tol)
    worse = max(as_given, repaired, key=lambda report: report.objective)
    comparison = compare_answers(answer, best, tol)
    checks = {name: as_given.residuals[name] for name in conditions.primal_feasibility(given)}
    checks |= {name: worse.residuals[name] for name in conditions.optimality(answer)}
    # Only a better point can prove an answer wrong. A bound that is too low proves nothing.
    excess = worse.objective - trusted.objective - best.rounding
    unproven = as_given.primal_feasible and excess <= tol * problem.n_channels
    if unproven:
        for name in conditions.optimality(answer):
            checks[name] = replace(checks[name], uncertainty=np.inf)
    checks["support"] = comparison.residuals["support"]

    suboptimality = max(worse.gap, 0) if as_given.primal_feasible else np.inf
    # S−L is also no further from the optimum than from the reference, plus the reference's error.
    apart = given.distance_to(best.precision)
    detour = apart + (1 + apart * best.period**0.5) * conditions.distance_bound(best, trusted.gap)
    distance = detour
    if given.distance_to(answer.precision) < 1e-12:  # the gap speaks of the repaired S−L
        distance = min(conditions.distance_bound(answer, suboptimality), detour)
    notes, spurious = [], conditions.proven_absent(best, trusted.gap) & (given.sizes > 0)
    if spurious.any():
        notes.append(
            f"S is dense: it is up to {given.sizes[spurious].max():.2g}, and not 0, at "
            f"{spurious.sum() // 2} proven non-edges, so its graph needs a threshold"
        )
    if not checks["gap"].passed:
        transposed = with_dual(sparse.mT, low_rank.mT)
        if transposed.distance_to(best.precision) < apart / 10:
            notes.append(
                "the transposed blocks are far closer: here R_j is the mean of y(t) y(t−j)ᵀ"
            )
        if unproven:
            notes.append(
                "undecided: the answer may be within tol, but the reference is too coarse to prove "
                "it, or double precision is"
            )
    return Verification(
        residuals=checks,
        feasible=as_given.primal_feasible,
        objective=given.objective,
        lower_bound=trusted.dual_objective,
        suboptimality=suboptimality,
        distance=distance / problem.n_channels**0.5,
        edges=comparison.edges,
        non_edges=comparison.non_edges,
        undecided=comparison.undecided,
        conflicts=comparison.conflicts,
        reference=reference,
        notes=tuple(notes),
        spurious=conditions.listed(spurious),
    )


def reference_solution(problem: Problem, tol: float) -> Solution:
    """A solution accurate enough to judge answers at `tol`."""
    # Imported here, so that the checks themselves load no solver.
    from slgm_cvx.solvers.dispatch import solve_quietly

    # A looser bound than was asked for is still a bound, and the notes say when it matters.
    return solve_quietly(problem, tol=max(tol * _REFERENCE_SHARE, 1e-12))


def _repaired(given: Answer, sparse: Array, low_rank: Array) -> tuple[Array, Array]:
    """The exactly feasible answer next to one that is feasible to a tolerance."""
    problem = given.problem
    sparse = np.where(np.isinf(given.pair_penalties), 0, sparse)
    low_rank = low_rank * given.has_low_rank
    lift = max(-np.linalg.eigvalsh(given.low_rank_symbol).min(), 0) * given.has_low_rank
    for blocks in (sparse, low_rank):
        blocks[0] = (blocks[0] + blocks[0].T) / 2 + np.diag(lift / np.diag(problem.lags[0]))
    return sparse, low_rank
