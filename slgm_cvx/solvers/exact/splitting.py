"""ADMM on the exact autoregressive dual, with one eigendecomposition of size m(n+1) per iteration.

With R the sample autocovariances, W the rank penalty and T(·) a block-Toeplitz matrix, the dual is

    maximise  entropy(R + Z) + m   over Z in 𝒵,  with Y = T(W + Z) and Y ⪰ 0.

Here entropy is the log det of the innovation covariance, and 𝒵 is the sparse penalty's dual ball.
The state is U = Y − H/ρ, where H ⪰ 0 is the multiplier and YH = 0.
"""

from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import eigh

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.iteration import Anderson, backtrack
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.exact.certificate import measure, primal_point
from slgm_cvx.solvers.newton import exact_dual_path, suits
from slgm_cvx.solvers.paper import PaperSettings, Residuals
from slgm_cvx.solvers.run import Run

_ARMIJO = 1e-4
_HALVINGS = 60
_RECENT = 10
# LAPACK finds a subset of the eigenvectors faster than all of them, up to this share.
_FEW = 0.15
_RELAXATION = 1.6
_MEMORY = 10
# The duality gap is computed once in this many iterations. It costs about two.
_STAGE = 10
# The step in Z is solved to this share of the last residual, since it is cheap beside an eigh.
_INNER_ACCURACY = 0.1
_INNER_STEPS = 20
_CHECK_EVERY = 50


@dataclass(frozen=True, eq=False)
class Point:
    """Z, with the entropy of R + Z and its gradient, which is the inverse spectrum S−L, by lag."""

    deviation: Array
    entropy: float
    precision: Array


class Splitting:
    def __init__(self, form: StandardForm, deviation: Array) -> None:
        self._form, self._curvature, self._rank = form, 1.0, 0
        self._repeats = np.arange(len(deviation), 0, -1.0)[:, None, None]
        self.point = self._at(deviation)

    @property
    def cone(self) -> Array:
        """T(W + Z)."""
        return block_toeplitz(self._form.multiplier_band(self.point.deviation))

    @property
    def _stiffness(self) -> Array:
        """For each pair, about the entropy's curvature, up to a common factor."""
        own = np.diag(self.point.precision[0])
        return np.outer(own, own)

    def excess(self, state: Array) -> Array:
        """H/ρ, the negative part of U."""
        if self._rank <= _FEW * len(state):
            values, vectors = eigh(state, subset_by_value=(-np.inf, 0), check_finite=False)
        else:
            values, vectors = np.linalg.eigh(state)
        roots = vectors[:, values < 0] * np.sqrt(-values[values < 0])
        self._rank = roots.shape[1]
        return roots @ roots.T

    def descend(self, target: Array | None, rho: float, steps: int, enough: float = 0) -> None:
        """Projected-gradient steps on −entropy(R + Z) + ρ/2 ‖T(W + Z) − `target`‖².

        They end once the projected gradient is below `enough`. Their lengths are Barzilai and
        Borwein's, with Armijo's rule against the worst of the last few values.
        """
        form, pairs, repeats = self._form, self._form.pairs, self._repeats
        pull = np.zeros_like(form.lags)
        if target is not None:
            pull = diagonal_sums(target, form.channels) - repeats * form.rank_weight

        def value(point: Point) -> float:
            quadratic = inner(repeats * point.deviation / 2 - pull, point.deviation)
            return rho * quadratic - point.entropy

        def attempt(gradient: Array, size: float) -> tuple[Point, Array] | None:
            # The quadratic's curvature is known for each lag.
            metric = (self._curvature * self._stiffness + rho * repeats) / size
            rows = pairs.gather((start := self.point.deviation) - gradient / metric)
            deviation = pairs.scatter(pairs.project(rows, form.radii, pairs.gather(metric)))
            try:
                trial = self._at(deviation)
            except np.linalg.LinAlgError:
                return None
            ceiling = max(recent) + 1e-14 * (form.channels + abs(recent[-1]))
            accepted = value(trial) <= ceiling + _ARMIJO * inner(gradient, deviation - start)
            return (trial, metric) if accepted else None

        recent = deque([value(self.point)], _RECENT)
        for _ in range(steps):
            last = self.point
            gradient = rho * (repeats * last.deviation - pull) - last.precision
            if not (found := backtrack(partial(attempt, gradient), _HALVINGS)):
                return
            trial, metric = found
            change = trial.deviation - last.deviation
            self.point = trial
            recent.append(value(trial))
            if (bend := inner(last.precision - trial.precision, change)) > 0:
                self._curvature = bend / inner(self._stiffness * change, change)
            if np.sqrt(inner(metric**2 / repeats * change, change)) <= enough:
                return

    def _at(self, deviation: Array) -> Point:
        process = levinson(self._form.lags + deviation)
        entropy = float(np.linalg.slogdet(process.noise_covariance)[1])
        return Point(deviation, entropy, precision_blocks(process))


def solve_by_admm(run: Run, start: Array) -> None:
    form = run.form
    if suits(form, (len(start) * form.channels) ** 2):
        for deviation, low_rank in exact_dual_path(run, start):
            try:
                precision = precision_blocks(levinson(form.lags + deviation))
            except np.linalg.LinAlgError:
                break
            measure(run, deviation, precision, low_rank)
            if not run.status:  # zeroing a pair with a tiny penalty can raise the objective
                sparse = (precision + low_rank) * form.allowed
                run.keep(primal_point(form, sparse, low_rank, run.tol))
        if run.is_undecidable:
            return
    splitting = Splitting(run.form, start)
    if run.form.has_low_rank:
        _iterate(run, splitting)
    while not run.status:
        # Without L, the constraint Y ⪰ 0 is dropped, and the step in Z is the whole problem.
        splitting.descend(None, 0, _INNER_STEPS)
        run.iterations += 1
        measure(run, splitting.point.deviation, splitting.point.precision, 0 * start)


def _iterate(run: Run, splitting: Splitting) -> None:
    state, rho = splitting.cone, 3 / len(run.form.lags)
    anderson, enough = Anderson(state.size, _MEMORY, Workers(1)), 0.0
    while not run.status:
        excess = splitting.excess(state)
        splitting.descend(state + 2 * excess, rho, _INNER_STEPS, enough)
        residual = splitting.cone - state - excess
        enough = _INNER_ACCURACY * rho * float(np.linalg.norm(residual))
        run.iterations += 1
        if run.iterations % _STAGE == 0 or run.status:
            point, low_rank = splitting.point, rho * diagonal_sums(excess, run.form.channels)
            measure(run, point.deviation, point.precision, low_rank)
            if not 0.5 < (factor := _balance(run, splitting, rho * excess)) < 2:
                state, rho = state + excess * (1 - 1 / factor), rho * factor
                anderson.reset()
                continue
        following, _ = anderson.advance(state.ravel(), _RELAXATION * residual.ravel())
        state = following.reshape(state.shape)


def _balance(run: Run, splitting: Splitting, multiplier: Array) -> float:
    """The factor on ρ that evens out the two bounds' distances from the Lagrangian."""
    if not (run.primal and run.dual and multiplier.any()):
        return 1
    middle = splitting.point.entropy + run.form.channels + np.vdot(multiplier, splitting.cone)
    above, below = abs(run.primal.objective - middle), abs(middle - run.dual.objective)
    return float(np.clip(np.sqrt((below + 1e-15) / (above + 1e-15)), 0.2, 5))


class ExactRecursion:
    def __init__(self, form: StandardForm, deviation: Array, settings: PaperSettings) -> None:
        self._form, self._settings, self._rho = form, settings, settings.initial_step
        self.splitting = Splitting(form, deviation)
        self._copy = self._previous = self.splitting.cone
        self._multiplier = np.zeros_like(self._copy)
        self._last_rho = self._rho

    @property
    def low_rank(self) -> Array:
        return diagonal_sums(self._multiplier, self._form.channels)

    def advance(self) -> bool:
        """One iteration. Returns whether the paper's stopping rule holds."""
        rho, settings = self._rho, self._settings
        self.splitting.descend(self._copy + self._multiplier / rho, rho, 1)
        state = self.splitting.cone - self._multiplier / rho
        excess = self.splitting.excess(state)
        self._previous, self._copy, self._multiplier = self._copy, state + excess, rho * excess
        self._last_rho, self._rho = rho, min(settings.growth * rho, settings.max_step)
        return rho == settings.max_step and self.residuals().are_small

    def residuals(self) -> Residuals:
        """The residuals of the paper's stopping rule, adapted to matrices of size m(n+1)."""
        channels, settings, norm = self._form.channels, self._settings, np.linalg.norm
        cone, floor = self.splitting.cone, len(self._copy) * settings.absolute_tol
        toeplitz = block_toeplitz(self.splitting.point.deviation)
        size = max(map(norm, (cone - toeplitz, toeplitz, self._copy)))
        moved, low_rank = diagonal_sums(self._copy - self._previous, channels), self.low_rank
        return Residuals(
            float(norm(self._copy - cone)),
            float(floor + settings.relative_tol * size),
            float(self._last_rho * np.sqrt(inner(moved, moved))),
            float(floor + settings.relative_tol * np.sqrt(inner(low_rank, low_rank))),
        )


def solve_by_recursion(run: Run, start: Array, settings: PaperSettings) -> None:
    recursion, stopped = ExactRecursion(run.form, start, settings), False
    while not stopped and not run.status:
        stopped = recursion.advance()
        run.iterations += 1
        if stopped or run.status or run.iterations % _CHECK_EVERY == 0:
            point = recursion.splitting.point
            measure(run, point.deviation, point.precision, recursion.low_rank)
