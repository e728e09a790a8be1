"""The statement of one sparse plus low-rank problem."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, frozen, integer, real_array
from slgm_cvx.core.penalty import NORMS, checked_rank_penalty


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Minimise −mean logdet (S−L)(θ) + ⟨R, S−L⟩ + a·h(S) + ⟨W, L⟩ with L(θ_k) ⪰ 0.

    S is the sparse and L the low-rank part of the inverse spectrum of m channels at order n. The
    mean is over the N frequencies θ_k = 2πk/N, and ⟨A, B⟩ = tr(A_0ᵀB_0) + 2 Σ_j tr(A_jᵀB_j).
    h(S) sums, over the pairs p < q, a norm of (S_0[p,q], 2 S_j[p,q], 2 S_j[q,p]) for j = 1..n.
    Each pair counts once, so at order 0 without L this is the graphical lasso at alpha = a/2.

    A problem is immutable; `dataclasses.replace` makes a changed copy.

    Parameters
    ----------
    lags
        R, of shape (n+1, m, m), as from `sample_lags`.
    period
        N, the number of frequencies: even or odd, above 2n. The default is max(16, 4n), and 1 at
        order 0.
    sparse_penalty
        a: a number, or a symmetric m × m matrix whose diagonal is ignored. 0 leaves a pair free,
        and inf forbids it.
    rank_penalty
        W. A number b above zero gives the paper's term b·tr L_0, and inf the sparse-only model,
        L = 0. A vector is the diagonal of W_0, a matrix is W_0, and blocks of the shape of `lags`
        are all of W. They must be the lags of some positive definite spectrum.
    exact
        If true, this is the exact AR problem, which is the limit as the period grows. The period
        then only sets the frequencies at which a solution's symbols are stored.
    sparse_norm
        The norm in h: "max" as in the paper, "l2" as in the group lasso, or "l1", under which an
        edge can have zeros at some lags. At order 0 they are the same.

    Raises
    ------
    ValueError
        If an argument has the wrong shape or is out of range. The message names it.

    Examples
    --------
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> problem.n_channels, problem.order, problem.period
    (2, 0, 1)
    """

    lags: Array
    period: int
    sparse_penalty: float | Array
    rank_penalty: float | Array
    exact: bool = False
    sparse_norm: str = "max"

    def __init__(
        self,
        lags: ArrayLike,
        period: int | None = None,
        *,
        sparse_penalty: ArrayLike,
        rank_penalty: ArrayLike,
        exact: bool = False,
        sparse_norm: str = "max",
    ) -> None:
        assign = partial(object.__setattr__, self)
        assign("lags", checked_lags(lags))
        assign("period", checked_period(period, self.order))
        assign("sparse_penalty", checked_sparse_penalty(sparse_penalty, self.n_channels))
        assign("rank_penalty", checked_rank_penalty(rank_penalty, self.lags.shape))
        if not isinstance(exact, bool | np.bool_):
            raise ValueError(f"exact must be True or False, not {exact!r}")
        assign("exact", bool(exact))
        if not (isinstance(sparse_norm, str) and sparse_norm in NORMS):
            raise ValueError(f"sparse_norm must be one of {', '.join(NORMS)}, not {sparse_norm!r}")
        assign("sparse_norm", str(sparse_norm))

    @classmethod
    def from_paper(
        cls, lags: ArrayLike, period: int, *, lambda_s: ArrayLike, lambda_l: float
    ) -> "Problem":
        """State a problem with the paper's penalties. The paper's objective is N times ours.

        Parameters
        ----------
        lags, period
            As in `Problem`.
        lambda_s
            The paper's λ_S, which is N times `sparse_penalty`.
        lambda_l
            The paper's λ_L, which equals `rank_penalty`.

        Returns
        -------
        Problem
            The same problem in our scaling.
        """
        sparse_penalty = real_array(lambda_s, "lambda_s") / integer(period, "period", minimum=1)
        return cls(lags, period, sparse_penalty=sparse_penalty, rank_penalty=lambda_l)

    @property
    def order(self) -> int:
        """The highest lag, n."""
        return len(self.lags) - 1

    @property
    def n_channels(self) -> int:
        """The number of channels, m."""
        return int(self.lags.shape[1])

    def __repr__(self) -> str:
        sparse = "matrix" if np.ndim(self.sparse_penalty) else f"{self.sparse_penalty:g}"
        kinds = {1: "vector", 2: "matrix", 3: "blocks"}
        rank = kinds.get(np.ndim(self.rank_penalty)) or f"{self.rank_penalty:g}"
        period = "exact=True" if self.exact else f"period={self.period}"
        norm = "" if self.sparse_norm == "max" else f", sparse_norm={self.sparse_norm!r}"
        return (
            f"Problem(n_channels={self.n_channels}, order={self.order}, {period}, "
            f"sparse_penalty={sparse}, rank_penalty={rank}{norm})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies go through the constructor, or their arrays would be writable.
        return partial(type(self), **vars(self)), ()


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")


def default_period(order: int) -> int:
    return max(16, 4 * order) if order else 1


def checked_lags(value: ArrayLike) -> Array:
    lags = real_array(value, "lags").copy()
    if lags.ndim != 3 or lags.shape[1] != lags.shape[2] or lags.size == 0:
        raise ValueError(
            f"lags must have shape (order + 1, m, m), not {lags.shape}: "
            "use sample_lags(series, order), or covariance[None] for order 0"
        )
    if not np.isfinite(lags).all():
        index = np.argwhere(~np.isfinite(lags))[0].tolist()
        raise ValueError(f"lags must be finite, but lags{index} is {lags[tuple(index)]}")
    variances = np.diag(lags[0])
    if (variances <= 0).any():
        channel = int(np.argmin(variances))
        raise ValueError(
            f"channel {channel} has variance {variances[channel]:g} in lags[0], which must be "
            "positive: leave constant channels out"
        )
    deviations = np.sqrt(variances)
    # The tolerance admits a covariance computed in single precision.
    asymmetric = np.abs(lags[0] - lags[0].T) > 1e-6 * np.outer(deviations, deviations)
    if asymmetric.any():
        p, q = np.argwhere(asymmetric)[0]
        raise ValueError(f"lags[0] must be symmetric, but entries [{p}, {q}] and [{q}, {p}] differ")
    lags[0] = (lags[0] + lags[0].T) / 2
    return frozen(lags)


def checked_period(value: int | None, order: int) -> int:
    if value is None:
        return default_period(order)
    period = integer(value, "period", minimum=1)
    if period <= 2 * order:
        raise ValueError(
            f"period must exceed twice the order: at least {2 * order + 1} for order {order}, "
            f"not {period}"
        )
    return period


def checked_sparse_penalty(value: ArrayLike, channels: int) -> float | Array:
    penalty = real_array(value, "sparse_penalty").copy()
    if penalty.ndim == 0:
        if not penalty >= 0:
            raise ValueError(f"sparse_penalty must be zero or more, not {penalty}")
        return float(penalty)
    if penalty.shape != (channels, channels):
        raise ValueError(
            f"sparse_penalty must be a number or a {channels} × {channels} matrix, "
            f"not of shape {penalty.shape}"
        )
    np.fill_diagonal(penalty, 0)
    if not (penalty >= 0).all():
        p, q = np.argwhere(~(penalty >= 0))[0]
        raise ValueError(f"sparse_penalty must be zero or more, but [{p}, {q}] is {penalty[p, q]}")
    asymmetric = ~np.isclose(penalty, penalty.T, rtol=1e-9, atol=0)
    if asymmetric.any():
        p, q = np.argwhere(asymmetric)[0]
        raise ValueError(
            f"sparse_penalty must be symmetric, but entries [{p}, {q}] and [{q}, {p}] differ"
        )
    return frozen(np.maximum(penalty, penalty.T))
