"""What every method returns: the blocks of S and L, with their certificate and their graph."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem


def adjacency(sparse: Array) -> Array:
    linked: Array = (sparse != 0).any(axis=0)
    np.fill_diagonal(linked, False)
    return linked | linked.T


def edges(sparse: Array) -> list[tuple[int, int]]:
    return [(p, q) for p, q in np.argwhere(np.triu(adjacency(sparse))).tolist()]


class HasGraph:
    """For a result whose `sparse` holds the blocks of S."""

    sparse: Array

    @property
    def adjacency(self) -> Array:
        """m × m booleans: True where two channels have a non-zero entry in some block of S."""
        return adjacency(self.sparse)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The linked pairs (p, q) with p < q, in order."""
        return edges(self.sparse)


class Status(StrEnum):
    """Why a run ended. Members equal their names in lower case, such as "optimal".

    Attributes
    ----------
    OPTIMAL
        The gap per channel is within the tolerance.
    ITERATION_LIMIT, TIME_LIMIT
        A limit was reached first.
    STOPPED
        The callback ended the run.
    INACCURATE
        The method could do no better, and the gap is above the tolerance.
    UNBOUNDED
        The problem is proven to have no optimum.
    """

    OPTIMAL = "optimal"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    INACCURATE = "inaccurate"
    UNBOUNDED = "unbounded"


class ConvergenceWarning(UserWarning):
    """A run ended without certifying its tolerance."""


@dataclass(frozen=True)
class Checkpoint:
    """The best certified bounds at one moment of a run.

    Attributes
    ----------
    iteration, time
        The iterations and the seconds so far.
    objective, dual_objective
        The upper and the lower bound on the optimum.
    gap
        Their difference.
    primal_residual, dual_residual
        Those of the ADMM, per √m and in its own metric: how far its copies are from the banded
        variables, and how far they moved in the last iteration. They are None for other methods.
    """

    iteration: int
    time: float
    objective: float
    dual_objective: float
    gap: float
    primal_residual: float | None = None
    dual_residual: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(HasGraph):
    """A feasible primal point, a feasible dual point, and the gap between their objectives.

    Attributes
    ----------
    problem, method, tol
        What was asked.
    sparse, low_rank
        The blocks of S and L, of shape (n+1, m, m), in the data's units.
    covariance_symbol, multiplier_symbol
        Σ and V, of shape (N//2+1, m, m). V is zero when `rank_penalty` is inf. If no dual point
        was found both are NaN, `dual_objective` is −inf and `gap` is inf.
    objective, dual_objective
        The upper and the lower bound on the optimum. Both are −inf if the problem is unbounded.
    gap
        `objective` − `dual_objective`, which bounds the distance of each from the optimum.
    status
        `Status.OPTIMAL` exactly when gap / m ≤ `tol`.
    message
        The status in words, with what to do about it.
    iterations, time
        The work done. The seconds include the certificate and any model building.
    history
        The `Checkpoint`s of the run. In the first few, the bounds may still be infinite.
    printed_objective
        The value reached on the paper's printed dual, for the methods that solve it.
    methods
        What ran, in order. For the `method` "admm", these are among "components", "sweeps",
        "descent", "admm" and "newton".
    factor
        The coefficients of a G with L = GG*, if the method had one. They speed a warm start, and
        are not saved.
    """

    problem: Problem
    method: str
    tol: float
    sparse: Array
    low_rank: Array
    covariance_symbol: Array
    multiplier_symbol: Array
    objective: float
    dual_objective: float
    gap: float
    status: Status
    message: str
    iterations: int
    time: float
    history: tuple[Checkpoint, ...]
    printed_objective: float | None = None
    methods: tuple[str, ...] = field(default=(), kw_only=True)
    factor: Array | None = field(default=None, kw_only=True)

    @property
    def deviation(self) -> Array:
        """The dual variable Z = band(Σ) − R, of shape (n+1, m, m). NaN without a dual point."""
        lags = self.problem.lags
        band = np.fft.irfft(self.covariance_symbol, self.problem.period, axis=0)[: len(lags)]
        return band - lags

    @cached_property
    def undecided(self) -> list[tuple[int, int]]:
        """The pairs (p, q) that may be edges of the optimum or not, as far as this gap can tell.

        `solve(..., decide=True)` goes on until there is none.
        """
        from slgm_cvx.core.model import undecided_pairs  # as in `spectrum`

        points = self.sparse, self.low_rank, self.covariance_symbol, self.deviation
        return undecided_pairs(self.problem, *points, self.gap)

    @property
    def estimated_ranks(self) -> Array:
        """An estimate of the optimal L's rank at each of the N//2+1 frequencies.

        It is no bound, since any gap can hide small eigenvalues. Nor is it the number of drivers.
        """
        from slgm_cvx.core.model import estimated_ranks  # as in `spectrum`

        return estimated_ranks(self.problem, self.low_rank, self.gap)

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The spectral density of the model, which is the inverse of (S−L)(θ).

        Parameters
        ----------
        frequencies
            In cycles per step, between −0.5 and 0.5.

        Returns
        -------
        ndarray
            Of shape (frequencies, m, m). It estimates Σ_j R_j e^{−ijθ}, at θ = 2π·frequency.

        Raises
        ------
        ValueError
            If S−L is not positive definite there. It need only be so at the period's frequencies.
        """
        from slgm_cvx.core.model import spectrum_at  # an audit must load none of that algebra

        return spectrum_at(self.problem, self._precision(), frequencies)

    def score(self, lags: ArrayLike) -> float:
        """The Gaussian log-likelihood per time step of a series with these lags, by Whittle's rule.

        Parameters
        ----------
        lags
            As from `sample_lags`, usually of held-out data in the same units. Any lags beyond the
            order have no effect.

        Returns
        -------
        float
            (mean logdet (S−L)(θ) − ⟨R, S−L⟩ − m·log 2π) / 2. Higher is better.
        """
        from slgm_cvx.core.model import log_likelihood  # as in `spectrum`

        return log_likelihood(self.problem, self._precision(), lags)

    def _precision(self) -> Array:
        if self.status is Status.UNBOUNDED:
            raise ValueError(f"this solution is no model. {self.message}")
        return self.sparse - self.low_rank

    def __repr__(self) -> str:
        found = (
            f"objective={self.objective:.8g}, gap={self.gap:.2g}, edges={len(self.edges)}, "
            f"undecided={len(self.undecided)}, "
        )
        return (
            f"{type(self).__name__}(status='{self.status}', "
            f"{found * (self.status is not Status.UNBOUNDED)}"
            f"iterations={self.iterations}, time={self.time:.3g})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class ExactSolution(Solution):
    """A `Solution` of the exact AR problem, in which S−L ≻ 0 and L ⪰ 0 at every frequency.

    Its two symbols are those of R + Z and W + Z, and need not be semidefinite.

    Attributes
    ----------
    fitted_lags
        The dual point R + Z, of shape (n+1, m, m), or NaN if none was found.
    """

    fitted_lags: Array = field(kw_only=True)

    @property
    def deviation(self) -> Array:
        """The dual variable Z, which is `fitted_lags` less the problem's lags."""
        return self.fitted_lags - self.problem.lags


@dataclass(frozen=True, eq=False)
class Guess:
    """The blocks of S and the coefficients of G, from which a solve may start."""

    sparse: Array
    factor: Array


@dataclass(frozen=True, eq=False)
class Estimate(Guess):
    """A stationary point of `problem` with L = GG*, to which no further column of G would add.

    It has no certificate, and serves only to choose among models. `deviation` is band(Σ) − R.
    """

    problem: Problem
    deviation: Array


def is_solved(result: Solution | Estimate) -> bool:
    """Whether its method converged. Where a descent does not, it gives no `Estimate`."""
    return isinstance(result, Estimate) or result.status is Status.OPTIMAL
