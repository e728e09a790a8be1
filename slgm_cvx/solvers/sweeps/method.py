"""Block coordinate ascent on the spectrum Σ = (S − GG*)⁻¹. A sweep updates each row of Σ once."""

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
# With drivers, sweeps stop when the squared change in Σ is this share of the allowed duality gap.
_SETTLED = 0.1
_NORM_CODES = {"max": 0, "l2": 1, "l1": 2}
# If the typical channel's variance inflation factor is above this, the ADMM is faster.
_MOST_INFLATION = 5.0


def suits_sweeps(form: StandardForm) -> bool:
    return form.channels >= _LEAST_CHANNELS and form.problem.sparse_norm in _NORM_CODES


class Sweeps:
    """The state of the ascent. This loads Numba, so build it only if `suits_sweeps` is true."""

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
        """Start from Σ by frequency, and lags 0..n of the sparse S and the drivers' factor G."""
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
        """Do one sweep. Returns the squared change in Σ, or inf if the sweep gives up."""
        accuracy = 1e-3 * min(self.changes) / self._form.channels
        self.changes.append(self._kernel.sweep(self._data, self._state, accuracy))
        return self.changes[-1]

    @property
    def next_change(self) -> float:
        """The next sweep's change, extrapolated geometrically. It estimates the remaining error."""
        *earlier, last = self.changes[1:]
        return last * min(last / earlier[-1], 1) if earlier and earlier[-1] else last

    def is_slow(self, patience: int) -> bool:
        """Whether the last `patience` sweeps have failed to halve the change."""
        changes = self.changes[1:]
        return len(changes) > patience and changes[-1] >= changes[-1 - patience] / 2

    @property
    def covariance(self) -> Array:
        return self._state.covariance

    def blocks(self) -> tuple[Array, Array]:
        """The current S and G, as their blocks at lags 0..n."""
        state, order = self._state, self._form.grid.order
        # Each pair has one estimate from each of its two rows, so average them.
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
        """S and G after sweeping until the change is small or progress is slow; None on failure."""
        self.start(covariance, sparse, factor)
        run.methods.append("sweeps")
        enough = _SETTLED * min(run.target, LOOSEST_TOL) * self._form.channels
        while (change := self.advance()) < np.inf:
            run.iterations += 1
            if run.status or change <= enough or self.is_slow(patience=2):
                return self.blocks()
        return None


def _own_blocks(factor: Array) -> Array:
    """The diagonal of GG* at lags 0..n, with a row for each channel."""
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
    # The duality gap falls with the change, so it is computed only when it may be small enough.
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
    """A starting point: a positive definite, nearly dual feasible Σ, and the blocks of an S."""
    if start is not None and np.isfinite(start.gap) and not start.low_rank.any():
        covariance = start.covariance_symbol[: len(form.grid.weights)] / form.units
        if np.array_equal(start.problem.lags, form.problem.lags):
            return covariance, start.sparse * form.units
    lags = form.lags * (1 - shrinking_share(form) * form.radii.all())
    diagonals(lags)[:] = diagonals(form.lags)
    covariance = form.grid.symbol(lags) if form.grid.order else lags
    try:
        # The lags' Fourier sum is the simplest spectrum with these lags, but it may be indefinite.
        if form.grid.order and form.grid.mean_logdet(covariance) == -np.inf:
            covariance = autoregressive_symbol(form.grid, lags)
    except np.linalg.LinAlgError:
        return None
    return covariance, independent_precision(form)


def _both_ways(blocks: Array) -> Array:
    """The blocks indexed by [channel, lag, other channel], with lags ordered 0, 1..n, −1..−n."""
    result = np.empty((blocks.shape[1], 2 * len(blocks) - 1, blocks.shape[1]))
    np.concatenate([blocks, blocks[1:].mT], out=result.swapaxes(0, 1))
    return result


def _certify(run: Run, pool: Workers, covariance: Array, sparse: Array) -> None:
    form, order = run.form, run.form.grid.order
    # Z, the lags of Σ less the sample's, is projected on the dual-norm ball. At the optimum S is
    # normal to the ball's face at Z, so adding S keeps the projection on that face.
    deviation = (form.grid.band(covariance) if order else covariance) - form.lags + sparse
    repairs: list[Callable[[], PrimalPoint | DualPoint | None]] = [
        partial(feasible_dual, form, covariance, np.zeros(covariance.shape), deviation),
        partial(feasible_primal, form, sparse, np.zeros_like(sparse)),
    ]
    for point in pool.run(repairs):
        run.keep(point)
    run.record()
