"""The primal problem in CVXPY, and the sum of several, which added terms can couple."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.conic.custom_certificate import JointCertificate, certify_extension
from slgm_cvx.solvers.conic.custom_terms import Statement
from slgm_cvx.solvers.conic.model import Model, run_solver
from slgm_cvx.solvers.conic.program import MEMORY_LIMIT, Program
from slgm_cvx.solvers.conic.symbols import (
    Expression,
    banded_variable,
    block_multiplier,
    cone_multiplier,
    inner,
    pair_entries,
    pair_norms,
    symbol,
)


class PrimalModel(Model):
    """The primal problem in CVXPY, to solve, extend and certify.

    It minimises −mean logdet X(θ) + ⟨R, X⟩ + a·h(S) + ⟨W, L⟩, with X = S−L and L(θ_k) ⪰ 0.
    X is the inverse spectrum at N frequencies θ_k, R has the sample autocovariances, a and W are
    the sparse and the rank penalty, and h sums a norm of S over the pairs of channels.

    Parameters
    ----------
    problem
        The problem to formulate.
    memory_limit
        A model that is estimated to need more bytes than this is refused.

    Attributes
    ----------
    sparse, low_rank
        S and L at lags 0..n, in the data's units: lists of n+1 expressions of shape (m, m).
    sparse_symbol, low_rank_symbol
        S(θ_k) and L(θ_k) for k = 0..N//2, each as a pair of its real and imaginary parts.
    likelihood_term, sparse_term, rank_term
        The three terms of `objective`: −mean logdet X(θ) + ⟨R, X⟩, a·h(S) and ⟨W, L⟩.
    sparse_norm
        h(S).
    sparse_penalty, rank_penalty
        CVXPY parameters: set `.value` and solve again, without recompiling. A rank penalty of
        shape (n+1, m, m) is a list with one parameter for each lag.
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
        # X is its own variable so that the solver reports the dual Z, this equation's multiplier.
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


class JointModel:
    """The sum of several primal problems, such as one for each group or each window of time.

    Parameters
    ----------
    problems
        They may differ in anything, even in their channels and orders.
    memory_limit
        A model that is estimated to need more bytes than this is refused.

    Attributes
    ----------
    models
        A `PrimalModel` for each problem. Penalties and constraints are stated in their expressions.
    objective, constraints
        The sum of their objectives, and the list of all their constraints.

    Examples
    --------
    >>> lags = [[[1, 0.5], [0.5, 1]]], [[[1, 0.4], [0.4, 1]]]
    >>> joint = JointModel([Problem(one, sparse_penalty=0.2, rank_penalty=1) for one in lags])
    >>> first, second = (model.sparse[0] for model in joint.models)
    >>> fused = joint.extended(penalty=0.1 * cp.sum(cp.abs(first - second)))
    >>> value = fused.solve("SCS", eps=1e-8)
    >>> print(joint.certify(program=fused).status)
    optimal
    """

    def __init__(self, problems: Iterable[Problem], *, memory_limit: float = MEMORY_LIMIT) -> None:
        if not (problems := list(problems)):
            raise ValueError("a joint model needs at least one problem")
        for problem in problems:
            check_problem(problem)
        share = memory_limit / len(problems)
        self.models = [PrimalModel(problem, memory_limit=share) for problem in problems]

    @property
    def objective(self) -> Expression:
        """The sum of the models' objectives."""
        return sum((model.objective for model in self.models[1:]), self.models[0].objective)

    @property
    def constraints(self) -> list[Any]:
        """The constraints of all models."""
        return [constraint for model in self.models for constraint in model.constraints]

    def extended(self, constraints: Iterable[Any] = (), penalty: Expression = 0) -> cp.Problem:
        """Add constraints and a convex penalty, which may couple the models.

        Parameters
        ----------
        constraints
            CVXPY constraints on the expressions of `models`.
        penalty
            A convex CVXPY expression in them, which is added to the sum of their objectives.

        Returns
        -------
        cvxpy.Problem
            Solve it with CVXPY, and pass it to `certify` as `program`.
        """
        return Program(cp.Minimize(self.objective + penalty), [*self.constraints, *constraints])

    def certify(self, tol: float = 1e-5, *, program: cp.Problem) -> JointCertificate:
        """Make the values of the last CVXPY solve feasible, and bound the optimum of `program`.

        Parameters
        ----------
        tol
            The duality gap per channel to certify, counting the channels of all problems.
        program
            An `extended` program that has been solved.

        Returns
        -------
        JointCertificate
            The bounds, with the S, the L and the edges of each problem.

        Raises
        ------
        ValueError
            As in `PrimalModel.certify`.
        """
        return certify_extension([model._statement() for model in self.models], program, tol)
