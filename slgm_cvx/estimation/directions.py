"""The directions in which a solution's L lies, and the sample with those drivers taken out."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, from_eigenpairs
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.solution import Solution
from slgm_cvx.estimation.preparation.sample import Sample

# So small a share of V only puts in order the directions in which L is zero.
_TIE_BREAK = 0.01


@dataclass(frozen=True, eq=False)
class Directions:
    """At each frequency, the solutions of L d = share · S d with d*Sd = 1, strongest first.

    `vectors` has the d as columns, and `shares` has one row for each frequency.
    """

    grid: FrequencyGrid
    vectors: Array
    shares: Array

    @property
    def ratios(self) -> Array:
        """Each direction's signal-to-noise ratio."""
        ratios: Array = self.shares / (1 - self.shares)
        return ratios

    def gains(self, length: int) -> Array:
        """The deviance that would be lost without each direction, if S stayed as it is."""
        gains: Array = length * self.grid.weights @ (self.ratios - np.log1p(self.ratios))
        return gains

    def weighted(self, weights: Array | float) -> Array:
        """The symbol Σ weight · dd*. It is S⁻¹ for weights of 1, and S⁻¹LS⁻¹ for the shares."""
        return from_eigenpairs(np.broadcast_to(weights, self.shares.shape), self.vectors)


def directions_of(solution: Solution) -> Directions:
    """Where L is zero, the direction with the least multiplier V is the nearest to a driver."""
    grid = FrequencyGrid(solution.problem.order, solution.problem.period)
    root = np.linalg.cholesky(grid.symbol(solution.sparse))
    whitener = np.linalg.inv(root)
    low_rank = whitener @ grid.symbol(solution.low_rank) @ adjoint(whitener)
    multiplier = adjoint(root) @ np.nan_to_num(solution.multiplier_symbol) @ root
    axes = np.linalg.eigh(_TIE_BREAK * multiplier - low_rank)[1]
    shares = np.einsum("kpr,kpr->kr", axes.conj(), low_rank @ axes).real
    return Directions(grid, adjoint(whitener) @ axes, shares.clip(0, 1 - 1e-9))


def lags_without_drivers(sample: Sample, directions: Directions, order: int) -> Array:
    """The expected lags 0..`order` of the sample less what the drivers add to it.

    Given the channels y, what is left is (I − S⁻¹L) y plus noise whose spectrum is S⁻¹LS⁻¹.
    """
    vectors, period = directions.vectors, directions.grid.period
    removed = (vectors * directions.shares[:, None]) @ np.linalg.inv(vectors)
    powers, axes = np.linalg.eigh(directions.weighted(directions.shares))
    # Both filters have `period` taps. On this many frequencies no product wraps around.
    count = 2 * (order + period) + 1

    def finer(response: Array) -> Array:
        taps = np.fft.fftshift(np.fft.irfft(response, period, axis=0), axes=0)
        return np.fft.rfft(taps, count, axis=0)

    kept = finer(np.eye(sample.channels) - removed)
    noise = finer(from_eigenpairs(np.sqrt(powers.clip(min=0)), axes))
    lags = sample.lags(order + period)
    spectrum = np.fft.rfft(np.concatenate([lags, lags[:0:-1].mT]), axis=0)
    expected = kept @ spectrum @ adjoint(kept) + noise @ adjoint(noise)
    return np.fft.irfft(expected, count, axis=0)[: order + 1]
