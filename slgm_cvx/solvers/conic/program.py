"""CVXPY programs that know whether the variables still hold their solution."""

from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.solvers.conic.atoms import dense


class Program(cp.Problem):  # type: ignore[misc]
    """A `cvxpy.Problem` that remembers its parameters' values at its last solve."""

    solved_at: list[Any] | None = None

    def unpack(self, solution: Any) -> None:
        super().unpack(solution)
        self.solved_at = [dense(parameter.value) for parameter in self.parameters()]


def holds_own_values(program: cp.Problem) -> bool:
    """Programs of one model share their variables, which hold the values of the last solve."""
    own = program.solution.primal_vars if program.solution else {}
    return all(np.array_equal(own.get(one.id, np.nan), one.value) for one in program.variables())


def parameters_changed(program: cp.Problem) -> bool:
    """For a program that holds its own values. In a plain `Problem`, only the objective tells."""
    if isinstance(program, Program) and program.solved_at is not None:
        present = [dense(parameter.value) for parameter in program.parameters()]
        return not all(map(np.array_equal, program.solved_at, present))
    return not np.array_equal(program.value, program.objective.value, equal_nan=True)


def leftover_notice(program: cp.Problem) -> str:
    """Why the present values are not this program's solution, or nothing if they are."""
    if not holds_own_values(program):
        return "The values are left over from another program on these variables: solve this one."
    if parameters_changed(program):
        return "The values are left over from other values of the parameters: solve again."
    return ""
