"""What follows from a solution: its spectrum, a series' likelihood, and what its gap resolves.

docs/verify.md has the bounds that a gap gives. The checks state them again in their own algebra.
"""

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, definite_inverse, diagonals
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.circulant import FrequencyGrid, cycles_per_step, inner, phases_at, symbol_at
from slgm_cvx.core.problem import Problem, checked_lags
from slgm_cvx.core.scaling import StandardForm

# Objectives are only known to about this, per channel.
_ROUNDING = 1e-13


def spectrum_at(problem: Problem, precision: Array, frequencies: ArrayLike) -> Array:
    cycles = cycles_per_step(frequencies, None)
    symbol = symbol_at(phases_at(cycles, problem.order), precision)
    try:
        return definite_inverse(symbol)
    except np.linalg.LinAlgError:
        worst = cycles[np.linalg.eigvalsh(symbol)[:, 0].argmin()]
        raise ValueError(
            f"S−L is not positive definite at the frequency {worst:g}, which lies between those of "
            f"the period {problem.period}: solve with a longer period"
        ) from None


def log_likelihood(problem: Problem, precision: Array, lags: ArrayLike) -> float:
    used = checked_lags(lags)[: len(precision)]
    if used.shape != precision.shape:
        raise ValueError(
            f"lags must have shape {precision.shape}, or more lags, not {np.shape(lags)}"
        )
    if problem.exact:
        noise = factorise(precision, problem.period)[0].noise_covariance
        loss = inner(used, precision) + np.linalg.slogdet(noise)[1]
    else:
        loss = FrequencyGrid(problem.order, problem.period).loss(used, precision)
    return float(-(loss + problem.n_channels * np.log(2 * np.pi)) / 2)


def undecided_pairs(
    problem: Problem,
    sparse: Array,
    low_rank: Array,
    covariance: Array,
    deviation: Array,
    gap: float,
) -> list[tuple[int, int]]:
    """The pairs that are neither zero with room in their dual constraint, nor clearly non-zero."""
    form, gap = StandardForm(problem), gap + _ROUNDING * problem.n_channels
    grid, pairs, sparse = form.grid, form.pairs, sparse * form.units
    if problem.exact:
        grid = FrequencyGrid(grid.order, 32 * grid.order + 1)
    sizes, decided = pairs.norms(pairs.gather(sparse)), np.isinf(form.radii)
    if (worst := np.sqrt(2 * grid.period * gap)) < 1:
        distance, precision = (
            np.sqrt(2 * gap) / (1 - worst),
            grid.symbol(sparse - low_rank * form.units),
        )
        covariance = np.linalg.inv(precision) if problem.exact else covariance / form.units

        def power(symbol: Array) -> Array:
            own, p, q = np.abs(diagonals(symbol)), pairs.first, pairs.second
            return np.asarray(own[:, p] * own[:, q] + np.abs(symbol[:, p, q]) ** 2)

        width = 2 + grid.order * (problem.sparse_norm == "max")
        slacks = form.radii - pairs.dual_norms(pairs.gather(deviation / form.units))
        decided |= (sizes == 0) & (
            slacks > distance * np.sqrt(width * power(covariance).max(axis=0))
        )
        unit = pairs.norms(np.ones((1, 2 * grid.order + 1)))
        errors = unit * distance * np.sqrt(grid.weights @ power(precision) / 2)
        if form.has_low_rank:  # L can take over a pair, at a cost in proportion to the penalties
            penalties = np.minimum(
                form.rank_units[pairs.first, pairs.second], np.where(form.radii, form.radii, np.inf)
            )
            errors += unit * np.sqrt(gap / penalties)
        decided |= sizes > errors
    return list(zip(pairs.first[~decided].tolist(), pairs.second[~decided].tolist(), strict=True))


def estimated_ranks(problem: Problem, low_rank: Array, gap: float) -> Array:
    """At each frequency, the eigenvalues of L that are too large to be the solver's error.

    Near the optimum, each eigenvalue of L times that of V is about gap / m. The threshold is where
    the two are alike, with V measured against W.
    """
    form, grid = StandardForm(problem), FrequencyGrid(problem.order, problem.period)
    if not (form.has_low_rank and low_rank.any()):
        return np.zeros(len(grid.weights), int)
    noise = np.sqrt((gap / form.channels + _ROUNDING) / min(form.trace_weights.min(), 1))
    ranks: Array = (np.linalg.eigvalsh(grid.symbol(low_rank * form.units)) > noise).sum(axis=1)
    return ranks
