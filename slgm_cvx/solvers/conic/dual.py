"""The dual problem in CVXPY, and its restriction in Alpago, Zorzi and Ferrante's paper."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Solution
from slgm_cvx.solvers.conic.model import Model
from slgm_cvx.solvers.conic.primal import PrimalModel
from slgm_cvx.solvers.conic.program import settings
from slgm_cvx.solvers.conic.symbols import (
    Expression,
    Hermitian,
    band,
    banded_variable,
    block_multiplier,
    cone_multiplier,
    pair_dual_norms,
    symbol,
)
from slgm_cvx.solvers.run import PRINTED_DUAL_ADVICE, Run


class DualModel(Model):
    """Maximise mean logdet Σ(θ) + m over Σ(θ_k) ≻ 0 and V(θ_k) ⪰ 0, where Z = band(Σ) − R and

        diag Z_j = 0,
        ‖(2 Z_0[p,q], Z_j[p,q], Z_j[q,p])‖ ≤ a in the dual of `sparse_norm`,
        band(V) = W + Z.

    Σ is the fitted spectrum, V the multiplier of L ⪰ 0, and R the sample autocovariances. a and W
    are the sparse and the rank penalty, and band(·) gives the Fourier coefficients at lags 0..n.
    V is free at higher lags, whereas the paper takes it to be banded: zero at those lags.

    Parameters
    ----------
    problem
        The problem to formulate.
    memory_limit
        A model that is estimated to need more bytes than this is refused.

    Attributes
    ----------
    deviation
        Z at lags 0..n: a list of n+1 expressions of shape (m, m).
    covariance_symbol, multiplier_symbol
        Σ and V: lists with a (real part, imaginary part) for each frequency.
    sparse_penalty, rank_penalty
        CVXPY parameters: set `.value` and solve again, without recompiling. A rank penalty of
        shape (n+1, m, m) is a list with one parameter for each lag.
    objective, constraints, program
        The CVXPY expression, the list of constraints, and the `cvxpy.Problem` made of them.
    """

    _method = "cvxpy-dual"
    _sense = cp.Maximize

    def _state(self) -> None:
        channels, order, grid = self.problem.n_channels, self.problem.order, self._grid
        covariance = [Hermitian.variable(channels, at) for at in grid]
        deviation = banded_variable(channels, order)
        self._lag_equations = [
            band(covariance, grid, j) - self._form.lags[j] - deviation[j] == 0
            for j in range(order + 1)
        ]
        self.constraints = [*self._lag_equations, *(cp.diag(block) == 0 for block in deviation)]

        p, q = self._allowed
        if len(p):
            size = pair_dual_norms(self.problem.sparse_norm, deviation, p, q)
            self.constraints.append(size <= self._pair_penalties[p, q])

        self._multiplier, self._multiplier_constraints = (
            self._state_multiplier(deviation) if self._has_low_rank else ([], [])
        )

        mean_logdet = sum(at.weight * one.log_det for at, one in zip(grid, covariance, strict=True))
        self.objective = mean_logdet + channels + self._form.offset

        self._covariance, self._deviation = covariance, deviation
        self.deviation = [cp.multiply(block, self._form.units) for block in deviation]
        self.covariance_symbol = [one.parts(self._form.units) for one in covariance]
        self.multiplier_symbol = [one.parts(self._form.units) for one in self._multiplier]

    def _state_multiplier(self, deviation: list[Expression]) -> tuple[list[Hermitian], list[Any]]:
        """Add V's constraints. Returns V, and the constraints whose multipliers give L."""
        multiplier = [Hermitian.variable(self.problem.n_channels, at) for at in self._grid]
        target = [w + z for w, z in zip(self._rank_weight, deviation, strict=True)]
        equations = [block - band(multiplier, self._grid, j) == 0 for j, block in enumerate(target)]
        self.constraints += [*equations, *(one.embedded >> 0 for one in multiplier)]
        return multiplier, equations

    def _low_rank(self) -> Array:
        return -block_multiplier(self._multiplier_constraints)

    def _points(self) -> tuple[Array, Array, Array, Array, Array]:
        covariance = np.array([one.value for one in self._covariance])
        precision = block_multiplier(self._lag_equations)
        low_rank, multiplier = np.zeros_like(precision), np.zeros_like(covariance)
        if self._has_low_rank:
            low_rank = self._low_rank()
            multiplier = np.array([one.value for one in self._multiplier])
        deviation = np.array([block.value for block in self._deviation])
        return precision + low_rank, low_rank, covariance, multiplier, deviation

    def _cheapest_ray(self, solver: str, options: dict[str, Any]) -> tuple[Array, Array] | None:
        primal = PrimalModel(self._present_problem(), memory_limit=self._memory_limit)
        return primal._cheapest_ray(solver, options)


class PrintedDualModel(DualModel):
    """`DualModel` with V taken to be banded, so that W + Z itself must be semidefinite.

    Its duality gap is that of the true problem, so it stays open where the restriction matters.
    `printed_objective` has this model's own value.

    Parameters
    ----------
    problem, memory_limit
        As in `DualModel`, whose attributes it has.
    """

    _method = "cvxpy-printed-dual"

    def _state_multiplier(self, deviation: list[Expression]) -> tuple[list[Hermitian], list[Any]]:
        blocks = [w + z for w, z in zip(self._rank_weight, deviation, strict=True)]
        multiplier = [symbol(blocks, at) for at in self._grid]
        cones = [one.embedded >> 0 for one in multiplier]
        self.constraints += cones
        return multiplier, cones

    def _low_rank(self) -> Array:
        """band(M), where M ⪰ 0 is the multiplier of V ⪰ 0. This L need not be semidefinite."""
        symbols = list(map(cone_multiplier, self._multiplier_constraints, self._grid))
        return self._form.grid.band(np.array(symbols))

    def _settings(self, solver: str, run: Run) -> list[dict[str, Any]]:
        # The gap need not close, so it cannot guide the accuracy. Solve once, at a tight setting.
        return list(settings(solver, run))[:3][-1:]

    def _finish(self, run: Run, advice: str | None) -> Solution:
        printed = run.dual.objective + run.form.offset if run.dual else -np.inf
        return replace(run.finish(PRINTED_DUAL_ADVICE), printed_objective=printed)
