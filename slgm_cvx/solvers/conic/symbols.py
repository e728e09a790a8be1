"""Hermitian matrices, Fourier sums and norms as CVXPY expressions, in real arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array

# CVXPY's atoms are not annotated, so nothing narrower can be checked.
Expression: TypeAlias = Any
_Norm = Callable[[Expression], Expression]


@dataclass(frozen=True)
class Frequency:
    """θ_k = 2πk/N, and its weight in a mean over all N frequencies, which includes that of −θ_k."""

    angle: float
    weight: float
    is_real: bool


def frequencies(order: int, period: int) -> list[Frequency]:
    """k = 0..N//2. At order 0 all frequencies are alike, and one stands for all."""
    period = period if order else 1
    grid = []
    for k in range(period // 2 + 1):
        is_real = 2 * k in (0, period)
        grid.append(Frequency(2 * np.pi * k / period, (1 if is_real else 2) / period, is_real))
    return grid


@dataclass(frozen=True)
class Hermitian:
    """A + iB, where B is None for a real matrix."""

    real: Expression
    imag: Expression | None

    @classmethod
    def variable(cls, channels: int, at: Frequency) -> "Hermitian":
        real = cp.Variable((channels, channels), symmetric=True)
        if at.is_real or channels == 1:
            return cls(real, None)
        upper = cp.vec_to_upper_tri(cp.Variable(channels * (channels - 1) // 2), strict=True)
        return cls(real, upper - upper.T)

    @property
    def embedded(self) -> Expression:
        """[[A, −B], [B, A]], which has each eigenvalue of A + iB twice."""
        if self.imag is None:
            return self.real
        return cp.bmat([[self.real, -self.imag], [self.imag, self.real]])

    @property
    def log_det(self) -> Expression:
        return cp.log_det(self.embedded) / (1 if self.imag is None else 2)

    def parts(self, scale: Array) -> tuple[Expression, Expression]:
        """A and B, each multiplied by `scale` entry by entry."""
        imag = np.zeros_like(scale) if self.imag is None else self.imag
        return cp.multiply(self.real, scale), cp.multiply(imag, scale)

    @property
    def value(self) -> Array:
        return np.asarray(self.real.value + (0 if self.imag is None else 1j * self.imag.value))


def symbol(blocks: Sequence[Expression], at: Frequency) -> Hermitian:
    """C(θ) = C_0 + Σ_j (C_j e^{−ijθ} + C_jᵀ e^{ijθ})."""
    lagged = list(enumerate(blocks))[1:]
    real = blocks[0] + sum(np.cos(j * at.angle) * (block + block.T) for j, block in lagged)
    if at.is_real:
        return Hermitian(real, None)
    return Hermitian(real, sum(np.sin(j * at.angle) * (block.T - block) for j, block in lagged))


def band(symbols: Sequence[Hermitian], grid: Sequence[Frequency], lag: int) -> Expression:
    """The Fourier coefficient at lag j: the mean of A(θ) e^{ijθ} over the frequencies."""
    total = 0
    for matrix, at in zip(symbols, grid, strict=True):
        total += at.weight * np.cos(lag * at.angle) * matrix.real
        if matrix.imag is not None and lag:
            total -= at.weight * np.sin(lag * at.angle) * matrix.imag
    return total


def inner(first: Sequence[Expression] | Array, second: Sequence[Expression]) -> Expression:
    """⟨A, B⟩ = tr(A_0ᵀB_0) + 2 Σ_{j≥1} tr(A_jᵀB_j)."""
    return sum((2 if j else 1) * cp.sum(cp.multiply(first[j], one)) for j, one in enumerate(second))


def banded_variable(channels: int, order: int) -> list[Expression]:
    """The matrices C_0..C_n of a banded block-circulant matrix, with C_0 symmetric."""
    return [cp.Variable((channels, channels), symmetric=j == 0) for j in range(order + 1)]


def cone_multiplier(constraint: Any, at: Frequency) -> Array:
    """The Hermitian V for which the constraint A ⪰ 0 adds −weight·tr(VA) to the Lagrangian."""
    dual: Array = np.atleast_2d(constraint.dual_value) / at.weight
    if at.is_real:
        return dual
    (top_left, top_right), (bottom_left, bottom_right) = (
        np.hsplit(half, 2) for half in np.vsplit(dual, 2)
    )
    multiplier: Array = top_left + bottom_right + 1j * (bottom_left - top_right)
    return multiplier


def block_multiplier(constraints: Sequence[Any]) -> Array:
    """The M for which the equalities E_j == 0, one for each lag, add ⟨M, E⟩ to the Lagrangian."""
    blocks: Array = np.array([np.atleast_2d(one.dual_value) for one in constraints]) / 2
    blocks[0] += blocks[0].T.copy()
    return blocks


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
    """Each pair's norm over its lags, which the sparse penalty multiplies."""
    now, *lagged = pair_entries(sparse, p, q)
    return _NORM_AND_DUAL[name][0](cp.vstack([now, *(2 * entry for entry in lagged)]))


def pair_dual_norms(name: str, deviation: Sequence[Expression], p: Array, q: Array) -> Expression:
    """Each pair's dual norm, which the dual problem constrains to at most the sparse penalty."""
    now, *lagged = pair_entries(deviation, p, q)
    return _NORM_AND_DUAL[name][1](cp.vstack([2 * now, *lagged]))
