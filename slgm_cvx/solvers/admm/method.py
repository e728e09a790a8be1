"""The ADMM's outer loop: stages of fixed metric and barrier, and the bounds from their iterates."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals, unpack
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.iteration import Anderson
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.iterate import Iterate, cold_start, warm_start
from slgm_cvx.solvers.admm.metric import Schedule, fitted_metric
from slgm_cvx.solvers.admm.splitting import Splitting, Step
from slgm_cvx.solvers.run import Run

_MEMORY = 8
# The iterations of the first stage from a cold start, of one at the final barrier, and of others.
_FIRST_STAGE, _FINAL_STAGE, _STAGE = 8, 30, 15
_LEAST_STAGE = 4
# A cold start's first stage ends at a residual of 0.1 to 0.2 per √m. A warm start whose first stage
# ends above this one is given up, since its step sizes would take long to recover.
_WORSE_THAN_COLD = 0.3
# Rounding errors can grow until they are as large as the distance from the optimum. So only a run
# that gets this near steers in single precision.
_SINGLE_TOL = 1e-5
# A certificate seldom succeeds until the residual's square, per channel, is this share of `tol`.
_PROMISING = 0.02
# After one that fails, so many iterations pass, and more for each halving that the gap needs.
_LEAST_WAIT, _STEPS_PER_HALVING, _MOST_HALVINGS = 5, 4, 3
# A warm start within this factor of the tolerance gets a second try at its dual point.
_NEARLY_THERE = 6
# A bound that loses less than this share of the tolerance leaves nothing to gain.
_SLIGHT_LOSS = 0.15


class Stages:
    def __init__(self, run: Run, pool: Workers) -> None:
        self._run, self._form, self._pool = run, run.form, pool
        self._dtype = np.float32 if run.target <= _SINGLE_TOL else np.float64
        self._bounds, self._first_iteration = Bounds(run, pool), run.iterations

    def iterations(self, start: Solution | None) -> Iterator[None]:
        """Run until there is a status, and yield before each stage."""
        run, form = self._run, self._form
        if start is None or not np.isfinite(start.gap):
            start, schedule, length = None, Schedule(), _FIRST_STAGE
            iterate = cold_start(form, schedule.barrier)
        else:
            iterate, length = warm_start(form, start), _STAGE
            # Under another rank penalty the start may still be within the tolerance, but a faint
            # direction of L would then never grow over a sequence of solves.
            if np.array_equal(start.problem.rank_penalty, form.problem.rank_penalty):
                self._bounds.certify_start(start, iterate)
            gap = run.gap / form.channels
            schedule = Schedule.resumed(gap, run.target, iterate.sparse, iterate.deviation)
        while not run.status:
            yield
            if run.status:
                return
            metric = fitted_metric(form, iterate, schedule)
            splitting = Splitting(form, metric, schedule.barrier, self._pool, self._dtype)
            encoded = splitting.encode(iterate)
            del iterate  # it is as large as two states
            iterate, schedule = self._stage(splitting, *encoded, schedule, length)
            del splitting, encoded  # or they would stay while the next are built
            if start is not None and (run.residuals[0] or 0) > _WORSE_THAN_COLD:
                yield from self.iterations(None)
            start = None
            # Stages lengthen so that the metric changes ever more rarely.
            usual = _FINAL_STAGE if schedule.is_final(run.target) and form.has_low_rank else _STAGE
            length = max(usual, run.iterations // 50)

    def _stage(
        self,
        splitting: Splitting,
        copies: Array,
        multipliers: Array,
        schedule: Schedule,
        length: int,
    ) -> tuple[Iterate, Schedule]:
        """The iterate up to `length` iterations on, and the schedule of the next stage."""
        run, bounds, final = self._run, self._bounds, schedule.is_final(self._run.target)
        state, under_way = copies + multipliers, run.iterations > self._first_iteration
        anderson = Anderson(len(state), _MEMORY, self._pool, self._dtype)
        latest = copies
        for count in range(1, length + 1):
            # A stage's last copies give the next metric, so they must be exactly definite.
            trial = splitting.step(state, anderson.last_residual if count < length else 0)
            run.iterations += 1
            state, accepted = anderson.advance(state, trial.residual)
            if accepted:
                step, previous, latest = trial, latest, trial.copies
            residual = anderson.last_residual / self._form.channels**0.5
            if count == length or run.status:
                break
            if bounds.may_succeed(residual):
                run.residuals = splitting.residuals(step, previous)
                bounds.certify(iterate := splitting.decode(step), *splitting.banded(step))
                if run.status:
                    return iterate, schedule
                del iterate
            if count >= _LEAST_STAGE and accepted and schedule.is_settled(residual, run.target):
                length = count + 1
        run.residuals = splitting.residuals(step, previous)
        del anderson, previous
        iterate, blocks = splitting.decode(step), splitting.banded(step)
        # A problem that settles at once most likely has no L, which the barrier does not disturb.
        is_easy = not under_way and schedule.is_settled(residual, run.target)
        bounds.end_stage(iterate, *blocks, residual, final or is_easy)
        if run.status:
            return iterate, schedule
        if final:
            schedule = schedule.favouring(bounds.imbalance(iterate, *blocks, schedule.barrier))
        low_rank_ratio, sparse_ratio = _movement_ratios(splitting, step, copies, multipliers)
        # The first stage's movement of L only reflects the start.
        schedule = schedule.rebalanced(low_rank_ratio if under_way else 1, sparse_ratio)
        return iterate, schedule.tightened(residual, run.target)


def _movement_ratios(
    splitting: Splitting, step: Step, copies: Array, multipliers: Array
) -> tuple[float, float]:
    """For L and for S, how far the multiplier has moved over how far the copy has."""
    symbols, rows = splitting.split(step.copies - copies)
    dual_symbols, dual_rows = splitting.split(step.state - step.copies - multipliers)
    return _ratio(dual_symbols[-1], symbols[-1]), _ratio(dual_rows, rows)


def _ratio(top: Array, bottom: Array) -> float:
    return float((np.linalg.norm(top) + 1e-14) / (np.linalg.norm(bottom) + 1e-14))


class Bounds:
    """Repairs iterates, and hands the feasible points to the run."""

    def __init__(self, run: Run, pool: Workers) -> None:
        self._run, self._form, self._pool = run, run.form, pool
        self._last_blocks: tuple[Array, Array] | None = None
        self._next_check, self._last_residual = 0.0, np.inf

    def certify_start(self, start: Solution, iterate: Iterate) -> None:
        """`iterate` is the warm start at this solution."""
        run, form = self._run, self._form
        run.keep(feasible_primal(form, start.sparse * form.units, start.low_rank * form.units))
        run.keep(_dual_point(form, iterate))
        if not run.status and run.gap < _NEARLY_THERE * run.target * form.channels:
            # A point that is feasible already loses least in the plain repair.
            run.keep(_dual_point(form, iterate, thorough=False))
        run.record()

    def may_succeed(self, residual: float) -> bool:
        """Whether a certificate is worth trying at this residual, per √m."""
        run = self._run
        return residual**2 <= _PROMISING * run.target and run.iterations >= self._next_check

    def end_stage(
        self, iterate: Iterate, dense: Array, low_rank: Array, residual: float, needed: bool
    ) -> None:
        """Certify if that is `needed`, if it may succeed, or if the run has slowed down.

        A slow run may be on an unbounded problem. The callback is called in any case.
        """
        run = self._run
        stalls, self._last_residual = not residual < self._last_residual / 2, residual
        if not (due := needed or stalls or run.status or self.may_succeed(residual)):
            run.record()
        if due or run.status:
            self.certify(iterate, dense, low_rank)
        if residual**2 > _PROMISING * run.target:
            self._next_check = 0  # so early a failure says nothing of when to try again

    def certify(self, iterate: Iterate, dense: Array, low_rank: Array) -> None:
        """`dense` and `low_rank` are the blocks of S and L that the linear step gave."""
        run, form = self._run, self._form
        # The prox gives S its exact zeros and ties, and the linear step its diagonal.
        sparse = form.pairs.scatter(iterate.sparse)
        diagonals(sparse)[:] = diagonals(dense)
        candidates = [(sparse, low_rank)]
        if run.gap > 0.01 * form.channels:
            # Far from the optimum, the linear step's values keep S−L better conditioned.
            linked = iterate.sparse.any(axis=1, keepdims=True)
            unlinked = form.pairs.scatter(form.pairs.gather(dense) * ~linked)
            candidates.append((dense - unlinked, low_rank))
        if run.dual is None:
            # When the problem is unbounded, the iterates run off along the ray that proves it.
            if self._last_blocks:
                candidates.append((dense - self._last_blocks[0], low_rank - self._last_blocks[1]))
            self._last_blocks = dense, low_rank
        repairs: list[Callable[[], PrimalPoint | DualPoint | None]] = [
            partial(_dual_point, form, iterate),
            *(partial(feasible_primal, form, *candidate) for candidate in candidates),
        ]
        for point in self._pool.run(repairs):
            run.keep(point)
        run.record()
        halvings = min(np.log2(run.gap / form.channels / run.target), _MOST_HALVINGS)
        self._next_check = run.iterations + _LEAST_WAIT + _STEPS_PER_HALVING * halvings

    def imbalance(self, iterate: Iterate, dense: Array, low_rank: Array, barrier: float) -> float:
        """What the upper bound loses over what the lower one does, or 1 if that is not known.

        Both are measured from the Lagrangian, whose error is of second order.
        """
        run, form = self._run, self._form
        if not (run.primal and run.dual and form.has_low_rank):
            return 1
        deviation = form.pairs.scatter(iterate.deviation)
        multiplier = form.grid.band(unpack(iterate.dual[1], real=not form.grid.order))
        lagrangian = form.grid.loss(form.lags + deviation, dense - low_rank)
        lagrangian += inner(form.multiplier_band(deviation) - multiplier, low_rank)
        if not np.isfinite(lagrangian):
            return 1
        above = (run.primal.objective - lagrangian) / form.channels - barrier
        below = (lagrangian - run.dual.objective) / form.channels
        return max(above, _SLIGHT_LOSS * run.target) / max(below, _SLIGHT_LOSS * run.target)


def _dual_point(form: StandardForm, iterate: Iterate, thorough: bool = True) -> DualPoint | None:
    symbols = unpack(iterate.dual, real=not form.grid.order)
    deviation, sparse = map(form.pairs.scatter, (iterate.deviation, iterate.sparse))
    return feasible_dual(form, symbols[0], symbols[-1], deviation, sparse if thorough else None)
