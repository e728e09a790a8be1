"""The ADMM's linear step, for the inverse spectrum X = S − L with S sparse and L of low rank.

The ADMM has a split variable, or copy, for each of X, L and S. This step finds the banded
block-circulant matrices nearest to those copies, in the preconditioned norms of a `Metric`. Such a
matrix is given by its blocks at lags 0..n, or by their Fourier transform, its symbol.
"""

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.circulant import combine
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.metric import Metric


class Coupling:
    """Minimises ⟨R, X⟩ + ⟨W, L⟩ plus half the squared distances to the copies, exactly.

    R has the sample autocovariances, and W the weights of the rank penalty. Banded matrices are
    expanded in 2n+1 modes: n+1 even trigonometric polynomials with symmetric coefficients, then n
    odd ones with antisymmetric coefficients. They are orthogonal under the frequency weights of
    both X's norm and L's. After the congruence M ↦ UᵀMU, where U is `metric.basis`, the problem
    separates into one scalar problem for each entry and mode.

    That needs one ADMM step size for all entries of S. The exceptions are called loose: the
    diagonal, which has no copy, and strong edges, whose step size is smaller. On a sparse fixed
    graph, usually every edge is loose. By Woodbury's identity, the loose entries add one small
    dense system for each mode.
    """

    def __init__(self, form: StandardForm, metric: Metric, pool: Workers) -> None:
        grid, self._basis, self._dual_basis = form.grid, metric.basis, metric.dual_basis
        self._pairs = pairs = form.pairs.among(metric.copied)
        self._pool, entries = pool, form.channels**2
        # Slices for the threads. The work on a mode or lag counts as four passes over its entries.
        self._mode_shares = pool.shares(2 * grid.order + 1, 4 * entries)
        self._lag_shares = pool.shares(grid.order + 1, 4 * entries)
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

        # Multiplying by these undoes the metric's scaling of the modes of X and L.
        self._to_plain = 1 / (
            np.hstack(sizes)[:copies, :, None, None] * metric.entry_scales[:, None]
        )
        self._sparse_scale = np.sqrt(2 * metric.pair_steps)[:, None]
        self._stiffness = 1 / ((self._to_plain**2).sum(axis=0) + 1 / metric.sparse_step)
        costs = [form.lags]
        if form.has_low_rank:
            costs.append(form.rank_weight)
        self._cost = self._to_plain * np.stack(
            [self._modes(self._rotated(cost, self._dual_basis), slice(None)) for cost in costs]
        )

        weak, own = metric.pair_steps < metric.sparse_step, np.arange(form.channels)
        self._loose = np.r_[own, pairs.first[weak]], np.r_[own, pairs.second[weak]]
        self._loose_ends = [metric.basis[end] for end in self._loose]
        steps = metric.pair_steps[weak]
        # The diagonal is zero in the odd modes, so those need a system only if an edge is loose.
        count = 2 * grid.order + 1 if weak.any() else grid.order + 1
        ties = np.zeros((count, len(self._loose[0])))
        ties[:, form.channels :] = steps / (1 - steps / metric.sparse_step)
        ties[grid.order + 1 :, : form.channels] = 1
        self._weak, self._ties = np.flatnonzero(weak), ties[0, form.channels :]
        self._loose_inverse = np.concatenate(
            pool.each(
                lambda modes: self._inverse_on_loose(modes, ties[modes]),
                pool.shares(count, 4 * entries),
            )
        )

    def solve(self, symbols: Array, rows: Array) -> tuple[Array, Array]:
        """The modes of X and L, and the rows of S, from the copies of their `symbols` and `rows`.

        A row has the 2n+1 entries of one pair of channels. Everything is scaled by the metric.
        """
        flat, basis = symbols.reshape(*symbols.shape[:2], -1), self._basis
        sparse = self._rotated(self._pairs.scatter(rows / self._sparse_scale), basis)
        modes, forces = np.empty_like(self._cost), np.empty_like(self._stiffness)
        shifts = np.empty((len(forces), len(self._loose[0]), 1))

        def solve_modes(share: slice) -> None:
            own, force, to_plain = modes[:, share], forces[share], self._to_plain[:, share]
            wanted = (self._waves[:, :, share].mT @ flat).reshape(own.shape)
            np.subtract(self._with_parity(wanted, share), self._cost[:, share], out=own)
            np.einsum("ctpq,ctpq->tpq", own, to_plain, out=force)
            force -= self._modes(sparse, share)
            force *= self._stiffness[share]
            inverse, (first, second) = self._loose_inverse[share], self._loose_ends
            if count := len(inverse):
                rotated = (basis @ force[:count]).take(self._loose[0], 1)
                on_loose = np.einsum("tip,ip->ti", rotated, second)[:, :, None]
                shift = np.matmul(inverse, on_loose, out=shifts[share][:count])
                moved = first.T @ (shift * second)
                moved += self._parity[share][:count] * moved.mT
                force[:count] -= self._stiffness[share][:count] * moved
            own -= force * to_plain

        self._pool.each(solve_modes, self._mode_shares)
        moved = np.empty_like(rows)
        if len(self._weak) < len(rows):
            moved = self._pairs.gather(self._blocks(forces, basis))
        if len(self._weak):
            # Loose pairs are read from Woodbury's `shifts`, as `forces` suffers cancellation there.
            pulls = shifts[:, len(basis) :, 0] * self._ties
            backward = self._to_lags[1:] @ (self._parity[:, 0] * pulls)
            moved[self._weak] = np.vstack([self._to_lags @ pulls, backward]).T
        moved *= 2 / self._sparse_scale
        moved += rows
        return modes, moved

    def symbols(self, modes: Array, frequencies: slice) -> Array:
        """The symbols of X and L at these frequencies, scaled by the metric, stored as Re + Im."""
        copies, count, channels, _ = modes.shape
        flat: Array = self._waves[:, frequencies] @ modes.reshape(copies, count, -1)
        return flat.reshape(copies, -1, channels, channels)

    def blocks(self, modes: Array) -> list[Array]:
        """The blocks of X and L, for the rescaled channels of the `StandardForm`."""
        return [self._blocks(copy, self._dual_basis) for copy in modes * self._to_plain]

    def _rotated(self, blocks: Array, basis: Array) -> Array:
        result = np.empty_like(blocks)
        self._pool.each(
            lambda lags: np.matmul(basis.T @ blocks[lags], basis, out=result[lags]),
            self._lag_shares,
        )
        return result

    def _modes(self, rotated: Array, share: slice) -> Array:
        return self._with_parity(combine(self._from_lags[share], rotated), share)

    def _blocks(self, modes: Array, basis: Array) -> Array:
        return self._rotated(combine(self._to_lags, modes), basis.T)

    def _with_parity(self, modes: Array, share: slice) -> Array:
        result: Array = self._parity[share] * modes.mT
        result += modes
        result *= 0.5
        return result

    def _inverse_on_loose(self, modes: slice, ties: Array) -> Array:
        """For each mode, the inverse of Woodbury's capacitance matrix, diag(`ties`) + K.

        K is the map M ↦ U (c ∘ UᵀMU) Uᵀ on the loose entries, where the `stiffness` c has the
        curvatures of the scalar problems. With c = Σ_r λ_r v_r v_rᵀ and A_r = U diag(v_r) Uᵀ, its
        entry for (p, q) and (s, t) is Σ_r λ_r (A_r[p,s] A_r[q,t] ± A_r[p,t] A_r[q,s]), with + for
        even modes. As c is a smooth kernel, few λ_r exceed rounding error.
        """
        basis, (p, q) = self._basis, self._loose
        stiffness, parity = self._stiffness[modes][: len(ties)], self._parity[modes][: len(ties)]
        roots = np.sqrt(diagonals(stiffness))
        values, vectors = np.linalg.eigh(stiffness / (roots[:, :, None] * roots[:, None, :]))
        vectors *= roots[:, :, None]
        system = ties[:, :, None] * np.eye(len(p))
        straight, crossed = p * len(basis) + q, q * len(basis) + p
        batches = self._pool.shares(len(p), basis.size, cached=True)
        for mode, (sizes, sign) in enumerate(zip(values, parity[:, 0, 0], strict=True)):
            terms = np.flatnonzero(np.abs(sizes) > 1e-14 * sizes[-1])
            # Each row of every A_r. One product of two such rows then gives all (s, t) at once.
            rows = (basis[:, None] * vectors[mode].T[terms]).reshape(-1, len(basis)) @ basis.T
            rows = rows.reshape(len(basis), len(terms), -1)
            for batch in batches:
                sums = (sizes[terms, None] * rows[p[batch]]).mT @ rows[q[batch]]
                sums = sums.reshape(len(sums), -1)
                system[mode, batch] += sums.take(straight, 1) + sign * sums.take(crossed, 1)
        return np.linalg.inv(system)
