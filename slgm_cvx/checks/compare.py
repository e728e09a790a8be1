"""A comparison of two solutions of one problem."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.checks import conditions
from slgm_cvx.checks.answer import Answer
from slgm_cvx.checks.audit import FEASIBILITY_TOL, Report, Residual, pair_list, pair_summary
from slgm_cvx.checks.exact import answer_of
from slgm_cvx.core.arrays import Array, positive
from slgm_cvx.core.solution import Solution


@dataclass(frozen=True)
class Comparison(Report):
    """The result of `compare`. It is true if it passed, and `str` gives it as a table.

    Attributes
    ----------
    residuals
        Those of `feasibility`, `objective`, `precision` (S−L), `support` and `rank`.
    edges, non_edges, undecided, conflicts
        Each pair (p, q) is in one of these.
    ranks
        For each solution, the least and the greatest estimated rank of L over the frequencies.
        They are no bounds, and no verdict rests on them.
    """

    edges: tuple[tuple[int, int], ...]
    non_edges: tuple[tuple[int, int], ...]
    undecided: tuple[tuple[int, int], ...]
    conflicts: tuple[tuple[int, int], ...]
    ranks: tuple[tuple[int, int], ...]

    def __str__(self) -> str:
        ranks = " and ".join(
            f"{low}" if low == high else f"{low} to {high}" for low, high in self.ranks
        )
        pairs = pair_summary(self.edges, self.non_edges, self.undecided)
        return f"{super().__str__()}\n{pairs}\nestimated rank of L: {ranks}"


def compare(first: Solution, second: Solution, *, tol: float = 1e-5) -> Comparison:
    """Check that two solutions differ no more than two accurate answers can.

    Both are measured on the first one's problem, from their arrays alone. Agreement does not make
    them optimal: `audit` checks that.

    Parameters
    ----------
    first, second
        Solutions with the same channels and order.
    tol
        The gap per channel that each is allowed.

    Returns
    -------
    Comparison
        True if they agree.
    """
    one = answer_of(first)
    return compare_answers(one, answer_of(second, first.problem, one.period), tol)


def compare_answers(first: Answer, second: Answer, tol: float) -> Comparison:
    answers, channels = (first, second), first.channels
    allowed = positive(tol, "tol") * channels
    violations = [max(conditions.primal_feasibility(answer).values()) for answer in answers]
    uppers = [
        answer.objective if violation <= FEASIBILITY_TOL else np.inf
        for answer, violation in zip(answers, violations, strict=True)
    ]
    lowers = [_lower_bound(answer) for answer in answers]
    # Each point is judged by the better of the two bounds on the other side.
    noise = max(first.rounding, second.rounding)
    primal_gaps = [upper - max(lowers) + noise for upper in uppers]
    dual_gaps = [min(uppers) - lower + noise for lower in lowers]

    absent = np.logical_or(*map(conditions.proven_absent, answers, dual_gaps))
    present, absent, conflicts = _judge_edges(answers, primal_gaps, allowed, absent)
    ranks = [
        conditions.estimated_ranks(one, min(g, allowed))
        for one, g in zip(answers, primal_gaps, strict=True)
    ]
    # The overlap of one's L with the other's V is a term of the gap between those two points.
    overlaps = [
        dual.overlap(primal.low_rank) / channels if lower > -np.inf else 0
        for primal, dual, lower in zip(answers[::-1], answers, lowers, strict=True)
    ]

    finite = np.isfinite([first.objective, second.objective]).all()
    checks = [
        Residual("feasibility", max(violations), FEASIBILITY_TOL, "both S and L are feasible"),
        Residual(
            "objective",
            abs(first.objective - second.objective) / channels if finite else np.inf,
            tol,
            "the objectives agree, per channel",
            min(first.rounding, second.rounding),
        ),
        Residual(
            "precision",
            first.distance_to(second.precision) / channels**0.5,
            conditions.mutual_distance_bound(first, allowed) / channels**0.5,
            "S−L agrees, in relative terms",
        ),
        Residual(
            "support",
            len(conditions.listed(conflicts)),
            0,
            "no decided pair is in conflict" + pair_list(conditions.listed(conflicts)),
        ),
        Residual(
            "rank", max(overlaps), 2 * tol, "each L lies in the null space of the other's V", noise
        ),
    ]
    return Comparison(
        residuals={check.name: check for check in checks},
        edges=conditions.listed(present & ~conflicts),
        non_edges=conditions.listed(absent & ~conflicts),
        undecided=conditions.listed(~(present | absent | conflicts)),
        conflicts=conditions.listed(conflicts),
        ranks=tuple((int(one.min()), int(one.max())) for one in ranks),
    )


def _lower_bound(answer: Answer) -> float:
    feasible = max(conditions.dual_feasibility(answer).values()) <= FEASIBILITY_TOL
    return answer.dual_objective if feasible else -np.inf


def _judge_edges(
    answers: tuple[Answer, Answer], gaps: list[float], allowed: float, absent: Array
) -> tuple[Array, Array, Array]:
    """The pairs that are edges in both answers, absent from both, and wrong in one."""
    errors = [conditions.size_error(answer, gap) for answer, gap in zip(answers, gaps, strict=True)]
    # An answer that is less accurate than it should be gets no wider tolerance for that.
    margins = [
        conditions.size_error(a, min(gap, allowed)) for a, gap in zip(answers, gaps, strict=True)
    ]
    claims = [answer.sizes > margin for answer, margin in zip(answers, margins, strict=True)]
    conflicts = np.zeros_like(absent)
    present = np.zeros_like(absent)
    for one, other in ((0, 1), (1, 0)):
        sure = answers[one].sizes > errors[one]
        present |= sure & (answers[other].sizes > answers[one].sizes / 2)
        # A certified answer may differ here, as S and L can trade a pair at almost no cost.
        if gaps[other] > allowed + 2 * answers[one].rounding:
            lead = answers[one].sizes - answers[other].sizes
            conflicts |= ~claims[other] & (lead > errors[one] + margins[other])
            conflicts |= claims[other] & absent
    return present & ~absent, absent & ~(claims[0] | claims[1]), conflicts
