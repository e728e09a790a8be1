"""The Fisher information of coefficients that each move S−L by ab* e^{−ijθ} and its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid, combine, phases_at


@dataclass(frozen=True, eq=False)
class Links:
    """The numbers of the ends a and b of some links. Coefficients run by lag, then by link."""

    first: Array
    second: Array
    lags: Array

    @property
    def size(self) -> int:
        return len(self.first) * len(self.lags)


def fisher_information(grid: FrequencyGrid, covariance: Array, groups: Sequence[Links]) -> Array:
    """The upper triangle of mean tr(Σ dX Σ dX′). `covariance` has a*Σb for all ends a and b."""
    reach = 2 * grid.order
    phases = phases_at(np.arange(len(grid.weights)) / grid.period, reach)
    waves = 2 * np.hstack([phases[:, :0:-1].conj(), phases]).T * grid.weights

    def by_lag(products: Array, lags: Array) -> tuple[Array, Array]:
        needed, places = np.unique(lags, return_inverse=True)
        chosen = waves[needed + reach]
        return combine(chosen.real, products.real) - combine(chosen.imag, products.imag), places

    starts = np.cumsum([0, *(group.size for group in groups)])
    information = np.zeros((starts[-1], starts[-1]))
    for index, rows in enumerate(groups):
        at_first, at_second = covariance[:, rows.first].conj(), covariance[:, rows.second]
        for other, columns in enumerate(groups[index:], start=index):
            crossed = at_second[:, :, columns.first] * at_first[:, :, columns.second]
            sums, sum_places = by_lag(crossed, rows.lags[:, None] + columns.lags)
            straight = at_second[:, :, columns.second] * at_first[:, :, columns.first]
            gaps, gap_places = by_lag(straight, rows.lags[:, None] - columns.lags)
            part = information[starts[index] : starts[index + 1], starts[other] : starts[other + 1]]
            tiles = part.reshape(len(rows.lags), len(rows.first), len(columns.lags), sums.shape[2])
            for row, column in np.ndindex(sum_places.shape):
                place = row, column
                np.add(sums[sum_places[place]], gaps[gap_places[place]], out=tiles[row, :, column])
    return information
