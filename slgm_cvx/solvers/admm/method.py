"""The ADMM's outer loop: stages of fixed metric and barrier."""

from collections.abc import Iterator

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.bounds import Bounds
from slgm_cvx.solvers.admm.iterate import Iterate, cold_start, warm_start
from slgm_cvx.solvers.admm.metric import fitted_metric
from slgm_cvx.solvers.admm.schedule import Schedule
from slgm_cvx.solvers.admm.splitting import Splitting, Step
from slgm_cvx.solvers.shared.anderson import Anderson
from slgm_cvx.solvers.shared.run import Run

_MEMORY = 8
# The iterations of the first stage from a cold start, of one at the final barrier, and of others.
_FIRST_STAGE, _FINAL_STAGE, _STAGE = 8, 30, 15
_LEAST_STAGE = 4
# Rounding errors can grow until they are as large as the distance from the optimum. So only a run
# that gets this near steers in single precision.
_SINGLE_TOL = 1e-5


class Stages:
    def __init__(self, run: Run, pool: Workers) -> None:
        self._run, self._form, self._pool = run, run.form, pool
        self._dtype = np.float32 if run.target <= _SINGLE_TOL else np.float64
        self._bounds, self._first_iteration = Bounds(run, pool), run.iterations

    def iterations(self, start: Solution | None) -> Iterator[None]:
        """Run until there is a status, and yield before each stage."""
        run, form = self._run, self._form
        if start is None or not np.isfinite(start.gap):
            schedule, length = Schedule(), _FIRST_STAGE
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
