"""An audit of any solution, from its arrays alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.checks import conditions
from slgm_cvx.checks.answer import Answer
from slgm_cvx.checks.exact import answer_from, answer_of
from slgm_cvx.core.arrays import positive
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Solution, Status

FEASIBILITY_TOL = 1e-9


@dataclass(frozen=True)
class Residual:
    """One condition: how far it is from holding, and how far it may be.

    Attributes
    ----------
    name, condition
        Its key in a report, and the condition in words.
    value, limit
        It holds if `value` ≤ `limit`.
    uncertainty
        How much too large `value` may be, through no fault of the answer.
    """

    name: str
    value: float
    limit: float
    condition: str
    uncertainty: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether the value is within its limit."""
        return self.value <= self.limit

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" and "undecided", which is within the uncertainty."""
        if self.passed:
            return "passed"
        return "undecided" if self.value - self.uncertainty <= self.limit else "failed"

    def __str__(self) -> str:
        relation = "<=" if self.passed else "> "
        verdict = {"passed": "ok  ", "failed": "FAIL", "undecided": "?   "}[self.verdict]
        numbers = f"{self.value:8.2e} {relation} {self.limit:7.1e}"
        condition = self.condition if self.passed else f"required: {self.condition}"
        return f"{verdict} {self.name:<24}{numbers}  {condition}"


@dataclass(frozen=True)
class Report:
    """The result of a check. It is true if it passed, and `str` gives it as a table.

    Attributes
    ----------
    residuals
        Each `Residual`, by its name.
    """

    residuals: Mapping[str, Residual]

    @property
    def failures(self) -> list[Residual]:
        """The residuals that are over their limits."""
        return [residual for residual in self.residuals.values() if not residual.passed]

    @property
    def passed(self) -> bool:
        """Whether every residual is within its limit."""
        return not self.failures

    @property
    def verdict(self) -> str:
        """One of "passed", "failed" and "undecided", which is not proven either way."""
        verdicts = {residual.verdict for residual in self.failures}
        return "failed" if "failed" in verdicts else "undecided" if verdicts else "passed"

    def __bool__(self) -> bool:
        # Otherwise `assert audit(solution)` could never fail.
        return self.passed

    def __str__(self) -> str:
        return "\n".join(map(str, self.residuals.values()))


@dataclass(frozen=True)
class Audit(Report):
    """The result of `audit`. It is true if it passed, and `str` gives it as a table.

    Attributes
    ----------
    residuals
        Each `Residual`, by its name.
    objective, dual_objective, gap
        The bounds and their difference, computed anew from the arrays.
    primal_feasible, dual_feasible
        Whether (S, L) and (Σ, V) meet their constraints.
    edges, non_edges, undecided
        The pairs (p, q) that are clearly edges, that are proven to be none, and the rest.
    unbounded
        Whether what was audited is the ray that proves that there is no optimum.
    """

    objective: float
    dual_objective: float
    gap: float
    primal_feasible: bool
    dual_feasible: bool
    edges: tuple[tuple[int, int], ...]
    non_edges: tuple[tuple[int, int], ...]
    undecided: tuple[tuple[int, int], ...]
    unbounded: bool = False

    def __str__(self) -> str:
        if self.unbounded:
            return f"{super().__str__()}\nthese residuals are of the ray behind 'unbounded'"
        return f"{super().__str__()}\n{pair_summary(self.edges, self.non_edges, self.undecided)}"


def audit(
    subject: Solution | Problem,
    sparse: ArrayLike | None = None,
    low_rank: ArrayLike | None = None,
    covariance_symbol: ArrayLike | None = None,
    multiplier_symbol: ArrayLike | None = None,
    *,
    tol: float = 1e-5,
    kkt_tol: float | None = None,
    feasibility_tol: float = FEASIBILITY_TOL,
) -> Audit:
    """Check feasibility, the gap and the KKT conditions of a solution, trusting no solver.

    A solution with the status "unbounded" passes if its ray proves that.

    Parameters
    ----------
    subject
        A `Solution`, or a `Problem` if the four arrays follow.
    sparse, low_rank
        S and L, of shape (n+1, m, m).
    covariance_symbol, multiplier_symbol
        Σ and V, of shape (N//2+1, m, m).
    tol
        The limit on the gap per channel.
    kkt_tol
        One limit for the three KKT residuals. By default they have those that `tol` implies: 2√tol
        for stationarity, and `tol` for the other two.
    feasibility_tol
        The limit on each violation of a constraint, on standardised channels.

    Returns
    -------
    Audit
        True if every residual is within its limit.

    Examples
    --------
    >>> from slgm_cvx import Problem, solve
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> audit(solve(problem)).verdict
    'passed'
    """
    arrays = [
        array
        for array in (sparse, low_rank, covariance_symbol, multiplier_symbol)
        if array is not None
    ]
    if isinstance(subject, Problem) and len(arrays) == 4:
        return audit_answer(answer_from(subject, *arrays), tol, kkt_tol, feasibility_tol)
    if isinstance(subject, Solution) and not arrays:
        if subject.status is Status.UNBOUNDED:
            return _audit_ray(answer_of(subject), positive(feasibility_tol, "feasibility_tol"))
        return audit_answer(answer_of(subject), tol, kkt_tol, feasibility_tol, subject)
    raise TypeError(
        "audit takes a Solution alone, or a Problem and four arrays; for only S and L, use verify"
    )


def audit_answer(
    answer: Answer,
    tol: float,
    kkt_tol: float | None = None,
    feasibility_tol: float = FEASIBILITY_TOL,
    claims: Solution | None = None,
) -> Audit:
    tol, feasibility_tol = positive(tol, "tol"), positive(feasibility_tol, "feasibility_tol")
    primal, dual = conditions.primal_feasibility(answer), conditions.dual_feasibility(answer)
    gap = answer.gap
    values = primal | dual
    if claims:
        values["reported_objectives"] = _misreport(answer, claims)
    limits = dict.fromkeys(values, feasibility_tol) | {"gap": tol}
    # Two ways to compute an objective agree no better than rounding allows.
    limits["reported_objectives"] = feasibility_tol + answer.rounding / answer.channels
    if kkt_tol is None:
        limits |= {"stationarity": 2 * math.sqrt(tol), "complementarity": tol, "subgradient": tol}
    else:
        kkt_names = ("stationarity", "complementarity", "subgradient")
        limits |= dict.fromkeys(kkt_names, positive(kkt_tol, "kkt_tol"))
    optimality = conditions.optimality(answer)
    values |= optimality
    uncertainties = dict.fromkeys(optimality, answer.excusable)
    uncertainties["stationarity"] = 2 * math.sqrt(answer.excusable)

    primal_feasible, dual_feasible = (
        max(part.values()) <= feasibility_tol for part in (primal, dual)
    )
    proven_gap = gap if primal_feasible and dual_feasible else np.inf
    absent = conditions.proven_absent(answer, proven_gap)
    present = ~absent & (answer.sizes > conditions.size_error(answer, proven_gap))
    return Audit(
        residuals={
            name: Residual(
                name, value, limits[name], conditions.CONDITIONS[name], uncertainties.get(name, 0)
            )
            for name, value in values.items()
        },
        objective=answer.objective,
        dual_objective=answer.dual_objective,
        gap=gap,
        primal_feasible=primal_feasible,
        dual_feasible=dual_feasible,
        edges=conditions.listed(present),
        non_edges=conditions.listed(absent),
        undecided=conditions.listed(~present & ~absent),
    )


def _audit_ray(answer: Answer, feasibility_tol: float) -> Audit:
    # A direction that is slightly infeasible could have a low objective for that reason alone.
    limit = min(feasibility_tol, conditions.RAY_ROUNDING)
    checks = {
        name: Residual(
            name, value, limit * (1 if name == "ray_cost" else 20), conditions.CONDITIONS[name]
        )
        for name, value in conditions.ray(answer).items()
    }
    pairs = conditions.listed(np.ones((answer.channels, answer.channels), bool))
    feasible = all(check.passed for name, check in checks.items() if name != "ray_cost")
    return Audit(checks, -np.inf, -np.inf, np.inf, feasible, False, (), (), pairs, unbounded=True)


def _misreport(answer: Answer, claims: Solution) -> float:
    claimed = np.array([claims.objective, claims.dual_objective, claims.gap])
    actual = np.array([answer.objective, answer.dual_objective, answer.gap])
    differs = claimed != actual  # equal infinities agree
    # Positive where the claim is better than the arrays are.
    errors = np.array([-1, 1, -1])[differs] * (claimed[differs] - actual[differs])
    # The exact solver's bounds have a margin for its spectral factor, so they may be more modest.
    errors = errors if answer.problem.exact else np.abs(errors)
    return float(errors.max(initial=0)) / answer.channels


def pair_summary(*verdicts: tuple[tuple[int, int], ...]) -> str:
    edges, non_edges, undecided = verdicts
    counts = f"{len(edges)} edges, {len(non_edges)} proven non-edges, {len(undecided)} undecided"
    return f"pairs: {counts}{pair_list(undecided)}"


def pair_list(pairs: tuple[tuple[int, int], ...], most: int = 12) -> str:
    """The pairs after a colon, or nothing if there are none."""
    shown = " ".join(f"({p},{q})" for p, q in pairs[:most])
    return (f": {shown}" if pairs else "") + (
        f" and {len(pairs) - most} more" if pairs[most:] else ""
    )
