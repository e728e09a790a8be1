"""The hidden drivers (latent factors) of a fitted model: their loadings and their time courses.

The standardised channels have the spectrum Φ = Ψ + ΛΛ*, where Ψ is that without the drivers. Only
ΛΛ* is identified, so at each frequency the drivers are taken to be its principal components.
Up to whitening filters, Φ⁻¹ = S − GG* and Ψ⁻¹ = S, where S is sparse.
"""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import FrequencyGrid, combine, phases_at, symbol_at
from slgm_cvx.core.precision import precision_of
from slgm_cvx.recording.band import Band
from slgm_cvx.recording.corrections import Corrections
from slgm_cvx.refit.structure import Structure


@dataclass(frozen=True, eq=False)
class Drivers:
    """The drivers in standardised units. `strengths` are their mean shares of a channel's variance.

    `patterns` has the real unit vector that best describes each driver, `loadings` its root mean
    square in each channel, with the pattern's sign, and `filters` the two-sided taps that estimate
    it from the channels.
    """

    strengths: Array
    patterns: Array
    loadings: Array
    filters: Array


def described_drivers(
    fit: Structure, filters: Array, corrections: Corrections, count: int
) -> Drivers:
    """The `count` weakest drivers of `fit`. Any others were added by preprocessing."""
    if not count:
        none = np.zeros((len(fit.adjacency), 0))
        return Drivers(np.zeros(0), none, none, none[None])
    memory = corrections.whitened_order(fit.order) + len(filters) - 1
    grid = FrequencyGrid(0, max(512, 32 * memory) if memory else 1)
    frequencies = np.arange(len(grid.weights)) / grid.period
    effects, readers, powers = _components(fit, filters, corrections.band, frequencies, count)
    covariances = np.einsum(
        "k,kpr,kqr->rpq", grid.weights, effects, effects.conj(), optimize=True
    ).real
    patterns = np.linalg.eigh(covariances)[1][:, :, -1].T
    patterns *= np.where(patterns.sum(axis=0) < 0, -1, 1)
    variances = diagonals(covariances).T
    shares = variances / (grid.weights @ powers)[:, None]
    # The Wiener filter for the driver's contribution to the channels, projected on its pattern.
    response = (effects * patterns).sum(axis=1)[:, None, :] * readers.conj()
    taps = np.fft.irfft(response, grid.period, axis=0) if grid.period > 1 else response.real
    loadings = np.copysign(np.sqrt(variances), patterns)
    return Drivers(shares.mean(axis=0), patterns, loadings, np.fft.fftshift(taps, axes=0))


def loadings_at(
    fit: Structure, filters: Array, band: Band, drivers: Drivers, frequencies: Array
) -> Array:
    """Λ in standardised units, with phases such that patternᵀΛ is real and positive per driver."""
    effects = _components(fit, filters, band, frequencies, len(drivers.strengths))[0]
    along = (effects * drivers.patterns).sum(axis=1, keepdims=True)
    aligned: Array = effects * np.exp(-1j * np.angle(along))
    return aligned


def time_course(drivers: Drivers, series: Array) -> Array:
    """The drivers' conditional means, given a complete standardised series."""
    from scipy.signal import oaconvolve  # slow to load, and needed only here

    course, delay = np.empty((len(series), len(drivers.strengths))), len(drivers.filters) // 2
    if not len(series):
        return course
    for index, taps in enumerate(np.moveaxis(drivers.filters, 2, 0)):
        course[:, index] = oaconvolve(series, taps, axes=0).sum(axis=1)[delay : delay + len(series)]
    return course


def _components(
    fit: Structure, filters: Array, band: Band, frequencies: Array, count: int
) -> tuple[Array, Array, Array]:
    """Λ, Φ⁻¹Λ and the diagonal of Φ, a few frequencies at a time."""
    pieces = max(1, len(frequencies) * min(fit.sparse[0].size, 2**17) // 2**20)
    parts = [
        _components_at(fit, filters, band, part, count)
        for part in np.array_split(frequencies, pieces)
    ]
    effects, readers, powers = map(np.concatenate, zip(*parts, strict=True))
    return effects, readers, powers


def _components_at(
    fit: Structure, filters: Array, band: Band, frequencies: Array, count: int
) -> tuple[Array, Array, Array]:
    phases = phases_at(band.stretch(frequencies), fit.order)
    own = (phases_at(frequencies, len(filters) - 1) @ filters)[:, :, None]
    response = combine(phases, fit.factor)
    spread, variances = _solved(phases, fit.sparse, response)
    # By Woodbury's identity, (S − GG*)⁻¹ = S⁻¹ + S⁻¹G (I − G*S⁻¹G)⁻¹ G*S⁻¹.
    shares, axes = np.linalg.eigh(adjoint(response) @ spread)
    left = np.sqrt(np.maximum(1 - shares, 1e-6))[:, None, :]
    effects, readers = spread @ axes / left / own, response @ axes * left * own.conj()
    # The drivers are set to 0 outside the band of frequencies that was fitted.
    principal = np.linalg.eigh(adjoint(effects) @ effects)[1][:, :, ::-1]
    inside = band.contains(frequencies)
    principal = principal[:, :, fit.n_latent - count :] * inside[:, None, None]
    effects, readers = effects @ principal, readers @ principal
    rest = np.where(inside[:, None], variances, 1) / np.abs(own[:, :, 0]) ** 2
    return effects, readers, rest + (np.abs(effects) ** 2).sum(axis=2)


def _solved(phases: Array, sparse: Array, response: Array) -> tuple[Array, Array]:
    """S⁻¹G and the diagonal of S⁻¹."""
    try:
        precision = precision_of(phases, sparse)
    except np.linalg.LinAlgError:  # S is only sure to be positive definite on the fit's own grid
        inverse = np.linalg.inv(symbol_at(phases, sparse))
        return inverse @ response, diagonals(inverse).real
    return precision.solved(response), precision.variances
