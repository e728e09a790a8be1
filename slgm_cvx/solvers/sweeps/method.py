"""Sweeps until the gap is certified, or until progress is slow."""

from collections.abc import Callable
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.certificate import DualPoint, PrimalPoint, feasible_dual, feasible_primal
from slgm_cvx.core.circulant import combine
from slgm_cvx.core.completion import independent_precision, shrinking_share
from slgm_cvx.core.entropy import autoregressive_symbol
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.run import LOOSEST_TOL, Run

# Smaller problems are solved in less time than it takes to load the compiled code.
_LEAST_CHANNELS = 64
# Progress is slow if so many sweeps do not halve the change in Σ.
_PATIENCE = 6
_MOST_SETBACKS = 2
# Beside drivers, the change must fall to this share of the gap that is allowed.
_SETTLED = 0.1
_NORM_CODES = {"max": 0, "l2": 1, "l1": 2}
# If the other channels and lags explain more of a typical channel than this, the ADMM is faster.
_MOST_INFLATION = 5.0


def suits_sweeps(form: StandardForm) -> bool:
    return form.channels >= _LEAST_CHANNELS and form.problem.sparse_norm in _NORM_CODES


class Sweeps:
    """Sweeps on one problem. It is built only where it `suits_sweeps`, since it loads Numba."""

    def __init__(self, form: StandardForm) -> None:
        from slgm_cvx.solvers.sweeps import kernel

        self._kernel, self._form, grid = kernel, form, form.grid
        weight = form.rank_weight if form.has_low_rank else form.lags[:, :0, :0]
        costs = grid.symbol(form.lags - weight) if form.has_low_rank else np.empty((0, 0, 0))
        self._data = kernel.Data(
            lags=_both_ways(form.lags),
            radii=np.ascontiguousarray(form.problem.sparse_penalty / form.units),
            costs=costs.astype(grid.phases.dtype, copy=False),
            own_costs=diagonals(weight).T.copy(),
            waves=(waves := np.hstack([grid.phases, grid.phases[:, 1:].conj()])),
            parts=np.stack([waves.real, waves.imag], axis=1),
            cosines=grid.phases.real * np.where(np.arange(grid.order + 1), 2, 1),
            weights=grid.weights,
            unit=1j if grid.order else 0.0,
            norm=_NORM_CODES[form.problem.sparse_norm],
            most_inflation=_MOST_INFLATION if grid.order else 1e9,
        )

    def start(self, covariance: Array, sparse: Array, factor: Array) -> None:
        """From the symbol of Σ, and the blocks of S and G."""
        phases = self._form.grid.phases
        covariance, entries = np.array(covariance, phases.dtype, order="C"), _both_ways(sparse)
        diagonals(entries.swapaxes(0, 1))[:] = 0
        basis = np.ascontiguousarray(-adjoint(combine(phases, factor)))
        own, taps = diagonals(sparse).T - _own_blocks(factor), factor.transpose(1, 2, 0)
        spread = basis @ covariance
        arrays = entries, own.copy(), taps.copy(), basis, spread, spread @ adjoint(basis)
        self._state = self._kernel.State(covariance, *arrays)
        self.changes = [1e-2 * self._form.channels]

    def advance(self) -> float:
        """One sweep, and its squared change in Σ. That is inf if the problem does not suit it."""
        accuracy = 1e-3 * min(self.changes) / self._form.channels
        self.changes.append(self._kernel.sweep(self._data, self._state, accuracy))
        return self.changes[-1]

    @property
    def next_change(self) -> float:
        """What another sweep would change at the last rate: about the error that is left."""
        *earlier, last = self.changes[1:]
        return last * min(last / earlier[-1], 1) if earlier and earlier[-1] else last

    def is_slow(self, patience: int) -> bool:
        """Whether so many sweeps have not halved the change."""
        changes = self.changes[1:]
        return len(changes) > patience and changes[-1] >= changes[-1 - patience] / 2

    @property
    def covariance(self) -> Array:
        return self._state.covariance

    def blocks(self) -> tuple[Array, Array]:
        """Of S and of G."""
        state, order = self._state, self._form.grid.order
        # Each pair was solved in both of its rows.
        entries = state.entries.swapaxes(0, 1)
        sparse = np.add(
            entries[np.r_[0, order + 1 : 2 * order + 1]].mT, entries[: order + 1], order="C"
        )
        sparse /= 2
        factor = state.taps.transpose(2, 0, 1)
        diagonals(sparse)[:] = (state.own + _own_blocks(factor)).T
        return sparse, factor

    def improved(
        self, run: Run, covariance: Array, sparse: Array, factor: Array
    ) -> tuple[Array, Array] | None:
        """S and G after as many sweeps as the run's target needs, or while they go quickly."""
        self.start(covariance, sparse, factor)
        run.methods.append("sweeps")
        enough = _SETTLED * min(run.target, LOOSEST_TOL) * self._form.channels
        while (change := self.advance()) < np.inf:
            run.iterations += 1
            if run.status or change <= enough or self.is_slow(patience=2):
                return self.blocks()
        return None


def _own_blocks(factor: Array) -> Array:
    """Each channel's lags 0..n of GG*."""
    count = len(factor)
    return np.array([(factor[j:] * factor[: count - j]).sum(axis=(0, 2)) for j in range(count)]).T


def sweep_channels(run: Run, pool: Workers, start: Solution | None) -> None:
    """For a problem without L, iterate until `run` has a status, or until progress is slow."""
    form = run.form
    if not (first := _start(form, start)):
        return
    sweeps = Sweeps(form)
    sweeps.start(*first, np.empty((*form.lags.shape[:2], 0)))
    allowed = min(run.target, LOOSEST_TOL) * form.channels
    # The gap falls with the change, so a certificate is sought only when it may succeed.
    promising, setbacks = allowed, 0
    run.methods.append("sweeps")
    while setbacks < _MOST_SETBACKS and sweeps.advance() < np.inf:
        run.iterations += 1
        change = sweeps.next_change
        if (is_slow := sweeps.is_slow(_PATIENCE)) or run.status or change <= promising:
            gap = run.gap
            _certify(run, pool, sweeps.covariance, sweeps.blocks()[0])
            if run.status or is_slow:
                return
            setbacks += np.isfinite(gap) and run.gap > 0.9 * gap
            promising = change * np.clip(0.7 * allowed / run.gap, 0.01, 0.5)


def _start(form: StandardForm, start: Solution | None) -> tuple[Array, Array] | None:
    """A definite Σ that is about feasible, and the blocks of an S."""
    if start is not None and np.isfinite(start.gap) and not start.low_rank.any():
        covariance = start.covariance_symbol[: len(form.grid.weights)] / form.units
        if np.array_equal(start.problem.lags, form.problem.lags):
            return covariance, start.sparse * form.units
    lags = form.lags * (1 - shrinking_share(form) * form.radii.all())
    diagonals(lags)[:] = diagonals(form.lags)
    covariance = form.grid.symbol(lags) if form.grid.order else lags
    try:
        # The lags' own symbol is the cheapest with that band, but it need not be definite.
        if form.grid.order and form.grid.mean_logdet(covariance) == -np.inf:
            covariance = autoregressive_symbol(form.grid, lags)
    except np.linalg.LinAlgError:
        return None
    return covariance, independent_precision(form)


def _both_ways(blocks: Array) -> Array:
    """By channel, then lag 0, 1..n, −1..−n, then the other channel."""
    result = np.empty((blocks.shape[1], 2 * len(blocks) - 1, blocks.shape[1]))
    np.concatenate([blocks, blocks[1:].mT], out=result.swapaxes(0, 1))
    return result


def _certify(run: Run, pool: Workers, covariance: Array, sparse: Array) -> None:
    form, order = run.form, run.form.grid.order
    # S is normal to the face that Z lies on, so adding it keeps the projection on that face.
    deviation = (form.grid.band(covariance) if order else covariance) - form.lags + sparse
    repairs: list[Callable[[], PrimalPoint | DualPoint | None]] = [
        partial(feasible_dual, form, covariance, np.zeros(covariance.shape), deviation),
        partial(feasible_primal, form, sparse, np.zeros_like(sparse)),
    ]
    for point in pool.run(repairs):
        run.keep(point)
    run.record()
