"""Proximal L-BFGS for the inverse spectrum S − GG*, with a sparse S and a column of G per driver.

L-BFGS moves the pairs that are edges, and a proximal step decides which pairs those are. The
decrement is the squared Newton decrement as L-BFGS estimates it: twice the expected decrease.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.certificate import DualPoint, PrimalPoint
from slgm_cvx.core.completion import independent_precision
from slgm_cvx.core.iteration import backtrack, two_loop_recursion
from slgm_cvx.core.limits import is_wide
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Estimate, Guess, Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.descent.objective import (
    Objective,
    Point,
    dual_point,
    may_gain,
    new_columns,
    primal_point,
)
from slgm_cvx.solvers.run import LOOSEST_TOL, Run

#: Takes a run, the spectrum Σ = (S − GG*)⁻¹ and the blocks of S and G. Gives better blocks or None.
Improver = Callable[[Run, Array, Array, Array], tuple[Array, Array] | None]

_MEMORY = 8
_HALVINGS = 25
# Down to this tolerance, single precision is enough for the search directions.
_SINGLE_TOL = 1e-5
# New columns of G are sought after each round of iterations. A round whose decrease exceeds this
# share of the last round's shows slow convergence, and is a setback. So is a gap that hardly falls.
_ROUND = 8
_SLOWEST_RATE = 0.4
_MOST_SETBACKS = 2
# A start is far off if its decrement is this many times the one at which the gap is first computed.
_FAR = 30
# An uncertified fit omits a column if this many like it would gain less than the tolerance.
_NEGLIGIBLE_COLUMNS = 100
# On a sparse graph, computing the duality gap costs about this many steps, so it is done later.
_STEPS_PER_CERTIFICATE = 30
# This many steps show whether the problem is too ill-conditioned for L-BFGS.
_FIRST_STEPS = 4


def suits_descent(form: StandardForm, start: Solution | Guess | None) -> bool:
    """Whether the order is 0, or else channels are many and `start` did not need the ADMM."""
    needed_admm = isinstance(start, Solution) and "admm" in start.methods
    return not form.grid.order or (is_wide(form.channels, form.grid.order) and not needed_admm)


def descend(
    run: Run,
    pool: Workers,
    start: Solution | Guess | None,
    improve: Improver | None,
    certifies: bool = True,
) -> Estimate | None:
    """Iterate until `run` has a status, or until progress is slow.

    From a start that is far off, the first step is that of `improve`, if it lowers the objective.
    Unless it `certifies`, it returns as soon as neither a step nor a new column would help.
    """
    form = run.form
    descent, allowed = _Descent(form, start, run.target), run.target * form.channels
    # The gap falls with the decrement, so a certificate is sought only when it may succeed.
    promising = min(run.target, LOOSEST_TOL) * form.channels / (30 if form.grid.order else 3)
    far = _FAR * promising
    if certifies and form.grid.order and descent.point.precision.is_sparse:
        promising /= _STEPS_PER_CERTIFICATE
    least_gain = run.target / 2 if certifies else allowed / _NEGLIGIBLE_COLUMNS
    gain_before, setbacks = np.inf, 0
    run.methods.append("descent")
    while setbacks < _MOST_SETBACKS:
        value_before, gap_before = descent.point.value, run.gap
        # Before the first step, a start's own columns will do. Any that are lacking show after it.
        if not (improve and descent.point.factor.size):
            descent.widen(least_gain)
        if improve and descent.move().decrement > far:
            point = descent.point
            if found := improve(run, point.precision.covariance, point.sparse, point.factor):
                descent.try_blocks(*found)
        improve = None
        for _ in range(_ROUND):
            move = descent.move()
            if not (certifies or run.status) and move.decrement <= promising:
                if descent.widen(least_gain):
                    continue
                return descent.estimate()
            if run.status or move.decrement <= promising:
                gap = run.gap
                descent.certify(run, pool, move)
                if not run.status and run.gap > 0.9 * gap:
                    # A column that gains next to nothing alone can still hold the gap open.
                    least_gain /= _NEGLIGIBLE_COLUMNS**2
                    if descent.widen(least_gain):
                        continue
                    setbacks += 1
                if run.status or setbacks == _MOST_SETBACKS:
                    return None
                promising = move.decrement * np.clip(allowed / run.gap, 0.01, 0.2)
            if descent.is_stiff:
                return None
            if not descent.advance(move):
                setbacks = _MOST_SETBACKS
                break
            run.iterations += 1
        gain = value_before - descent.point.value
        setbacks += not (0 < gain < _SLOWEST_RATE * gain_before or run.gap < gap_before / 2)
        gain_before = gain
    descent.certify(run, pool, descent.move())
    return None


def _starts(form: StandardForm, start: Solution | Guess | None) -> Iterator[tuple[Array, Array]]:
    """Blocks of S and of G, the most promising first. S−L need not be definite at each."""
    if isinstance(start, Guess) or (start is not None and np.isfinite(start.gap)):
        if start.factor is not None and form.has_low_rank:
            yield start.sparse * form.units, start.factor * np.sqrt(np.diag(form.units))[:, None]
        yield start.sparse * form.units, np.empty(0)
    yield independent_precision(form), np.empty(0)


@dataclass(frozen=True, eq=False)
class _Move:
    """A direction, with twice the decrease that it promises.

    `bounded` has each pair's fitted minus sample lags, projected onto the dual norm's ball.
    """

    direction: Array
    decrement: float
    bounded: Array


class _Descent:
    def __init__(self, form: StandardForm, start: Solution | Guess | None, tol: float) -> None:
        # A static problem may be ill-conditioned, and needs double precision at any tolerance.
        self._objective = Objective(form, single=form.grid.order > 0 and tol >= _SINGLE_TOL)
        self._form, self._widens = form, form.has_low_rank and form.grid.order > 0
        # A first guess, then for each step the factor that scales the preconditioner to it.
        self._scales = [0.1 if self._widens else 1.0]
        self._changes: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._widest: Point | None = None  # the last point whose columns were checked
        points = (self._objective.at(self._objective.vector(*one)) for one in _starts(form, start))
        if (point := next(filter(None, points), None)) is None:
            raise FloatingPointError("no finite primal point was found: rescale the lags")
        self._go_to(point)

    @property
    def is_stiff(self) -> bool:
        """Whether the first steps were all over m times as curved as the preconditioner expects.

        Drivers that dominate the channels make them so. The limit rises with the m channels, as
        does the ADMM's cost over that of the descent.
        """
        first = self._scales[1 : _FIRST_STEPS + 1]
        return self._widens and len(first) == _FIRST_STEPS and max(first) * self._form.channels < 1

    def _go_to(self, point: Point) -> None:
        self.point, self._gradient = point, self._objective.gradient(point)

    def move(self) -> _Move:
        """L-BFGS on what a proximal step leaves non-zero. The other pairs take that step."""
        objective, point = self._objective, self.point
        rows, steps = objective.split(point.vector)[0], objective.pair_steps(point)
        slope = self._gradient.copy()
        row_slopes = objective.split(slope)[0]
        pushed = (rows / steps - row_slopes) / 2
        bounded = objective.pairs.project(pushed, objective.radii)
        row_slopes += 2 * bounded
        is_free = np.ones(len(slope), bool)
        objective.split(is_free)[0][:] = (pushed != bounded).any(axis=1, keepdims=True)
        free = np.flatnonzero(is_free)
        pairs = [(step[free], change[free]) for step, change in self._changes]
        pairs = [(step, change) for step, change in pairs if step @ change > 0]

        def preconditioned(values: Array) -> Array:
            vector = np.zeros_like(slope)
            vector[free] = values
            return objective.preconditioned(point, vector)[free]

        if pairs and (curvature := pairs[-1][1] @ preconditioned(pairs[-1][1])) > 0:
            self._scales.append(pairs[-1][0] @ pairs[-1][1] / curvature)
        # The last scale alone swings from step to step, which amplifies rounding errors.
        direction, scale = -point.vector, geometric_mean(self._scales[1:] or self._scales)
        direction[free] = two_loop_recursion(
            -slope[free], pairs, lambda values: scale * preconditioned(values)
        )
        return _Move(direction, -float(slope @ direction), bounded)

    def advance(self, move: _Move) -> bool:
        """Backtrack along `move`. The prox gives each trial its exact zeros and ties."""
        objective, point, gradient = self._objective, self.point, self._gradient
        # Allow a rise within rounding: the gradient, and with it the gap, may still fall.
        rounding = max(float(np.finfo(point.grid.weights.dtype).eps), 1e-14)
        ceiling = point.value + rounding * (abs(point.value) + self._form.channels)
        reaches = objective.pair_reaches(point)

        def attempt(size: float) -> Point | None:
            vector = point.vector + size * move.direction
            rows, reach = objective.split(vector)[0], size * reaches
            pushed = rows / reach + move.bounded
            rows[:] = reach * (pushed - objective.pairs.project(pushed, objective.radii))
            trial, enough = objective.at(vector), ceiling - 1e-4 * size * max(move.decrement, 0)
            return trial if trial and trial.value <= enough else None

        if found := backtrack(attempt, _HALVINGS):
            self._go_to(found)
            self._changes.append((found.vector - point.vector, self._gradient - gradient))
        return found is not None

    def widen(self, least_gain: float) -> bool:
        """Give G more columns, if they lower the objective. At order 0 it has all it needs."""
        form, point = self._form, self.point
        if self._widens and point is not self._widest and may_gain(form, point, least_gain):
            columns = new_columns(form, point, least_gain)
            if columns.size:
                factor = np.concatenate([point.factor, columns], axis=2)
                self.try_blocks(point.sparse, factor, np.inf)
        self._widest = point
        return self.point is not point

    def estimate(self) -> Estimate:
        form, point = self._form, self.point
        factor = point.factor / np.sqrt(np.diag(form.units))[:, None]
        deviation = (point.fitted_lags - form.lags) * form.units
        return Estimate(point.sparse / form.units, factor, form.problem, deviation)

    def try_blocks(self, sparse: Array, factor: Array, rise: float = 0) -> None:
        """Go to these blocks of S and G, unless the objective would `rise` by more than that."""
        found = self._objective.at(self._objective.vector(sparse, factor))
        if found and found.value <= self.point.value + rise:
            self._go_to(found)
            self._changes.clear()

    def certify(self, run: Run, pool: Workers, move: _Move) -> None:
        form, point = self._form, self.point
        deviation = (point.fitted_lags - form.lags) * ~form.allowed
        deviation += self._objective.pairs.scatter(move.bounded)
        repairs: list[Callable[[], PrimalPoint | DualPoint | None]] = [
            partial(dual_point, form, point, deviation, run.target),
            partial(primal_point, form, point),
        ]
        for repaired in pool.run(repairs):
            run.keep(repaired)
        run.record()
