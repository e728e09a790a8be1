"""Orthant-wise L-BFGS on the reduced static problem."""

from collections import deque

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import feasible_dual, feasible_primal
from slgm_cvx.core.solution import Solution
from slgm_cvx.solvers.quasi_newton import two_loop_recursion
from slgm_cvx.solvers.run import Run
from slgm_cvx.solvers.static.reduced import Evaluation, Reduced
from slgm_cvx.solvers.threads import Workers

_MEMORY = 8
# The ADMM takes over when a round of iterations cuts the gap by less than it would.
_ROUND = 10
_LEAST_GAIN = 8
_HALVINGS = 25


def descend(run: Run, team: Workers, start: Solution | None) -> None:
    """Iterate until `run` has a status, or until progress is slow."""
    if run.status:
        return
    form, reduced = run.form, Reduced(run.form, team)
    point, here = _first_point(run, reduced, start)
    gradient = reduced.gradient(here)
    changes: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    # The gap falls with the decrement, so a certificate is sought only when it may succeed.
    promising, gap_before = run.tol * form.channels / 3, np.inf
    while True:
        slope = _least_subgradient(point, gradient, reduced.radii)
        direction = _direction(reduced, here, point, slope, changes)
        decrement = -float(slope @ direction)
        due = run.iterations % _ROUND == 0 and (run.iterations > 0 or start is not None)
        if due or run.status or decrement <= promising:
            _certify(run, team, here)
            if run.status:
                return
            promising = min(promising, decrement * run.tol * form.channels / run.gap)
        if due:
            if run.iterations > _ROUND and not run.gap < gap_before / _LEAST_GAIN:
                return
            gap_before = run.gap
        found = _line_search(reduced, here, point, slope, direction)
        if found is None:
            _certify(run, team, here)
            return
        run.iterations += 1
        moved, here = found
        last_gradient, gradient = gradient, reduced.gradient(here)
        changes.append((moved - point, gradient - last_gradient))
        point = moved


def _first_point(run: Run, reduced: Reduced, start: Solution | None) -> tuple[Array, Evaluation]:
    candidates = [np.diag(1 / np.diag(run.form.lags[0]))]
    if start is not None and np.isfinite(start.gap):
        candidates.insert(0, start.sparse[0] * run.form.units)
    for sparse in candidates:
        point = np.where(np.isinf(reduced.radii), 0, reduced.vector(sparse))
        if here := reduced.evaluate(point):
            return point, here
    raise FloatingPointError("no finite primal point was found: rescale the lags")


def _least_subgradient(point: Array, gradient: Array, radii: Array) -> Array:
    slope: Array = gradient - np.clip(gradient, -radii, radii)
    support = np.flatnonzero(point)
    slope[support] = gradient[support] + np.copysign(radii[support], point[support])
    return slope


def _direction(
    reduced: Reduced,
    here: Evaluation,
    point: Array,
    slope: Array,
    changes: deque[tuple[Array, Array]],
) -> Array:
    """The L-BFGS direction, on the entries that are non-zero or about to be."""
    free = np.flatnonzero((point != 0) | (slope != 0))
    pairs = [(step[free], change[free]) for step, change in changes]
    pairs = [(step, change) for step, change in pairs if step @ change > 0]

    def first_guess(rest: Array) -> Array:
        latest = [change for _, change in pairs[-1:]]
        move, *scaled = reduced.preconditioned(here, np.array([rest, *latest]), free)
        if pairs and (curvature := latest[0] @ scaled[0]) > 0:
            move *= pairs[-1][0] @ latest[0] / curvature
        return np.asarray(move)

    direction = np.zeros_like(point)
    direction[free] = two_loop_recursion(-slope[free], pairs, first_guess)
    return direction


def _line_search(
    reduced: Reduced, here: Evaluation, point: Array, slope: Array, direction: Array
) -> tuple[Array, Evaluation] | None:
    """Backtracking, in which a penalised entry stops at zero and does not cross it."""

    def objective(at: Evaluation, entries: Array) -> float:
        support = np.flatnonzero(entries)
        return at.value + float(reduced.radii[support] @ np.abs(entries[support]))

    signs = np.where(point != 0, point, -slope) * (reduced.radii > 0)
    # The gap goes as the gradient, which still falls when the objective is flat to rounding.
    ceiling = objective(here, point) + 1e-14 * (abs(here.value) + len(here.sparse))
    for size in 0.5 ** np.arange(_HALVINGS):
        trial = point + size * direction
        trial[trial * signs < 0] = 0
        there = reduced.evaluate(trial)
        if there and objective(there, trial) <= ceiling + 1e-4 * min(slope @ (trial - point), 0):
            return trial, there
    return None


def _certify(run: Run, team: Workers, here: Evaluation) -> None:
    form = run.form
    sparse, low_rank = here.sparse.copy(), here.factor @ here.factor.T
    # Clear of rounding error, L passes as semidefinite without an eigendecomposition.
    margin = 1e-13 * np.diag(low_rank)
    diagonals(sparse)[:] += margin
    diagonals(low_rank)[:] += margin
    rows, links = (form.pairs.gather(m[None]) for m in (here.covariance - form.lags[0], sparse))
    # On an edge, Z lies at its bound.
    rows = np.where(links != 0, np.copysign(form.radii[:, None] / 2, links), rows)
    deviation = form.pairs.scatter(form.pairs.project(rows, form.radii))
    multiplier = form.multiplier_band(deviation) if form.has_low_rank else deviation
    for point in team.run(
        [
            lambda: feasible_dual(form, here.covariance[None], multiplier, deviation, sparse[None]),
            lambda: feasible_primal(form, sparse[None], low_rank[None]),
        ]
    ):
        run.keep(point)
    run.record()
