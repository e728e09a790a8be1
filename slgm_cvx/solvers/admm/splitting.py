"""One ADMM iteration, in Douglas–Rachford form, for a fixed metric and barrier."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.admm.coupling import Coupling
from slgm_cvx.solvers.admm.iterate import Iterate
from slgm_cvx.solvers.admm.logdet import LogdetProx
from slgm_cvx.solvers.admm.metric import Metric
from slgm_cvx.solvers.threads import Workers

_RELAXATION = 1.7
# The error allowed in a prox, as a share of the last residual. More begins to cost iterations.
_INEXACTNESS = 0.2


@dataclass(frozen=True)
class Step:
    """One evaluation of the iteration. `copies` is the prox of `state`."""

    state: Array
    copies: Array
    modes: Array
    residual: Array


class Splitting:
    """The map z ↦ z + α(linear(2·prox(z) − z) − prox(z)).

    The state z is one vector: the packed symbols X − Σ and L − V, then the pair rows of S + Z,
    each scaled by the metric so that the plain Euclidean norm is the right one.
    """

    def __init__(self, form: StandardForm, metric: Metric, barrier: float, team: Workers) -> None:
        self._form, self._basis, self._team = form, metric.basis, team
        self._coupling = Coupling(form, metric)
        weights = form.grid.weights
        profile = metric.profile * np.sqrt(weights)
        self._scales = profile[:, :, None, None] * metric.entry_scales[:, None]
        self._dual_scales = weights[:, None, None] / self._scales
        self._sparse_scale = np.sqrt(2 * metric.sparse_step)
        self._radii = form.radii * 2 / self._sparse_scale
        barriers = np.outer([1, barrier][: len(profile)], weights).ravel()
        self._proxes = [
            (part, LogdetProx(barriers[part], form.channels, real=not form.grid.order))
            for part in team.shares(len(barriers), form.channels**2)
        ]

    def split(self, state: Array) -> tuple[Array, Array]:
        """Views of a state's symbols and pair rows."""
        size = self._scales.size
        rows = state[size:].reshape(-1, 2 * self._form.grid.order + 1)
        return state[:size].reshape(self._scales.shape), rows

    def encode(self, iterate: Iterate) -> tuple[Array, Array]:
        """The scaled copies and multipliers, whose sum is the state."""
        basis = self._basis
        copies = basis.T @ iterate.primal @ basis * self._scales
        multipliers = basis.T @ iterate.dual @ basis * -self._dual_scales
        return (
            np.concatenate([copies, iterate.sparse * self._sparse_scale], axis=None),
            np.concatenate([multipliers, iterate.deviation * (2 / self._sparse_scale)], axis=None),
        )

    def decode(self, step: Step) -> Iterate:
        basis = self._basis
        copies, sparse = self.split(step.copies)
        multipliers, deviation = self.split(step.state - step.copies)
        return Iterate(
            primal=basis @ (copies / self._scales) @ basis.T,
            dual=basis @ (multipliers / -self._dual_scales) @ basis.T,
            sparse=sparse / self._sparse_scale,
            deviation=deviation * (self._sparse_scale / 2),
        )

    def banded(self, step: Step) -> tuple[Array, Array]:
        """The blocks of S = X + L and of L that the linear step gave."""
        precision, *rest = self._coupling.blocks(step.modes)
        low_rank = rest[0] if rest else np.zeros_like(precision)
        return precision + low_rank, low_rank

    def step(self, state: Array, last_residual: float) -> Step:
        """Evaluate the map, the more exactly the smaller `last_residual`. It must be 0 at first."""
        copies = self._prox(state, _INEXACTNESS * last_residual)
        modes, rows = self._coupling.solve(*self.split(2 * copies - state))
        residual = np.concatenate([self._coupling.symbols(modes), rows], axis=None)
        residual -= copies
        residual *= _RELAXATION
        return Step(state, copies, modes, residual)

    def _prox(self, state: Array, allowance: float) -> Array:
        copies = np.empty_like(state)
        (symbols, rows), (new_symbols, new_rows) = self.split(state), self.split(copies)
        shape = (-1, *symbols.shape[2:])
        symbols, new_symbols = symbols.reshape(shape), new_symbols.reshape(shape)
        each = allowance / np.sqrt(len(symbols))
        self._team.run(
            [
                partial(prox.apply, symbols[part], new_symbols[part], each)
                for part, prox in self._proxes
            ]
        )
        np.subtract(rows, self._form.pairs.project(rows, self._radii), out=new_rows)
        return copies
