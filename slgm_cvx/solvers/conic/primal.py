"""The primal problem in CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.conic.custom_terms import Statement
from slgm_cvx.solvers.conic.model import Model, run_solver
from slgm_cvx.solvers.conic.norms import pair_entries, pair_norms
from slgm_cvx.solvers.conic.symbols import (
    Expression,
    banded_variable,
    block_multiplier,
    cone_multiplier,
    inner,
    symbol,
)


class PrimalModel(Model):
    """The primal problem in CVXPY, to solve, extend and certify.

    It minimises −mean logdet X(θ) + ⟨R, X⟩ + a·h(S) + ⟨W, L⟩, with X = S−L and L(θ_k) ⪰ 0.

    Parameters
    ----------
    problem
        What to state.
    memory_limit
        A model that is estimated to need more bytes than this is refused.

    Attributes
    ----------
    sparse, low_rank
        The blocks of S and L in the data's units: lists of n+1 expressions of shape (m, m).
    sparse_symbol, low_rank_symbol
        S(θ_k) and L(θ_k) for k = 0..N//2, each as a pair of its real and imaginary parts.
    likelihood_term, sparse_term, rank_term
        The three terms of `objective`: −mean logdet X(θ) + ⟨R, X⟩, a·h(S) and ⟨W, L⟩.
    sparse_norm
        h(S).
    sparse_penalty, rank_penalty
        CVXPY parameters: set `.value` and solve again, without recompiling. A rank penalty of
        blocks is a list with one parameter for each lag.
    objective, constraints, program
        The CVXPY expression, the list of constraints, and the `cvxpy.Problem` made of them.

    Examples
    --------
    >>> from slgm_cvx import Problem
    >>> problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=1)
    >>> model = PrimalModel(problem)
    >>> custom = model.extended([model.sparse[0][0, 1] >= -0.2], cp.sum_squares(model.sparse[0]))
    >>> value = custom.solve("SCS", eps=1e-8)
    >>> print(model.certify(program=custom).status)
    optimal
    """

    _method = "cvxpy-primal"
    _sense = cp.Minimize

    def _state(self) -> None:
        channels, order, lags = self.problem.n_channels, self.problem.order, self._form.lags
        precision = banded_variable(channels, order)
        sparse = banded_variable(channels, order)
        low_rank = [cp.Constant(np.zeros((channels, channels)))] * (order + 1)
        self._cones = []
        if self._has_low_rank:
            low_rank = banded_variable(channels, order)
            self._cones = [symbol(low_rank, at).embedded >> 0 for at in self._grid]
        # X is a variable of its own so that the solver reports Z, the multiplier of this equation.
        self._split = [precision[j] + low_rank[j] - sparse[j] == 0 for j in range(order + 1)]
        self.constraints = [*self._split, *self._cones]

        if len(self._forbidden[0]):
            self.constraints += [entry == 0 for entry in pair_entries(sparse, *self._forbidden)]

        units, (p, q) = self._form.units, self._allowed
        self.sparse = [cp.multiply(block, 1 / units) for block in sparse]
        self.low_rank = [cp.multiply(block, 1 / units) for block in low_rank]
        self.sparse_symbol = [symbol(sparse, at).parts(1 / units) for at in self._grid]
        self.low_rank_symbol = [symbol(low_rank, at).parts(1 / units) for at in self._grid]
        self.sparse_norm, self.sparse_term = cp.Constant(0), cp.Constant(0)
        if len(p):
            norms = pair_norms(self.problem.sparse_norm, sparse, p, q)
            self.sparse_norm = (1 / units[p, q]) @ norms
            self.sparse_term = self._pair_penalties[p, q] @ norms
        self.rank_term = inner(self._rank_weight, low_rank)

        mean_logdet = sum(at.weight * symbol(precision, at).log_det for at in self._grid)
        self.likelihood_term = inner(lags, precision) - mean_logdet + self._form.offset
        self.objective = self.likelihood_term + self.sparse_term + self.rank_term
        self._cost = inner(lags, precision) + self.sparse_term + self.rank_term
        self._precision, self._sparse, self._low_rank = precision, sparse, low_rank

    def _points(self) -> tuple[Array, Array, Array, Array, Array]:
        precision = np.array([symbol(self._precision, at).value for at in self._grid])
        multiplier = np.zeros_like(precision)
        if self._has_low_rank:
            multiplier = np.array(list(map(cone_multiplier, self._cones, self._grid)))
        return (
            _values(self._sparse),
            _values(self._low_rank),
            np.linalg.pinv(precision, hermitian=True),
            multiplier,
            block_multiplier(self._split),
        )

    def _statement(self) -> Statement:
        return Statement(
            form=StandardForm(self._present_problem()),
            variables=[*self._sparse, *self._low_rank],
            terms=[self.likelihood_term, self.rank_term],
            sparse_term=self.sparse_term,
            constraints=self._own_constraints,
            values=self._points() if self._has_values() else None,
        )

    def _cheapest_ray(self, solver: str, options: dict[str, Any]) -> tuple[Array, Array] | None:
        constraints = [symbol(self._precision, at).embedded >> 0 for at in self._grid]
        constraints.append(cp.trace(self._precision[0]) == self.problem.n_channels)
        program = cp.Problem(cp.Minimize(self._cost), self.constraints + constraints)
        if not run_solver(program, solver, options) or self._sparse[0].value is None:
            return None
        return _values(self._sparse), _values(self._low_rank)


def _values(blocks: list[Expression]) -> Array:
    return np.array([block.value for block in blocks])
