"""Several problems in one CVXPY program, so that penalties and constraints can couple them."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from slgm_cvx.core.problem import Problem, check_problem
from slgm_cvx.solvers.conic.custom_certificate import JointCertificate, certify_extension
from slgm_cvx.solvers.conic.limits import MEMORY_LIMIT
from slgm_cvx.solvers.conic.primal import PrimalModel
from slgm_cvx.solvers.conic.program import Program
from slgm_cvx.solvers.conic.symbols import Expression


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
            The gap to certify, divided by the channels of all problems together.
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
