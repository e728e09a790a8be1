"""Preconditioned L-BFGS on a likelihood.

SciPy's takes no preconditioner, and its line search cannot step back from an infinite loss.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.estimation.refit.likelihood import Likelihood, Point
from slgm_cvx.estimation.settings import SETTINGS
from slgm_cvx.solvers.quasi_newton import two_loop_recursion


def descent(likelihood: Likelihood) -> Iterator[tuple[Point, float]]:
    """Each iterate, with twice the decrease that its next step promises. Ends if no step helps."""
    point = likelihood.at(likelihood.first)
    gradient = likelihood.gradient(point)
    directions = _Directions(likelihood)
    for iteration in range(SETTINGS.most_iterations):
        if not np.abs(point.vector).max() < SETTINGS.runaway_size:
            return
        direction = directions.direction(point, gradient, iteration)
        decrement = float(gradient @ direction)
        yield point, decrement
        bend = likelihood.curvature_of_path(direction)
        for step in 0.5 ** np.arange(SETTINGS.most_halvings):
            trial = likelihood.at(point.vector - step * direction + step**2 * bend)
            if trial.loss < point.loss - 1e-4 * step * decrement:
                break
        else:
            if directions.fall_back():
                continue
            return
        last_gradient, gradient = gradient, likelihood.gradient(trial)
        directions.learn(trial.vector - point.vector, gradient - last_gradient, step)
        point = trial


class _Directions:
    """L-BFGS directions. They start from a cheap preconditioner, enough for most spectra.

    The Fisher information takes over where the spectrum is stiff, or where progress is slow.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._interval = likelihood, _factoring_interval(likelihood)
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=SETTINGS.quasi_newton_memory)
        self._factor: Array | None = None
        self._damping, self._steps, self._size = SETTINGS.first_damping, [1.0], 1.0

    def learn(self, move: Array, change: Array, step: float) -> None:
        self._steps.append(step)
        if move @ change > 0:
            self._changes.append((move, change))

    def fall_back(self) -> bool:
        """Go on with the cheap preconditioner alone, unless that is what just failed.

        The information vanishes along a driver that fades away, though the Hessian does not.
        """
        fresh = self._factor is None and not self._changes
        self._factor, self._interval, self._size = None, np.inf, 1.0
        self._changes.clear()
        return not fresh

    def direction(self, point: Point, gradient: Array, iteration: int) -> Array:
        if iteration % self._interval == 0 and self._needs_information(point, iteration):
            self._refresh(point)
        # The scale changes slowly, and costs as much as the direction.
        if self._changes and iteration % 3 == 1:
            move, change = self._changes[-1]
            self._size = move @ change / (change @ self._scaled(point, change))
        return two_loop_recursion(
            gradient, self._changes, lambda slope: self._size * self._scaled(point, slope)
        )

    def _needs_information(self, point: Point, iteration: int) -> bool:
        inflation = diagonals(point.precision).real * diagonals(point.covariance).real
        stiff = np.median(inflation) > SETTINGS.stiff_inflation
        return self._interval < np.inf and bool(
            stiff or iteration >= SETTINGS.cheap_factorings * self._interval
        )

    def _scaled(self, point: Point, slope: Array) -> Array:
        if self._factor is None:
            return self._likelihood.preconditioned(point, slope)
        # cho_solve goes through the routine for many right-hand sides, which is slower for one.
        scaled: Array = dtrsv(self._factor, dtrsv(self._factor, slope, lower=1), lower=1, trans=1)
        return scaled

    def _refresh(self, point: Point) -> None:
        if self._factor is not None:
            # Levenberg and Marquardt's rule: more damping if the last first step overshot.
            self._damping *= 0.1 if self._steps[0] > 0.4 else 1 if self._steps[0] > 0.1 else 10
            self._damping = float(np.clip(self._damping, 1e-10, 1e-1))
        self._factor, self._steps, self._size = None, [], 1.0
        self._changes.clear()
        information = self._likelihood.information(point)
        diagonals(information)[:] *= 1 + self._damping
        try:
            self._factor, _ = cho_factor(
                information.T, lower=True, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            self._damping *= 100


def _factoring_interval(likelihood: Likelihood) -> float:
    """The iterations that cost about one factoring, from counts so that runs can be repeated."""
    frequencies, size = len(likelihood.grid.weights), len(likelihood.first)
    products = frequencies * sum(len(group.first) for group in likelihood.links) ** 2
    if 8 * size**2 + 64 * products > SETTINGS.most_information_bytes:
        return np.inf
    factoring = size**3 / 150 + 4 * size**2 + 12 * products
    iteration = 250_000 + frequencies * likelihood.channels**3
    return max(round(factoring / iteration), SETTINGS.least_factoring_interval)
