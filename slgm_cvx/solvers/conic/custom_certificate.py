"""The duality gap of a CVXPY model that a user has extended with constraints or penalties."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array, frozen, positive
from slgm_cvx.core.certificate import gap_between
from slgm_cvx.core.solution import HasGraph, Status, edges
from slgm_cvx.solvers.conic.custom_bounds import lower_bound, upper_bound
from slgm_cvx.solvers.conic.custom_terms import CustomTerms, Statement
from slgm_cvx.solvers.conic.program import leftover_notice

# Rounding in the constraints may put the upper bound this far below the lower one, per channel.
_CROSSING = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class ExtendedCertificate(HasGraph):
    """Bounds on the optimum of an extended model, computed outside the conic solver.

    Attributes
    ----------
    sparse, low_rank
        The solver's S and L, of shape (n+1, m, m), moved until they meet every constraint. Pairs
        of S that differ from zero only by the solver's error are set to exactly zero.
    objective
        The extended objective there, or inf if no such point was found.
    dual_objective
        A lower bound on the extended optimum, or −inf if none was found.
    gap
        Their difference.
    status, message
        `Status.OPTIMAL` if gap / m ≤ `tol`, or else `Status.INACCURATE`; and an explanation.
    """

    sparse: Array
    low_rank: Array
    objective: float
    dual_objective: float
    gap: float
    tol: float
    status: Status
    message: str

    def __repr__(self) -> str:
        return (
            f"ExtendedCertificate(status='{self.status}', objective={self.objective:.8g}, "
            f"dual_objective={self.dual_objective:.8g}, edges={len(self.edges)}, "
            f"gap/m={self.gap / self.sparse.shape[1]:.2g})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class JointCertificate:
    """Bounds on the optimum of a `JointModel`'s program, computed outside the conic solver.

    Attributes
    ----------
    sparse, low_rank
        For each problem, S and L as in `ExtendedCertificate`.
    objective, dual_objective, gap, status, message
        As in `ExtendedCertificate`, where m counts the channels of all problems together.
    """

    sparse: tuple[Array, ...]
    low_rank: tuple[Array, ...]
    objective: float
    dual_objective: float
    gap: float
    tol: float
    status: Status
    message: str

    @property
    def edges(self) -> list[list[tuple[int, int]]]:
        """For each problem, the linked pairs (p, q) with p < q."""
        return list(map(edges, self.sparse))

    def __repr__(self) -> str:
        return (
            f"JointCertificate(status='{self.status}', objective={self.objective:.8g}, "
            f"gap={self.gap:.2g}, edges={list(map(len, self.edges))})"
        )


@np.errstate(all="ignore")  # trial points may lie outside the domain of an atom
def certify_extension(
    statements: Sequence[Statement], program: cp.Problem, tol: float
) -> JointCertificate:
    if not isinstance(program, cp.Problem):
        raise TypeError(f"program must be a cvxpy.Problem, not {type(program).__name__}")
    if program.status in cp.settings.INF_OR_UNB:
        raise ValueError(f"there is nothing to certify: the program is {program.status}")
    extension, notice = CustomTerms(program, statements), leftover_notice(program)
    values = [one.values for one in statements if one.values]
    if len(values) < len(statements):
        raise ValueError("the model has no values: solve the program first")
    given = np.concatenate([np.stack(one[:2]) for one in values], axis=None)
    forms, tol = extension.forms, positive(tol, "tol")
    channels, offset = sum(form.channels for form in forms), sum(form.offset for form in forms)
    allowed = tol * channels
    upper, feasible = upper_bound(extension, given, 1e-3 * allowed)
    if not extension.is_defined_at(given):
        given = feasible
    enough = upper - allowed if upper < np.inf else -np.inf
    lower = lower_bound(extension, given, [one[2:] for one in values], enough)
    gap = gap_between(upper, lower, _CROSSING * channels)
    if gap == np.inf and lower > upper:
        raise ValueError(
            f"this extension cannot be certified: its lower bound is {lower - upper:.2g} above its "
            "upper one, so CVXPY gave a wrong value or gradient for one of its atoms"
        )
    reached = f"gap / m = {gap / channels:.2g}"
    if gap <= allowed:
        message = f"Certified optimal for the extended problem: {reached} is within tol = {tol:g}."
        message += f" {notice}" if notice else ""
    else:
        message = f"Not certified: {reached} is above tol = {tol:g}. "
        message += notice or "Solve more accurately, at the parameters' present values."
        if upper == np.inf:
            message += " No point near the solver's was found that meets every constraint."
        if lower == -np.inf:
            message += " No feasible dual point was found near the solver's."
    parts = [part / form.units for part, form in zip(extension.parts(feasible), forms, strict=True)]
    return JointCertificate(
        sparse=tuple(frozen(part[0]) for part in parts),
        low_rank=tuple(frozen(part[1]) for part in parts),
        objective=upper + offset,
        dual_objective=lower + offset,
        gap=gap,
        tol=tol,
        status=Status.OPTIMAL if gap <= allowed else Status.INACCURATE,
        message=message,
    )
