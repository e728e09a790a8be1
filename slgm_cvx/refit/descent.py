"""Preconditioned L-BFGS on a likelihood.

SciPy's takes no preconditioner, and its line search cannot step back from an infinite loss.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from slgm_cvx.core.arrays import Array, definite_inverse, diagonals
from slgm_cvx.core.iteration import backtrack, two_loop_recursion
from slgm_cvx.refit.likelihood import Likelihood, Point

# The most iterations of one fit.
MOST_ITERATIONS = 2000
# The steps that L-BFGS remembers.
_QUASI_NEWTON_MEMORY = 20
# The most times that its line search halves a step.
_MOST_HALVINGS = 40
# With coefficients this large, on standardised data, the likelihood has no maximum.
_RUNAWAY_SIZE = 1e9
# A spectrum is stiff, or ill-conditioned, if its median variance inflation factor exceeds this.
_STIFF_INFLATION = 4
# If it is not, the Fisher information is first factored once the iterations have cost this many
# factorisations.
_CHEAP_FACTORINGS = 5
# The fewest iterations between two factorings.
_LEAST_FACTORING_INTERVAL = 6
# The most memory for the Fisher information. Larger models do without it.
_MOST_INFORMATION_BYTES = 2e9
# The initial damping: the share by which the Fisher information's diagonal is raised.
_FIRST_DAMPING = 1e-4


def descent(likelihood: Likelihood) -> Iterator[tuple[Point, float]]:
    """Yield each iterate and its estimated squared Newton decrement, until no step helps."""
    if (point := likelihood.at(likelihood.first)) is None:
        return
    gradient = likelihood.gradient(point)
    directions = _Directions(likelihood)
    for iteration in range(MOST_ITERATIONS):
        if not np.abs(point.vector).max() < _RUNAWAY_SIZE:
            return
        direction = directions.direction(point, gradient, iteration)
        decrement = float(gradient @ direction)
        yield point, decrement
        bend = likelihood.curvature_of_path(direction)
        attempt = partial(_attempt, likelihood, point, direction, bend, decrement)
        if not (found := backtrack(attempt, _MOST_HALVINGS)):
            if directions.fall_back():
                continue
            return
        trial, step = found
        last_gradient, gradient = gradient, likelihood.gradient(trial)
        directions.learn(trial.vector - point.vector, gradient - last_gradient, step)
        point = trial


def _attempt(
    likelihood: Likelihood, point: Point, direction: Array, bend: Array, slope: float, step: float
) -> tuple[Point, float] | None:
    trial = likelihood.at(point.vector - step * direction + step**2 * bend)
    return (trial, step) if trial and trial.loss < point.loss - 1e-4 * step * slope else None


class _Directions:
    """L-BFGS directions. They start from a cheap preconditioner, enough for most spectra.

    The Fisher information takes over where the spectrum is stiff, or where progress is slow.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._interval = likelihood, _factoring_interval(likelihood)
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=_QUASI_NEWTON_MEMORY)
        self._factor: Array | None = None
        self._damping, self._steps, self._size = _FIRST_DAMPING, [1.0], 1.0

    def learn(self, move: Array, change: Array, step: float) -> None:
        self._steps.append(step)
        if move @ change > 0:
            self._changes.append((move, change))

    def fall_back(self) -> bool:
        """Go on with the cheap preconditioner alone, unless that is what just failed.

        The Fisher information becomes singular as a driver's loadings go to 0, unlike the Hessian.
        """
        fresh = self._factor is None and not self._changes
        self._factor, self._interval, self._size = None, np.inf, 1.0
        self._changes.clear()
        return not fresh

    def direction(self, point: Point, gradient: Array, iteration: int) -> Array:
        if iteration % self._interval == 0 and self._needs_information(point, iteration):
            self._refresh(point)
        # The scaling of the initial Hessian changes slowly and is costly, so it is seldom updated.
        if self._changes and iteration % 3 == 1:
            move, change = self._changes[-1]
            self._size = move @ change / (change @ self._scaled(point, change))
        return two_loop_recursion(
            gradient, self._changes, lambda slope: self._size * self._scaled(point, slope)
        )

    def _needs_information(self, point: Point, iteration: int) -> bool:
        if self._interval == np.inf:
            return False
        slow = iteration >= _CHEAP_FACTORINGS * self._interval
        precision = point.precision
        return slow or self._data_are_stiff or _is_stiff(precision.variances, precision.diagonal)

    @cached_property
    def _data_are_stiff(self) -> bool:
        """Whether the data are so ill-conditioned that the Fisher information will be needed."""
        covariance = self._likelihood.static_covariance[None]
        try:
            return _is_stiff(diagonals(covariance), diagonals(definite_inverse(covariance)))
        except np.linalg.LinAlgError:  # too few rows to tell
            return False

    def _scaled(self, point: Point, slope: Array) -> Array:
        if self._factor is None:
            return self._likelihood.preconditioned(point, slope)
        # cho_solve goes through the routine for many right-hand sides, which is slower for one.
        half = dtrsv(self._factor, slope, lower=1)
        return np.asarray(dtrsv(self._factor, half, lower=1, trans=1))

    def _refresh(self, point: Point) -> None:
        if self._factor is not None:
            # Levenberg–Marquardt: damp more if the first step with the last factor had to be cut.
            self._damping *= 0.1 if self._steps[0] > 0.4 else 1 if self._steps[0] > 0.1 else 10
            self._damping = float(np.clip(self._damping, 1e-12, 1e-1))
        self._factor, self._steps, self._size = None, [], 1.0
        self._changes.clear()
        information = self._likelihood.information(point)
        diagonals(information)[:] *= 1 + self._damping
        try:
            self._factor = cho_factor(information.T, True, overwrite_a=True, check_finite=False)[0]
        except np.linalg.LinAlgError:
            self._damping = min(100 * self._damping, 100)


def _is_stiff(variances: Array, precisions: Array) -> bool:
    return bool(np.median(variances * precisions) > _STIFF_INFLATION)


def _factoring_interval(likelihood: Likelihood) -> float:
    """How many iterations cost as much as one factorisation, by a count of operations."""
    frequencies, size = len(likelihood.grid.weights), len(likelihood.first)
    products = frequencies * sum(len(group.first) for group in likelihood.links) ** 2
    if 8 * size**2 + 64 * products > _MOST_INFORMATION_BYTES:
        return np.inf
    factoring = size**3 / 400 + 4 * size**2 + 12 * products
    iteration = 250_000 + frequencies * likelihood.channels**3 + size**2 / 4
    return max(round(factoring / iteration), _LEAST_FACTORING_INTERVAL)
