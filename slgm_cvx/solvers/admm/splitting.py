"""One ADMM iteration in Douglas–Rachford form, for a fixed preconditioner and barrier weight."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, packed_congruence, packed_from_eigenpairs, unpack
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.coupling import Coupling
from slgm_cvx.solvers.admm.iterate import Iterate
from slgm_cvx.solvers.admm.metric import Metric

_RELAXATION = 1.7
# The error allowed in a prox, as a share of the last residual. More begins to cost iterations.
_INEXACTNESS = 0.2


@dataclass(frozen=True)
class Step:
    """One evaluation of the iteration. `copies`, the split variables, are the prox of `state`."""

    state: Array
    copies: Array
    modes: Array
    residual: Array


class Splitting:
    """The map z ↦ z + α(linear(2·prox(z) − z) − prox(z)).

    The state z is one vector: X − Σ and L − V at each frequency, stored as Re + Im, then S + Z for
    each pair. X = S − L is the inverse spectrum, and Σ, V and Z are multipliers. z is scaled so
    that its Euclidean norm is the preconditioned one. `dtype` is that of the linearised proxes.
    """

    def __init__(
        self, form: StandardForm, metric: Metric, barrier: float, pool: Workers, dtype: type
    ) -> None:
        self._form, self._metric, self._pool = form, metric, pool
        self._coupling = Coupling(form, metric, pool)
        weights = form.grid.weights
        profile = metric.profile * np.sqrt(weights)
        self._shape = (*profile.shape, form.channels, form.channels)
        # A scale is a factor for each frequency times one for each entry.
        self._scales = profile[:, :, None, None], metric.entry_scales[:, None]
        self._dual_scales = -weights[:, None, None] / self._scales[0], 1 / self._scales[1]
        self._sparse_scale = np.sqrt(2 * metric.pair_steps)[:, None]
        self._radii = form.radii[metric.copied] * 2 / self._sparse_scale[:, 0]
        barriers = np.outer([1, barrier][: len(profile)], weights).ravel()
        self._proxes = [
            (part, LogdetProx(barriers[part], form.channels, dtype, real=not form.grid.order))
            for part in pool.shares(len(barriers), form.channels**2, cached=True)
        ]
        self._frequency_shares = pool.shares(len(weights), len(profile) * form.channels**2)

    def split(self, state: Array) -> tuple[Array, Array]:
        """Views of a state's two parts: the matrices at each frequency, and a row for each pair."""
        size = math.prod(self._shape)
        rows = state[size:].reshape(-1, 2 * self._form.grid.order + 1)
        return state[:size].reshape(self._shape), rows

    def encode(self, iterate: Iterate) -> tuple[Array, Array]:
        """The scaled split variables and multipliers, whose sum is the state."""

        def scaled(symbols: Array, basis: Array, scales: tuple[Array, Array], rows: Array) -> Array:
            rotated = basis.T @ symbols @ basis
            return np.concatenate([rotated * scales[0] * scales[1], rows], axis=None)

        metric = self._metric
        sparse = iterate.sparse[metric.copied] * self._sparse_scale
        deviation = iterate.deviation[metric.copied] * (2 / self._sparse_scale)
        copies, multipliers = self._pool.run(
            [
                partial(scaled, iterate.primal, metric.basis, self._scales, sparse),
                partial(scaled, iterate.dual, metric.dual_basis, self._dual_scales, deviation),
            ]
        )
        return copies, multipliers

    def decode(self, step: Step) -> Iterate:
        def plain(symbols: Array, basis: Array, scales: tuple[Array, Array]) -> Array:
            return basis @ (symbols / scales[0] / scales[1]) @ basis.T

        form, metric = self._form, self._metric
        copies, rows = self.split(step.copies)
        multipliers, dual_rows = self.split(step.state - step.copies)
        primal, dual = self._pool.run(
            [
                partial(plain, copies, metric.dual_basis, self._scales),
                partial(plain, multipliers, metric.basis, self._dual_scales),
            ]
        )
        sparse, deviation = np.zeros((2, len(metric.copied), rows.shape[1]))
        if not metric.copied.all():
            # A pair with no split variable is zero in S, and its Z is computed from Σ.
            covariance = unpack(dual[0], real=not form.grid.order)
            deviation = form.pairs.gather(form.grid.band(covariance) - form.lags)
        sparse[metric.copied] = rows / self._sparse_scale
        deviation[metric.copied] = dual_rows * (self._sparse_scale / 2)
        return Iterate(primal, dual, sparse, deviation)

    def banded(self, step: Step) -> tuple[Array, Array]:
        """S = X + L and L at lags 0..n, as the linear step gave them."""
        precision, *rest = self._coupling.blocks(step.modes)
        low_rank = rest[0] if rest else np.zeros_like(precision)
        return precision + low_rank, low_rank

    def step(self, state: Array, last_residual: float) -> Step:
        """Evaluate the map, with an error in proportion to `last_residual`. Pass 0 at first."""
        copies, reflected = self._prox(state, _INEXACTNESS * last_residual)
        modes, rows = self._coupling.solve(*self.split(reflected))
        residual = reflected  # no longer needed, so its memory is reused
        (symbols, old_rows), (symbol_moves, row_moves) = self.split(copies), self.split(residual)

        def move(share: slice) -> None:
            difference = self._coupling.symbols(modes, share)
            difference -= symbols[:, share]
            np.multiply(difference, _RELAXATION, out=symbol_moves[:, share])

        self._pool.each(move, self._frequency_shares)
        np.multiply(rows - old_rows, _RELAXATION, out=row_moves)
        return Step(state, copies, modes, residual)

    def residuals(self, step: Step, previous: Array) -> tuple[float, float]:
        """The primal and dual residual norms over √m, given the previous step's `copies`."""
        primal, dual = np.linalg.norm(step.residual), np.linalg.norm(step.copies - previous)
        root = self._form.channels**0.5
        return float(primal) / _RELAXATION / root, float(dual) / root

    def _prox(self, state: Array, tolerance: float) -> tuple[Array, Array]:
        """prox(z), and its reflection 2·prox(z) − z."""
        copies, reflected = np.empty_like(state), np.empty_like(state)
        symbols, rows = zip(*map(self.split, (state, copies, reflected)), strict=True)
        stacks = [array.reshape(-1, *array.shape[2:]) for array in symbols]
        each = tolerance / np.sqrt(len(stacks[0]))

        def reflect(point: Array, prox: Array, out: Array) -> None:
            np.subtract(prox, point, out=out)
            out += prox

        def prox_of_symbols(part: slice, prox: LogdetProx) -> None:
            prox.apply(stacks[0][part], stacks[1][part], each)
            reflect(*(stack[part] for stack in stacks))

        def prox_of_rows() -> None:
            np.subtract(rows[0], self._form.pairs.project(rows[0], self._radii), out=rows[1])
            reflect(*rows)

        # L's matrices come last and need `eigh` most often, so they are started first.
        tasks = [partial(prox_of_symbols, part, prox) for part, prox in reversed(self._proxes)]
        self._pool.run([*tasks, partial(prox_of_rows)])
        return copies, reflected


class LogdetProx:
    """The prox of −μ·logdet, which maps each eigenvalue e to (e + √(e² + 4μ)) / 2.

    The map is smooth, so near a matrix whose eigenvectors Q are known it is close to its tangent,
    Δ ↦ Q (Γ ∘ Q*ΔQ) Q*, with Γ the divided differences. That takes four matrix products in the
    precision `dtype`, which cost far less than `eigh`. Its rounding error is relative to Δ alone.
    """

    def __init__(self, barriers: Array, channels: int, dtype: type, *, real: bool) -> None:
        shape = (len(barriers), channels, channels)
        self._floors, self._real = 4 * barriers[:, None], real
        self._anchors, self._images = np.empty(shape), np.empty(shape)
        self._vectors = np.empty(shape, dtype if real else np.result_type(dtype, np.complex64))
        self._adjoints = np.empty_like(self._vectors)
        self._slopes: Array = np.empty(shape, dtype)
        self._bends = np.empty_like(self._slopes)

    def apply(self, matrices: Array, out: Array, tolerance: float) -> None:
        """Each matrix's prox, to within about `tolerance`. In the first call that must be 0."""
        if tolerance == 0:
            self._decompose(matrices, out, slice(None))
            return
        change = np.subtract(matrices, self._anchors, out=np.empty_like(self._slopes))
        change = packed_congruence(change, self._vectors, self._adjoints)
        # The tangent's error is estimated by the diagonal of the second-order term.
        squares, halves = change * change * self._bends, np.full(change.shape[1], 0.5, change.dtype)
        errors = squares @ halves + halves @ squares
        stale = np.flatnonzero(~(np.einsum("ki,ki->k", errors, errors) <= tolerance**2))
        if len(stale) < len(matrices):
            change *= self._slopes
            np.add(self._images, packed_congruence(change, self._adjoints, self._vectors), out=out)
        if len(stale):
            self._decompose(matrices, out, stale)

    def _decompose(self, matrices: Array, out: Array, which: Array | slice) -> None:
        anchors = matrices[which]
        values, vectors = np.linalg.eigh(unpack(anchors, real=self._real))
        spreads = np.sqrt(values**2 + self._floors[which])
        roots = (values + spreads) / 2
        out[which] = self._images[which] = packed_from_eigenpairs(roots, vectors)
        self._anchors[which] = anchors
        self._vectors[which], self._adjoints[which] = vectors, adjoint(vectors)
        roots, spreads = roots.astype(self._bends.dtype), spreads.astype(self._bends.dtype)
        bends = 1 / (spreads[:, :, None] + spreads[:, None, :])
        self._bends[which] = bends
        self._slopes[which] = (roots[:, :, None] + roots[:, None, :]) * bends
