"""The steps that iterative methods share: backtracking, L-BFGS and Anderson acceleration."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.workers import Workers

Found = TypeVar("Found")
# An extrapolated point is abandoned when its residual is this many times the one before.
_SAFEGUARD = 2.0
_RIDGE = 1e-6


def backtrack(attempt: Callable[[float], Found | None], halvings: int) -> Found | None:
    """The first result of `attempt` at the step sizes 1, ½, ¼, …, or None if it accepts none."""
    return next((one for n in range(halvings) if (one := attempt(0.5**n)) is not None), None)


def two_loop_recursion(
    gradient: Array, changes: Sequence[tuple[Array, Array]], first_guess: Callable[[Array], Array]
) -> Array:
    """The estimated inverse Hessian times `gradient` (Nocedal and Wright, algorithm 7.4).

    `changes` has the recent steps, oldest first, each with the change that it made in the gradient.
    The two must have a positive product. `first_guess` multiplies by the inverse Hessian that they
    correct.
    """
    pairs = [(step, change, step @ change) for step, change in changes]
    weights = []
    for step, change, curvature in reversed(pairs):
        weights.append(step @ gradient / curvature)
        gradient = gradient - weights[-1] * change
    direction = first_guess(gradient)
    for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - change @ direction / curvature) * step
    return direction


class Anderson:
    """Type-II acceleration over the last `memory` steps, with a safeguard.

    The differences are kept as `dtype`, relative to the first residual. They only steer the
    iteration, so single precision does not limit the accuracy that it can reach.
    """

    def __init__(self, size: int, memory: int, pool: Workers, dtype: type = np.float32) -> None:
        self._pool, self._shares = pool, pool.shares(size, 1, cached=True)
        self._residual_changes: Array = np.empty((memory, size), dtype)
        self._image_changes: Array = np.empty((memory, size), dtype)
        self._gram = np.zeros((memory, memory))
        self.reset()

    def reset(self) -> None:
        """Forget the past, as is needed whenever the map changes."""
        self._count = 0
        self._last: tuple[Array, Array] | None = None
        self._unit = 1.0
        self.last_residual = 0.0

    def advance(self, point: Array, residual: Array) -> tuple[Array, bool]:
        """The next point, given f(`point`), and whether `point` was accepted.

        A failed extrapolation is replaced by the plain step from the point before it.
        """
        norm = float(np.sqrt(residual @ residual))
        last = self._last
        if last and self._count and not norm <= _SAFEGUARD * self.last_residual:
            self.reset()
            return last[0], False
        image = np.empty_like(point) if last else point + residual
        self._last, self.last_residual = (image, residual), norm
        if last is None:
            self._unit = 1 / max(norm, 1e-30)
            return image, True
        slot, used = self._count % len(self._gram), min(self._count + 1, len(self._gram))
        self._count += 1

        def record(share: slice) -> Array:
            np.add(point[share], residual[share], out=image[share])
            changes = self._residual_changes[:used, share]
            changes[slot] = (residual[share] - last[1][share]) * self._unit
            self._image_changes[slot, share] = (image[share] - last[0][share]) * self._unit
            scaled = (residual[share] * self._unit).astype(changes.dtype)
            return np.array([changes @ changes[slot], changes @ scaled], np.float64)

        overlaps, projections = np.sum(self._pool.each(record, self._shares), axis=0)
        self._gram[slot, :used] = self._gram[:used, slot] = overlaps
        gram = self._gram[:used, :used]
        ridge = np.diag(_RIDGE * gram.diagonal() + 1e-14 * (norm * self._unit) ** 2 + 1e-30)
        weights = np.linalg.solve(gram + ridge, projections) / self._unit
        weights = weights.astype(self._image_changes.dtype)
        following = np.empty_like(point)

        def extrapolate(share: slice) -> None:
            np.subtract(
                image[share], weights @ self._image_changes[:used, share], out=following[share]
            )

        self._pool.each(extrapolate, self._shares)
        return following, True
