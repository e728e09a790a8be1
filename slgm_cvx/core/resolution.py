"""What a solution's gap resolves: its pairs, and the rank of L. docs/verify.md has the bounds.

The checks state the same bounds in their own algebra.
"""

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.scaling import StandardForm

# Objectives are only known to about this, per channel.
_ROUNDING = 1e-13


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
