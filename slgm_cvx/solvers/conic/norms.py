"""Each pair's norm and dual norm in CVXPY, stated apart from those that the ADMM uses."""

from collections.abc import Callable, Sequence

import cvxpy as cp

from slgm_cvx.core.arrays import Array
from slgm_cvx.solvers.conic.symbols import Expression

_Norm = Callable[[Expression], Expression]


def _largest(columns: Expression) -> Expression:
    return cp.max(cp.abs(columns), axis=0)


def _total(columns: Expression) -> Expression:
    return cp.sum(cp.abs(columns), axis=0)


def _length(columns: Expression) -> Expression:
    return cp.norm(columns, 2, axis=0)


_NORM_AND_DUAL: dict[str, tuple[_Norm, _Norm]] = {
    "max": (_largest, _total),
    "l2": (_length, _length),
    "l1": (_total, _largest),
}


def pair_entries(blocks: Sequence[Expression], p: Array, q: Array) -> list[Expression]:
    """C_0[p,q], then C_j[p,q] and C_j[q,p] for j ≥ 1."""
    return [block[p, q] for block in blocks] + [block[q, p] for block in blocks[1:]]


def pair_norms(name: str, sparse: Sequence[Expression], p: Array, q: Array) -> Expression:
    """The terms of h for these pairs."""
    now, *lagged = pair_entries(sparse, p, q)
    return _NORM_AND_DUAL[name][0](cp.vstack([now, *(2 * entry for entry in lagged)]))


def pair_dual_norms(name: str, deviation: Sequence[Expression], p: Array, q: Array) -> Expression:
    """What the dual holds to the sparse penalty, for these pairs."""
    now, *lagged = pair_entries(deviation, p, q)
    return _NORM_AND_DUAL[name][1](cp.vstack([2 * now, *lagged]))
