"""The ADMM's outer loop, in stages with a fixed preconditioner and barrier, and its duality gap."""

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
# Iterations per stage: the first from a cold start, one at the final barrier weight, and others.
_FIRST_STAGE, _FINAL_STAGE, _STAGE = 8, 30, 15
_LEAST_STAGE = 4
# A cold start's first stage ends at a residual of 0.1 to 0.2 per √m. A warm start whose first stage
# ends above this one is given up, since its step sizes would take long to recover.
_WORSE_THAN_COLD = 0.3
# Rounding errors can grow until they are as large as the distance from the optimum. So single
# precision is used for search directions only if the target gap per channel is at most this.
_SINGLE_TOL = 1e-5
# The gap seldom meets its target until the squared residual per channel is below this share of it.
_PROMISING = 0.02
# After a failed check of the gap, wait this many iterations, plus more for each halving it needs.
_LEAST_WAIT, _STEPS_PER_HALVING, _MOST_HALVINGS = 5, 4, 3
# A warm start within this factor of the tolerance gets a second try at its dual point.
_NEARLY_THERE = 6
# A bound's error counts as at least this share of the tolerance, as a smaller one does not matter.
_SLIGHT_LOSS = 0.15


class Stages:
    def __init__(self, run: Run, pool: Workers) -> None:
        self._run, self._form, self._pool = run, run.form, pool
        self._dtype = np.float32 if run.target <= _SINGLE_TOL else np.float64
        self._bounds, self._first_iteration = Bounds(run, pool), run.iterations

    def iterations(self, start: Solution | None) -> Iterator[None]:
        """Iterate until the run says to stop, and yield before each stage."""
        run, form = self._run, self._form
        if start is None or not np.isfinite(start.gap):
            start, schedule, length = None, Schedule(), _FIRST_STAGE
            iterate = cold_start(form, schedule.barrier)
        else:
            iterate, length = warm_start(form, start), _STAGE
            # Accept the start only if the rank penalty is the same. If starts were accepted while
            # it changes, a weak direction of the low-rank part L might never grow.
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
            del iterate  # to free its memory
            iterate, schedule = self._stage(splitting, *encoded, schedule, length)
            del splitting, encoded  # to free their memory before the next ones are built
            if start is not None and (run.residuals[0] or 0) > _WORSE_THAN_COLD:
                yield from self.iterations(None)
            start = None
            # Stages lengthen so that the metric (the preconditioner) changes ever more rarely.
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
        """Run up to `length` iterations. Returns the iterate and the next stage's schedule."""
        run, bounds, final = self._run, self._bounds, schedule.is_final(self._run.target)
        state, under_way = copies + multipliers, run.iterations > self._first_iteration
        anderson = Anderson(len(state), _MEMORY, self._pool, self._dtype)
        latest = copies
        for count in range(1, length + 1):
            # The last prox is exact, since the next metric needs positive definite matrices.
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
        # If the first stage converges, L is probably 0, so the barrier need not fall any further.
        is_easy = not under_way and schedule.is_settled(residual, run.target)
        bounds.end_stage(iterate, *blocks, residual, final or is_easy)
        if run.status:
            return iterate, schedule
        if final:
            schedule = schedule.favouring(bounds.imbalance(iterate, *blocks, schedule.barrier))
        low_rank_ratio, sparse_ratio = _movement_ratios(splitting, step, copies, multipliers)
        # In the first stage, the change in L reflects the starting point, so it is ignored.
        schedule = schedule.rebalanced(low_rank_ratio if under_way else 1, sparse_ratio)
        return iterate, schedule.tightened(residual, run.target)


def _movement_ratios(
    splitting: Splitting, step: Step, copies: Array, multipliers: Array
) -> tuple[float, float]:
    """For L and for the sparse part S, the multiplier's change over the split variable's."""
    symbols, rows = splitting.split(step.copies - copies)
    dual_symbols, dual_rows = splitting.split(step.state - step.copies - multipliers)
    return _ratio(dual_symbols[-1], symbols[-1]), _ratio(dual_rows, rows)


def _ratio(top: Array, bottom: Array) -> float:
    return float((np.linalg.norm(top) + 1e-14) / (np.linalg.norm(bottom) + 1e-14))


class Bounds:
    """Makes iterates feasible, which gives the run its upper and lower bounds on the optimum."""

    def __init__(self, run: Run, pool: Workers) -> None:
        self._run, self._form, self._pool = run, run.form, pool
        self._last_blocks: tuple[Array, Array] | None = None
        self._next_check, self._last_residual = 0.0, np.inf

    def certify_start(self, start: Solution, iterate: Iterate) -> None:
        """Give the run the bounds at `start`, from which the warm start `iterate` was made."""
        run, form = self._run, self._form
        run.keep(feasible_primal(form, start.sparse * form.units, start.low_rank * form.units))
        run.keep(_dual_point(form, iterate))
        if not run.status and run.gap < _NEARLY_THERE * run.target * form.channels:
            # For a point that is already feasible, the simpler correction gives the tighter bound.
            run.keep(_dual_point(form, iterate, thorough=False))
        run.record()

    def may_succeed(self, residual: float) -> bool:
        """Whether the gap is worth computing at this residual norm, which is divided by √m."""
        run = self._run
        return residual**2 <= _PROMISING * run.target and run.iterations >= self._next_check

    def end_stage(
        self, iterate: Iterate, dense: Array, low_rank: Array, residual: float, needed: bool
    ) -> None:
        """Compute the gap if it is `needed`, may meet the target, or if the run has slowed down.

        A slow run may be on an unbounded problem. The callback is called in any case.
        """
        run = self._run
        stalls, self._last_residual = not residual < self._last_residual / 2, residual
        if not (due := needed or stalls or run.status or self.may_succeed(residual)):
            run.record()
        if due or run.status:
            self.certify(iterate, dense, low_rank)
        if residual**2 > _PROMISING * run.target:
            self._next_check = 0  # a check that fails this early should not delay the next one

    def certify(self, iterate: Iterate, dense: Array, low_rank: Array) -> None:
        """Update the bounds. `dense` and `low_rank` are S and L from the ADMM's linear step."""
        run, form = self._run, self._form
        # Off the diagonal, S comes from the prox, which gives exact zeros and ties.
        sparse = form.pairs.scatter(iterate.sparse)
        diagonals(sparse)[:] = diagonals(dense)
        candidates = [(sparse, low_rank)]
        if run.gap > 0.01 * form.channels:
            # Far from the optimum, the linear step's values keep S−L better conditioned.
            linked = iterate.sparse.any(axis=1, keepdims=True)
            unlinked = form.pairs.scatter(form.pairs.gather(dense) * ~linked)
            candidates.append((dense - unlinked, low_rank))
        if run.dual is None:
            # If the problem is unbounded, the iterates diverge along a ray that proves it.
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
        """The upper bound's error divided by the lower bound's, or 1 if that is not known.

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
