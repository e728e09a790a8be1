"""Sweeps until the gap is certified, or until progress is slow."""

from collections.abc import Callable
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.completion import independent_precision, shrinking_share
from slgm_cvx.core.entropy import autoregressive_symbol
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.shared.run import Run

# Smaller problems are solved in less time than it takes to load the compiled code.
_LEAST_CHANNELS = 64
# The channels' order leaves a trace as large as the distance from the optimum. So the sweeps go as
# far as this tolerance needs, even if a looser one is asked for.
_LOOSEST_TOL = 1e-5
# Progress is slow if so many sweeps do not halve the change in Σ.
_PATIENCE = 6
_MOST_SETBACKS = 2
# If the other channels and lags explain more of a typical channel than this, the ADMM is faster.
_MOST_INFLATION = 5.0


def suits_sweeps(form: StandardForm) -> bool:
    return not form.has_low_rank and form.channels >= _LEAST_CHANNELS


def sweep_channels(run: Run, team: Workers, start: Solution | None) -> None:
    """Iterate until `run` has a status, or until progress is slow."""
    from slgm_cvx.solvers.sweeps.kernel import NORM_CODES, Data, sweep  # loads Numba

    form, grid = run.form, run.form.grid
    if form.problem.sparse_norm not in NORM_CODES or not (first := _start(form, start)):
        return
    covariance, sparse = first
    data = Data(
        lags=_both_ways(form.lags),
        radii=np.ascontiguousarray(form.problem.sparse_penalty / form.units),
        waves=np.hstack([grid.phases, grid.phases[:, 1:].conj()]),
        cosines=grid.phases.real * np.where(np.arange(grid.order + 1), 2, 1),
        weights=grid.weights,
        norm=NORM_CODES[form.problem.sparse_norm],
        most_inflation=_MOST_INFLATION if grid.order else 1e9,
    )
    entries, own = _both_ways(sparse), diagonals(sparse).T.copy()
    diagonals(entries)[:] = 0
    allowed = min(run.target, _LOOSEST_TOL) * form.channels
    # The gap falls with the change, so a certificate is sought only when it may succeed.
    changes, promising, setbacks = [1e-2 * form.channels], allowed, 0
    run.methods.append("sweeps")
    while setbacks < _MOST_SETBACKS:
        accuracy = 1e-3 * min(changes) / form.channels
        changes.append(sweep(data, covariance, entries, own, accuracy))
        run.iterations += 1
        if not np.isfinite(changes[-1]):
            return
        is_slow = len(changes) > _PATIENCE + 1 and changes[-1] >= changes[-1 - _PATIENCE] / 2
        if run.status or is_slow or changes[-1] <= promising:
            gap = run.gap
            _certify(run, team, covariance, entries, own)
            if run.status or is_slow:
                return
            setbacks += np.isfinite(gap) and run.gap > 0.9 * gap
            promising = changes[-1] * np.clip(0.7 * allowed / run.gap, 0.01, 0.5)


def _start(form: StandardForm, start: Solution | None) -> tuple[Array, Array] | None:
    """A definite Σ that is about feasible, and the blocks of an S."""
    if start is not None and np.isfinite(start.gap) and not start.low_rank.any():
        covariance = start.covariance_symbol[: len(form.grid.weights)] / form.units
        if np.array_equal(start.problem.lags, form.problem.lags):
            return np.ascontiguousarray(covariance), start.sparse * form.units
    lags = form.lags * (1 - shrinking_share(form) * form.radii.all())
    diagonals(lags)[:] = diagonals(form.lags)
    try:
        covariance = autoregressive_symbol(form.grid, lags) if form.grid.order else lags
    except np.linalg.LinAlgError:
        return None
    return np.ascontiguousarray(covariance), independent_precision(form)


def _both_ways(blocks: Array) -> Array:
    return np.concatenate([blocks, blocks[1:].mT])


def _certify(run: Run, team: Workers, covariance: Array, entries: Array, own: Array) -> None:
    form, order = run.form, run.form.grid.order
    # Each pair was solved in both of its rows.
    sparse = (entries[: order + 1] + entries[np.r_[0, order + 1 : 2 * order + 1]].mT) / 2
    diagonals(sparse)[:] = own.T
    # S is normal to the face that Z lies on, so adding it keeps the projection on that face.
    deviation = (form.grid.band(covariance) if order else covariance) - form.lags + sparse
    repairs: list[Callable[[], PrimalPoint | DualPoint | None]] = [
        partial(feasible_dual, form, covariance, np.zeros(covariance.shape), deviation),
        partial(feasible_primal, form, sparse, np.zeros_like(sparse)),
    ]
    for point in team.run(repairs):
        run.keep(point)
    run.record()
