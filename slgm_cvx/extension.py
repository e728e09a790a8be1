"""Covariance extension: the process of greatest entropy among those with given lags."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, frozen, integer, positive, real_array
from slgm_cvx.core.autoregression import Autoregression, levinson, precision_blocks
from slgm_cvx.core.certificate import SINGULAR
from slgm_cvx.core.limits import check_bytes, check_size
from slgm_cvx.core.problem import Problem, checked_lags, checked_period
from slgm_cvx.core.solution import ConvergenceWarning, Solution, Status
from slgm_cvx.solvers.dispatch import solve_quietly
from slgm_cvx.solvers.repair import nearest_lags
from slgm_cvx.solvers.run import warn_unless_optimal

__all__ = ["BurgExtension", "Completion", "burg", "maximum_entropy"]

_REPAIR = "pass repair=True for the nearest lags that do"


@dataclass(frozen=True, eq=False)
class Completion:
    """The block-circulant covariance of greatest entropy.

    Attributes
    ----------
    lags
        Its first block column, of shape (N, m, m). It starts with the given lags, or their repair.
    precision
        The blocks of its banded inverse, of shape (n+1, m, m).
    entropy
        Its log det, divided by N.
    distance
        How far the lags were repaired, or 0.
    solution
        The solve behind it, with the status and the certificate.
    """

    lags: Array
    precision: Array
    entropy: float
    distance: float
    solution: Solution


@dataclass(frozen=True, eq=False)
class BurgExtension:
    """The stationary process of greatest entropy, y(t) = Σ_j A_j y(t−j) + e(t).

    Attributes
    ----------
    coefficients, noise_covariance
        A_1..A_n, of shape (n, m, m), and the covariance of e.
    precision
        The blocks of its inverse spectrum, of shape (n+1, m, m).
    entropy
        The mean log det of its spectrum.
    distance
        How far the lags were repaired, or 0.
    """

    coefficients: Array
    noise_covariance: Array
    precision: Array
    entropy: float
    distance: float
    _first_lags: Array

    def lags(self, count: int) -> Array:
        """The process's lags, which start with the given ones, or their repair.

        Parameters
        ----------
        count
            How many.

        Returns
        -------
        ndarray
            R_0..R_{count−1}, of shape (count, m, m).
        """
        count, order = integer(count, "count", 1), len(self.coefficients)
        check_bytes(8.0 * count * self.noise_covariance.size, f"{count} lags", "ask for fewer")
        lags = np.pad(self._first_lags[:count], ((0, max(count - order - 1, 0)), (0, 0), (0, 0)))
        for lag in range(order + 1, count):
            lags[lag] = (self.coefficients @ lags[lag - 1 : lag - order - 1 : -1]).sum(axis=0)
        return lags

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The process's spectrum, Σ_j R_j e^{−ijθ}.

        Parameters
        ----------
        frequencies
            In cycles per step.

        Returns
        -------
        ndarray
            Of shape (frequencies, m, m).
        """
        cycles = real_array(frequencies, "frequencies").ravel()
        return Autoregression(self.coefficients, self.noise_covariance).spectrum(cycles)


def maximum_entropy(
    lags: ArrayLike,
    period: int | None = None,
    tol: float = 1e-8,
    *,
    repair: bool = False,
    margin: float = 1e-3,
) -> Completion:
    """Complete some lags to the block-circulant covariance of greatest entropy.

    Parameters
    ----------
    lags
        R_0..R_n, of shape (n+1, m, m).
    period
        The number of blocks, N, as in `Problem`.
    tol
        The duality gap per channel to certify.
    repair
        Whether lags that have no completion give way to the nearest that have one. The distance is
        √⟨Δ, Δ⟩, for the change Δ in the lags of channels of unit variance.
    margin
        The least that the repaired spectrum can be, relative to the channels' variances.

    Returns
    -------
    Completion
        All N lags, their banded inverse and the certificate.

    Raises
    ------
    ValueError
        If the lags have no positive definite completion, unless `repair`.
    """
    given, margin = checked_lags(lags), positive(margin, "margin")
    period, distance = checked_period(period, len(given) - 1), 0.0
    solution = _unpenalised(given, period, tol)
    if repair and not np.isfinite(solution.dual_objective):
        repaired, distance = _repaired(given, period, margin)
        solution = _unpenalised(repaired, period, tol)
    if not np.isfinite(solution.dual_objective):
        verb = "have no" if solution.status is Status.UNBOUNDED else "seem to have no"
        raise ValueError(
            f"these lags {verb} positive definite completion of period {period}: raise the "
            f"{'margin' if repair else f'period, or {_REPAIR}'}"
        )
    column = np.fft.irfft(solution.covariance_symbol, period, axis=0)
    entropy = solution.dual_objective - given.shape[1]
    return Completion(
        frozen(column), solution.sparse, entropy, distance, warn_unless_optimal(solution)
    )


def burg(lags: ArrayLike, *, repair: bool = False, margin: float = 1e-3) -> BurgExtension:
    """Extend some lags to the process of greatest entropy, by the Levinson recursion.

    Parameters
    ----------
    lags
        R_0..R_n, of shape (n+1, m, m).
    repair, margin
        As in `maximum_entropy`.

    Returns
    -------
    BurgExtension
        The AR process that has these lags.

    Raises
    ------
    ValueError
        If no process has them, unless `repair`.

    Examples
    --------
    >>> burg([[[1.0]], [[0.5]]]).lags(4).ravel().tolist()
    [1.0, 0.5, 0.25, 0.125]
    """
    used, margin, distance = checked_lags(lags), positive(margin, "margin"), 0.0
    check_size(used.shape[1], len(used) - 1, 1)
    process = _autoregression(used)
    if repair and process is None:
        used, distance = _repaired(used, None, margin)
        process = _autoregression(used)
    if process is None:
        raise ValueError(
            "these lags have no extension, since their block-Toeplitz matrix is not positive "
            f"definite: {'raise the margin' if repair else _REPAIR}"
        )
    return BurgExtension(
        frozen(process.coefficients),
        frozen(process.noise_covariance),
        frozen(precision_blocks(process)),
        float(np.linalg.slogdet(process.noise_covariance)[1]),
        distance,
        used,
    )


def _unpenalised(lags: Array, period: int, tol: float) -> Solution:
    return solve_quietly(Problem(lags, period, sparse_penalty=0, rank_penalty=np.inf), tol=tol)


def _autoregression(lags: Array) -> Autoregression | None:
    try:
        process = levinson(lags)
    except np.linalg.LinAlgError:
        return None
    # Rounding can let singular lags through.
    least = np.linalg.eigvalsh(process.noise_covariance / _units(lags))[0]
    return process if least > SINGULAR else None


def _repaired(lags: Array, period: int | None, margin: float) -> tuple[Array, float]:
    if period is None:
        size = len(lags) * lags.shape[1]
        check_bytes(200.0 * size**2, f"a repair with matrices of size {size}", "lower the order")
    repair = nearest_lags(lags / _units(lags), period, margin)
    if not repair.is_nearest:
        warnings.warn(
            f"the repair moved the lags by {repair.distance:.6g}, and the nearest that have a "
            f"completion may be only {repair.bound:.6g} away",
            ConvergenceWarning,
            stacklevel=3,
        )
    return repair.lags * _units(lags), repair.distance


def _units(lags: Array) -> Array:
    deviations = np.sqrt(np.diag(lags[0]))
    return np.outer(deviations, deviations)
