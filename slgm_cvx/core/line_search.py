"""The steps that all descent methods share: backtracking, and the L-BFGS direction."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from slgm_cvx.core.arrays import Array

Found = TypeVar("Found")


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
