"""Symmetric block-circulant matrices, held as blocks or as half of their symbol."""

from copy import copy
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals, real_array
from slgm_cvx.core.workers import across, enclosing_workers, product


class FrequencyGrid:
    """The frequencies θ_k = 2πk/N for k = 0..N//2; the others are their conjugates.

    Blocks have shape (n+1, m, m) and symbols (N//2+1, m, m). At order 0 symbols are real.
    """

    def __init__(self, order: int, period: int) -> None:
        self.order = order
        self.period = period
        steps = np.arange(period // 2 + 1)
        self.self_conjugate: Array = 2 * steps % period == 0
        self.weights: Array = np.where(self.self_conjugate, 1.0, 2.0) / period
        phases = np.exp(-2j * np.pi / period * (np.outer(steps, np.arange(order + 1)) % period))
        phases.imag[self.self_conjugate] = 0
        self.phases: Array = phases if order else phases.real

    def in_single_precision(self) -> "FrequencyGrid":
        """The same grid, whose `symbol` and `band` keep arrays in single precision."""
        single = copy(self)
        single.weights = self.weights.astype(np.float32)
        single.phases = self.phases.astype(np.complex64 if self.order else np.float32)
        return single

    def symbol(self, blocks: Array) -> Array:
        """C(θ) = C_0 + Σ_j (C_j e^{−ijθ} + C_jᵀ e^{ijθ})."""
        return symbol_at(self.phases, blocks)

    def band(self, symbol: Array) -> Array:
        """Blocks 0..n of the circulant with this symbol: the mean of A(θ) e^{ijθ}."""
        blocks = self.taps(symbol)
        blocks[0] = (blocks[0] + blocks[0].T) / 2
        return blocks

    def band_of_product(self, first: Array, second: Array) -> Array:
        """The band of the Hermitian part of AB*, for the symbols of A and B with few columns."""
        left, right = np.hstack([*first, *second]), np.hstack([*second, *first])
        waves = np.tile((adjoint(self.phases) * self.weights / 2).repeat(first.shape[2], axis=1), 2)
        scaled = left * waves[:, None]
        blocks = np.concatenate([scaled.real, scaled.imag], axis=2)
        return product(blocks, np.hstack([right.real, right.imag]).T)

    def symbol_times(self, blocks: Array, thin: Array) -> Array:
        """The symbol of `blocks` times a `thin` matrix at each frequency, without forming it.

        The products have the precision of `blocks`.
        """
        kind = np.result_type(blocks, np.complex64 if self.order else blocks)
        columns = np.ascontiguousarray(thin.swapaxes(0, 1), kind)
        flat = columns.view(blocks.dtype).reshape(len(columns), -1)
        by_lag = np.concatenate([blocks @ flat, blocks[1:].mT @ flat]).view(kind)
        waves = np.hstack([self.phases, self.phases[:, 1:].conj()])
        by_lag = by_lag.reshape(waves.shape[1], *columns.shape)
        return np.asarray(np.einsum("kl,lpkc->kpc", waves, by_lag))

    def taps(self, response: Array) -> Array:
        """Coefficients 0..n of the filter with this response, which need not be square."""
        return np.ascontiguousarray(combine(adjoint(self.phases) * self.weights, response).real)

    def mean_logdet(self, symbol: Array) -> float:
        """The mean of log det over all N frequencies; −inf unless positive definite."""
        try:
            pivots = across(lambda some: diagonals(np.linalg.cholesky(some)).real, symbol)
        except np.linalg.LinAlgError:
            return -np.inf
        value = 2 * float(self.weights @ np.log(pivots).sum(axis=1))
        return value if np.isfinite(value) else -np.inf

    def loss(self, lags: Array, precision: Array) -> float:
        """⟨R, X⟩ − mean logdet X(θ): the deviance per time step, up to a constant."""
        return inner(lags, precision) - self.mean_logdet(self.symbol(precision))

    def hermitian(self, symbol: Array) -> Array:
        """The nearest symbol of a real symmetric circulant."""
        result: Array = np.conjugate(symbol.mT, order="C", dtype=np.result_type(symbol, float))
        result += symbol
        result *= 0.5
        result[self.self_conjugate] = result[self.self_conjugate].real
        return result.astype(complex, copy=False) if self.order else result.real


def cycles_per_step(
    frequencies: Any, sampling_rate: float | None, name: str = "frequencies"
) -> Array:
    """The frequencies in cycles per step. They are given in Hz if there is a sampling rate."""
    values, rate = np.atleast_1d(real_array(frequencies, "frequencies")), sampling_rate or 1
    if values.ndim != 1 or not len(values):
        raise ValueError(f"frequencies must be a list of numbers, not of shape {values.shape}")
    if not (np.abs(values) <= rate / 2 * (1 + 1e-12)).all():
        unit = "Hz" if sampling_rate else "cycles per step, as there is no sampling_rate"
        raise ValueError(f"{name} must lie between {-rate / 2:g} and {rate / 2:g} {unit}")
    cycles: Array = values / rate
    return cycles


def phases_at(frequencies: Array, order: int) -> Array:
    """e^{−ijθ} for j = 0..order, with one row for each frequency in cycles per step."""
    phases: Array = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(order + 1)))
    return phases


def symbol_at(phases: Array, blocks: Array) -> Array:
    """The symbol at the frequencies whose e^{−ijθ}, j = 0..n, are the rows of `phases`."""
    pool, channels = enclosing_workers(), blocks.shape[1]
    symbol = np.empty((len(phases), channels, channels), np.result_type(blocks, phases))

    def fill(rows: slice) -> None:
        ahead, behind = blocks[1:, rows], blocks[1:].mT[:, rows]
        even = np.concatenate([blocks[:1, rows], ahead + behind])
        symbol.real[:, rows] = combine(phases.real, even)
        if np.iscomplexobj(phases):
            symbol.imag[:, rows] = combine(phases.imag[:, 1:], ahead - behind)

    # The work on each number is very light.
    pool.each(fill, pool.shares(channels, len(phases) * channels // 4, cached=True))
    return symbol


def combine(coefficients: Array, matrices: Array) -> Array:
    """Linear combinations of a stack of matrices, one for each row of `coefficients`."""
    count, rows, columns = matrices.shape
    flat: Array = coefficients @ matrices.reshape(count, rows * columns)
    return flat.reshape(len(coefficients), rows, columns)


def sandwich(outer: Array, middle: Array) -> Array:
    """ABA at each frequency."""
    return across(lambda one, other: one @ other @ one, outer, middle)


def filtered(blocks: Array, taps: Array) -> Array:
    """The taps 0..n of C(θ)G(θ): the block-Toeplitz matrix of `blocks` times the stacked `taps`."""
    result: Array = blocks[0] @ taps
    for lag in range(1, len(blocks)):
        result[lag:] += blocks[lag] @ taps[:-lag]
        result[:-lag] += blocks[lag].T @ taps[lag:]
    return result


def factor_blocks(taps: Array, others: Array | None = None) -> Array:
    """The blocks of GG*, for G(θ) = Σ_j G_j e^{−ijθ} with these taps. With `others`, of GH*."""
    count, shared, others = len(taps), ((0, 2), (0, 2)), taps if others is None else others
    return np.stack([np.tensordot(taps[j:], others[: count - j], shared) for j in range(count)])


def inner(first: Array, second: Array) -> float:
    """⟨A, B⟩ = tr(A_0ᵀB_0) + 2 Σ_{j≥1} tr(A_jᵀB_j), for blocks."""
    return float(np.vdot(first[0], second[0]) + 2 * np.vdot(first[1:], second[1:]))
