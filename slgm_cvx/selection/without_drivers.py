"""The lags that are expected once the drivers are taken out of the sample."""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, from_eigenpairs
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.core.workers import across
from slgm_cvx.recording.sample import Sample
from slgm_cvx.solvers.directions import Directions

# A smaller share is rounding error.
_NO_SHARE = 1e-8


def lags_without_drivers(sample: Sample, directions: Directions, order: int) -> Array:
    """The expected lags 0..`order` of the sample less what the drivers add to it.

    Given the channels y, what is left is (I − S⁻¹L) y plus noise whose spectrum is S⁻¹LS⁻¹.
    """
    period, used = directions.grid.period, directions.shares.max(axis=0) > _NO_SHARE
    loadings = directions.vectors[:, :, used] * np.sqrt(directions.shares[:, None, used])
    # Both filters have `period` taps. On this many frequencies no product wraps around.
    fine = FrequencyGrid(order + period, 2 * (order + period) + 1)
    taps_of = FrequencyGrid(period - 1, period).taps

    def finer(response: Array) -> Array:
        return combine(np.roll(fine.phases[:, :period], -(period // 2), axis=1), taps_of(response))

    band = FrequencyGrid(order, fine.period).band
    lags = band(across(lambda root: root @ adjoint(root), finer(across(_root_of_square, loadings))))
    kept = finer(np.eye(sample.channels) - loadings @ (adjoint(loadings) @ directions.sparse))
    spectrum = fine.symbol(sample.lags(order + period))
    lags += band(across(lambda outer, middle: outer @ middle @ adjoint(outer), kept, spectrum))
    return lags


def _root_of_square(loadings: Array) -> Array:
    """The Hermitian square root of FF*, for each F."""
    powers, axes = np.linalg.eigh(adjoint(loadings) @ loadings)
    return from_eigenpairs(1 / np.sqrt(powers.clip(min=_NO_SHARE**2)), loadings @ axes)
