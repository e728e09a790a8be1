"""The ADMM's variables, without the preconditioner's scaling, and their cold and warm starts."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals, from_eigenpairs, pack
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.completion import independent_precision
from slgm_cvx.core.penalty import weight_blocks
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import across


@dataclass(frozen=True)
class Iterate:
    """The ADMM's three split variables and their multipliers, for the rescaled channels.

    `primal` stacks the inverse spectrum X = S−L and its low-rank part L, and `dual` the spectrum Σ
    and L's multiplier V, at each frequency and stored as Re + Im. Without L, each has only the
    first. `sparse` and `deviation` have S and its multiplier Z, one row for each pair of channels.
    """

    primal: Array
    dual: Array
    sparse: Array
    deviation: Array


def cold_start(form: StandardForm, barrier: float) -> Iterate:
    """Independent autoregressive channels, with the L that minimises its penalty plus barrier."""
    precision = pack(form.grid.symbol(independent_precision(form)))
    primal = np.zeros((1 + form.has_low_rank, *precision.shape))
    dual = np.zeros_like(primal)
    primal[0] = precision
    diagonals(dual[0])[:] = 1 / diagonals(precision)
    if form.has_low_rank:
        primal[1] = pack(barrier * np.linalg.inv(form.rank_symbol))
        dual[1] = pack(form.rank_symbol)
    rows = np.zeros_like(form.pairs.gather(form.lags))
    return Iterate(primal, dual, rows, rows)


def warm_start(form: StandardForm, solution: Solution) -> Iterate:
    """The iterate at a solution of a nearby problem, which must have a dual point."""
    grid, units = form.grid, form.units
    frequencies = len(grid.weights)
    sparse, low_rank = solution.sparse * units, solution.low_rank * units
    covariance = grid.hermitian(solution.covariance_symbol[:frequencies] / units)
    deviation = grid.band(covariance) - solution.problem.lags / units
    primal, dual = [grid.symbol(sparse - low_rank)], [covariance]
    if form.has_low_rank:
        primal.append(grid.symbol(low_rank))
        dual.append(_moved_multiplier(form, solution))
    return Iterate(
        pack(np.stack(primal)),
        pack(np.stack(dual)),
        form.pairs.gather(sparse),
        form.pairs.gather(deviation),
    )


def _moved_multiplier(form: StandardForm, solution: Solution) -> Array:
    """The solution's V, transformed to suit the rank penalty of `form` instead of its own.

    The congruence is by (BA⁻¹)^{1/2}, where A and B are the old and the new penalty's spectra.
    Unlike a ratio of Cholesky factors, it does not depend on the order of the channels.
    """
    if np.isinf(solution.problem.rank_penalty).any():
        return form.rank_symbol
    grid = form.grid
    multiplier = grid.hermitian(solution.multiplier_symbol[: len(grid.weights)] / form.units)
    before = weight_blocks(solution.problem.rank_penalty, form.lags.shape) / form.units
    if np.array_equal(before, form.rank_weight):
        return multiplier
    # These are the inverses of A and B.
    old, new = (grid.symbol(precision_blocks(levinson(one))) for one in (before, form.rank_weight))
    return grid.hermitian(across(_turned, multiplier, old, new))


def _turned(multiplier: Array, old: Array, new: Array) -> Array:
    root = np.linalg.cholesky(new)
    whitener = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(whitener @ old @ adjoint(whitener))
    turn = adjoint(whitener) @ from_eigenpairs(np.sqrt(np.abs(ratios)), axes) @ adjoint(root)
    turned: Array = turn @ multiplier @ adjoint(turn)
    return turned
