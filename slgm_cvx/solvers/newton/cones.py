"""The bound ‖x‖ < t as matrix inequalities, which is how the barrier method takes a norm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.solvers.newton.barrier import Term


@dataclass(frozen=True, eq=False)
class Cone:
    """Matrices that are linear in (t, x, helpers), and all definite only if ‖x‖ < t.

    `slopes` has one stack of matrices for each of these variables. There are `helpers` of the
    last kind: none, or a bound on the size of each entry of x.
    """

    slopes: Array
    helpers: int = 0

    def term(self, constant: Array, slopes: Array) -> Term:
        """The barrier for each pair's (t, x, helpers), which is `constant` + point @ `slopes`."""
        side = self.slopes.shape[-1]
        fixed = np.tensordot(constant, self.slopes, 1).reshape(-1, side, side)
        moving = np.tensordot(slopes, self.slopes, 1).reshape(len(slopes), *fixed.shape)
        return Term(fixed, moving, np.ones(len(fixed)), barrier=True)

    def inside(self, bounds: Array, rows: Array) -> Array:
        """Helpers that are strictly feasible, for rows that are strictly within their bounds."""
        sizes = np.abs(rows[:, : self.helpers])
        helpers: Array = sizes + (bounds - sizes.sum(axis=1))[:, None] / (2 * rows.shape[1])
        return helpers


def _largest(width: int) -> Cone:
    """t ± x_i > 0."""
    signs = np.hstack([np.eye(width), -np.eye(width)])
    return Cone(np.vstack([np.ones(2 * width), signs])[..., None, None])


def _total(width: int) -> Cone:
    """s_i ± x_i > 0, and t − Σ s_i > 0."""
    unit, slopes = np.eye(width), np.zeros((1 + 2 * width, 1 + 2 * width))
    slopes[1:, 1:] = np.block([[unit, -unit], [unit, unit]])
    slopes[0, 0], slopes[1 + width :, 0] = 1, -1
    return Cone(slopes[..., None, None], helpers=width)


def _length(width: int) -> Cone:
    """[[t, xᵀ], [x, tI]] ≻ 0."""
    slopes = np.zeros((1 + width, 1, 1 + width, 1 + width))
    slopes[0, 0] = np.eye(1 + width)
    slopes[1:, 0, 0, 1:] = slopes[1:, 0, 1:, 0] = np.eye(width)
    return Cone(slopes)


#: For each norm, its cone and that of its dual. A norm that is not here gets no Newton steps.
CONES: dict[str, tuple[Callable[[int], Cone], Callable[[int], Cone]]] = {
    "max": (_largest, _total),
    "l2": (_length, _length),
    "l1": (_total, _largest),
}
