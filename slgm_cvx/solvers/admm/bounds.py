"""The two bounds from the ADMM's iterates, and when they are worth the work."""

from collections.abc import Callable
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.iterate import Iterate
from slgm_cvx.solvers.shared.packing import unpack
from slgm_cvx.solvers.shared.run import Run

# A certificate seldom succeeds until the residual's square, per channel, is this share of `tol`.
_PROMISING = 0.02
# After one that fails, so many iterations pass, and more for each halving that the gap needs.
_LEAST_WAIT, _STEPS_PER_HALVING, _MOST_HALVINGS = 5, 4, 3
# A warm start within this factor of the tolerance gets a second try at its dual point.
_NEARLY_THERE = 6
# A bound that loses less than this share of the tolerance leaves nothing to gain.
_SLIGHT_LOSS = 0.15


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
