"""Preconditioned L-BFGS on a likelihood.

SciPy's takes no preconditioner, and its line search cannot step back from an infinite loss.
"""

from collections import deque
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.linalg import cho_factor
from scipy.linalg.blas import dtrsv

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.estimation.refit.likelihood import Likelihood, Point

_MEMORY = 20
_HALVINGS = 40
# With coefficients this large, on standardised data, the likelihood has no maximum.
_RUNAWAY = 1e9
_LEAST_INTERVAL = 6
_MOST_INFORMATION_BYTES = 1e9
_DAMPING = 1e-4
# Once the other channels explain this many times more than they leave, the cheap guess is poor.
_STIFF = 4


def descent(likelihood: Likelihood) -> Iterator[tuple[Point, float]]:
    """Each iterate, with twice the decrease that its next step promises. Ends if no step helps."""
    point = likelihood.at(likelihood.first)
    gradient = likelihood.gradient(point)
    steering = _Steering(likelihood)
    for iteration in count():
        if not np.abs(point.vector).max() < _RUNAWAY:
            return
        direction = steering.direction(point, gradient, iteration)
        decrement = float(gradient @ direction)
        yield point, decrement
        bend = likelihood.bend(direction)
        for step in 0.5 ** np.arange(_HALVINGS):
            trial = likelihood.at(point.vector - step * direction + step**2 * bend)
            if trial.loss < point.loss - 1e-4 * step * decrement:
                break
        else:
            if steering.fall_back():
                continue
            return
        last_gradient, gradient = gradient, likelihood.gradient(trial)
        steering.learn(trial.vector - point.vector, gradient - last_gradient, step)
        point = trial


class _Steering:
    """Starts with the cheap preconditioner, which is enough for well-conditioned spectra.

    The Fisher information takes over once the iterations have cost as much as factoring it.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._interval = likelihood, _factoring_interval(likelihood)
        self._changes: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._factor: Array | None = None
        self._damping, self._steps, self._size = _DAMPING, [1.0], 1.0

    def learn(self, move: Array, change: Array, step: float) -> None:
        self._steps.append(step)
        if (curvature := float(move @ change)) > 0:
            self._changes.append((move, change, curvature))

    def fall_back(self) -> bool:
        """Go on with the cheap preconditioner alone, unless that is what just failed.

        The information vanishes along a driver that fades away, though the Hessian does not.
        """
        fresh = self._factor is None and not self._changes
        self._factor, self._interval, self._size = None, np.inf, 1.0
        self._changes.clear()
        return not fresh

    def direction(self, point: Point, gradient: Array, iteration: int) -> Array:
        if iteration % self._interval == 0 and (iteration or self._is_stiff(point)):
            self._refresh(point)
        direction, weights = gradient.copy(), []
        for move, change, curvature in reversed(self._changes):
            weights.append(move @ direction / curvature)
            direction -= weights[-1] * change
        # The scale changes slowly, and costs as much as the direction.
        if self._changes and iteration % 3 == 1:
            _, change, curvature = self._changes[-1]
            self._size = curvature / (change @ self._scaled(point, change))
        direction = self._size * self._scaled(point, direction)
        for (move, change, curvature), weight in zip(self._changes, reversed(weights), strict=True):
            direction += (weight - change @ direction / curvature) * move
        return direction

    def _is_stiff(self, point: Point) -> bool:
        inflation = diagonals(point.precision).real * diagonals(point.covariance).real
        return self._interval < np.inf and bool(np.median(inflation) > _STIFF)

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
    if 8 * size**2 + 64 * products > _MOST_INFORMATION_BYTES:
        return np.inf
    factoring = size**3 / 150 + 4 * size**2 + 12 * products
    iteration = 400_000 + 2 * frequencies * likelihood.channels**3
    return max(round(factoring / iteration), _LEAST_INTERVAL)
