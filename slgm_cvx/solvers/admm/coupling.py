"""The ADMM's linear step: the banded X, L and S = X + L nearest to three copies."""

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.circulant import combine
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.admm.metric import Metric


class Coupling:
    """Minimises ⟨R, X⟩ + b·tr L_0 plus half the squared distances to the copies, exactly.

    Banded matrices are expanded in 2n+1 modes: n+1 even trigonometric polynomials with symmetric
    coefficients, then n odd ones with antisymmetric coefficients, orthogonal under both frequency
    profiles. In the metric's basis every entry of every mode is then a scalar problem. The diagonal
    of S is free and has no copy, which adds one m × m system for each even mode.
    """

    def __init__(self, form: StandardForm, metric: Metric) -> None:
        grid, self._pairs, self._basis = form.grid, form.pairs, metric.basis
        self._even = slice(grid.order + 1)
        root_weights = np.sqrt(grid.weights)[:, None]
        # Lags j ≥ 1 count twice in the inner product.
        lag_norms = np.r_[1.0, np.full(grid.order, np.sqrt(2))]
        waves = (grid.phases.real * lag_norms, np.sqrt(2) * grid.phases.imag[:, 1:])
        bases, sizes, rotations = [], [], []
        for wave in waves:
            plain = root_weights * wave
            profiled, size, rotation = np.linalg.svd(
                metric.profile[0][:, None] * plain, full_matrices=False
            )
            bases.append(np.stack([profiled, plain @ rotation.T]))
            sizes.append(np.stack([size, np.ones_like(size)]))
            rotations.append(rotation)
        copies = len(metric.gains)
        self._waves = np.concatenate(bases, axis=2)[:copies]
        self._parity = np.r_[np.ones(grid.order + 1), -np.ones(grid.order)][:, None, None]
        mixing = np.vstack([rotations[0], np.pad(rotations[1], ((0, 0), (1, 0)))])
        self._from_lags = mixing * lag_norms
        self._to_lags = (mixing / lag_norms).T

        # Multiplying by these takes a copy's modes from its metric to plain units.
        self._to_plain = 1 / (
            np.hstack(sizes)[:copies, :, None, None] * metric.entry_scales[:, None]
        )
        self._sparse_scale = np.sqrt(2 * metric.sparse_step)
        self._sparse_step = metric.sparse_step
        self._stiffness = 1 / ((self._to_plain**2).sum(axis=0) + 1 / metric.sparse_step)
        costs = [form.lags]
        if form.has_low_rank:
            costs.append(form.multiplier_band(np.zeros_like(form.lags)))
        self._cost = self._to_plain * np.stack([self._modes(blocks) for blocks in costs])
        self._diagonal_inverse = _diagonal_inverse(self._basis, self._stiffness[self._even])

    def solve(self, symbols: Array, rows: Array) -> tuple[Array, Array]:
        """The modes of X and L, and the pair rows of S. Arguments and results are in the metric."""
        flat = symbols.reshape(*symbols.shape[:2], -1)
        modes = self._with_parity((self._waves.mT @ flat).reshape(self._cost.shape))
        modes -= self._cost
        force = np.einsum("ctpq,ctpq->tpq", modes, self._to_plain)
        force -= self._modes(self._pairs.scatter(rows / self._sparse_scale))
        force *= self._stiffness
        # Choose the diagonal of S so that no force acts on it.
        basis, even = self._basis, self._even
        pull = np.einsum("tip,ip->ti", basis @ force[even], basis)
        shift = self._diagonal_inverse @ pull[:, :, None]
        force[even] -= self._stiffness[even] * (basis.T @ (shift * basis))
        modes -= force * self._to_plain
        moved = self._pairs.gather(self._blocks(force))
        return modes, rows + moved * (self._sparse_scale / self._sparse_step)

    def symbols(self, modes: Array) -> Array:
        """The packed symbols of X and L, in the metric."""
        copies, count, channels, _ = modes.shape
        flat: Array = self._waves @ modes.reshape(copies, count, -1)
        return flat.reshape(copies, -1, channels, channels)

    def blocks(self, modes: Array) -> list[Array]:
        """The blocks of X and L, in the standard form's units."""
        return [self._blocks(copy) for copy in modes * self._to_plain]

    def _modes(self, blocks: Array) -> Array:
        return self._with_parity(combine(self._from_lags, self._basis.T @ blocks @ self._basis))

    def _blocks(self, modes: Array) -> Array:
        blocks: Array = self._basis @ combine(self._to_lags, modes) @ self._basis.T
        return blocks

    def _with_parity(self, modes: Array) -> Array:
        result: Array = self._parity * modes.mT
        result += modes
        result *= 0.5
        return result


def _diagonal_inverse(basis: Array, stiffness: Array) -> Array:
    """For each mode c, the inverse of the map d ↦ diag(U (c ∘ Uᵀ diag(d) U) Uᵀ).

    With c = Σ_r λ_r v_r v_rᵀ, its matrix is Σ_r λ_r (U diag(v_r) Uᵀ)², squared entry by entry.
    c is a smooth kernel, so few terms are above rounding, and the cost is not m⁴.
    """
    channels = len(basis)
    roots = np.sqrt(diagonals(stiffness))
    values, vectors = np.linalg.eigh(stiffness / (roots[:, :, None] * roots[:, None, :]))
    vectors *= roots[:, :, None]
    relevance = (np.abs(values) / values[:, -1:]).max(axis=0)
    system = np.zeros((len(stiffness), channels, channels))
    for term in np.flatnonzero(relevance > 1e-14):
        factor = (basis * vectors[:, None, :, term]) @ basis.T
        system += values[:, term, None, None] * factor**2
    inverse: Array = np.linalg.inv(system)
    return inverse
