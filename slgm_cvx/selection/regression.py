"""Each channel regressed on its own past, and on its neighbours and the drivers at lags −n..n.

If the inverse spectrum is S − GG*, channel p depends on the others only through its neighbours and
through z = Σ_{q≠p} G_q* y_q, which is the drivers as the other channels show them. The coefficients
of z are p's loadings, so they are free parameters in each test of a pair.

Everything is computed from lags, so the cost does not grow with the sample's length.
"""

import numpy as np
from scipy.linalg.lapack import dtrtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.recording.sample import Sample

# Added to each variance, so that no Gram matrix is singular to rounding.
_JITTER = 1e-6


class Regressions:
    """The regressions at order n. `factor` has the coefficients of G, if there are drivers.

    A regressor is a source, delayed by some lag. The sources are the m channels and then z.
    """

    def __init__(self, sample: Sample, order: int, factor: Array | None = None) -> None:
        self._order, self._length, self._channels = order, sample.length, sample.channels
        if factor is None or not factor.size:
            factor = np.zeros((1, sample.channels, 0))
        self._factor, self._drivers = factor, sample.channels + np.arange(factor.shape[2])
        reach = len(factor) - 1
        lags = sample.lags(2 * (order + reach))
        both_ways = np.concatenate([lags[:0:-1].mT, lags])
        # For each coefficient i of G, the covariances of y(t+i) with y(t−l), for |l| ≤ 2n + reach.
        count = len(both_ways) - 2 * reach
        self._advanced = [both_ways[reach + i :][:count] for i in range(reach + 1)]
        self._shown: Array = np.sum(list(map(np.matmul, factor.mT, self._advanced)), axis=0)
        extra = (0, len(self._drivers))
        self._covariances = np.pad(
            both_ways[2 * reach : len(both_ways) - 2 * reach], ((0, 0), extra, extra)
        )
        diagonals(self._covariances)[2 * order] *= 1 + _JITTER
        # The lags run 0, 1, −1, 2, −2, …, so that each is judged given the shorter ones.
        steps = np.arange(1, 2 * order + 2)
        self._lags = steps // 2 * (-1) ** steps
        own = diagonals(self._covariances).T[: sample.channels]
        self._own_blocks = own[:, self._lags - self._lags[:, None] + 2 * order]

    @property
    def most_neighbours(self) -> int:
        """The most neighbours for which a regression still has two rows per coefficient."""
        return max(self._length // (2 * len(self._lags)) - len(self._drivers), 1)

    def scores(self, channel: int, neighbours: Array) -> Array:
        """What each other channel adds to this one's regression, of shape (m, 2n+1).

        The columns are the lags −n..n. Where a pair has no edge, they are independent and standard
        normal. The squares of a row sum to the deviance of the pair.
        """
        width, count = len(self._lags), len(neighbours)
        sources, lags = self._variables(channel, neighbours, self._lags)
        whitener = dtrtri(np.linalg.cholesky(self._gram(sources, lags)), lower=1)[0]
        differences = self._lags - lags[:, None] + 2 * self._order
        cross = self._covariances[differences, sources[:, None], : self._channels]
        whitened = (whitener @ cross.reshape(len(cross), -1)).reshape(cross.shape)
        whitened = whitened.transpose(2, 1, 0).copy()

        # For each channel: the covariance of its lags given the regressors, and their covariance
        # with the standardised residual. For a neighbour, its own lags are left out of both.
        explained, slopes = whitened[:, :, :-1], whitened[:, :, -1]
        curvatures = self._own_blocks - explained @ explained.mT
        columns = whitener[:, : width * count].reshape(len(whitener), width, count).T
        curvatures[neighbours] = np.linalg.inv(columns[:, :, :-1] @ columns[:, :, :-1].mT)
        slopes[neighbours] = -(curvatures[neighbours] @ columns[:, :, -1:])[:, :, 0]
        curvatures[channel], slopes[channel] = np.eye(width), 0
        correlations = _decorrelated(slopes, curvatures)

        # `shares` are of the residual variance, which a neighbour has already reduced.
        shares = np.maximum((correlations**2).sum(axis=1), 1e-30)
        gains = -np.log1p(-np.minimum(shares, 1 - 1e-9))
        gains[neighbours] = np.log1p(shares[neighbours])
        rows = np.full(self._channels, self._length - len(sources) - width / 2)
        rows[neighbours] += width
        scores: Array = correlations * np.sqrt(np.maximum(rows, 0) * gains / shares)[:, None]
        return scores[:, np.argsort(self._lags)]

    def loading_deviances(self, channel: int, neighbours: Array) -> Array:
        """For each driver, the sum of squares of the channel's loadings, in standard errors."""
        sources, lags = self._variables(channel, neighbours, np.arange(self._order + 1))
        last = np.linalg.cholesky(self._gram(sources, lags))[-1]
        squares = (last[sources >= self._channels] / last[-1]) ** 2
        rows = max(self._length - len(sources), 1)
        deviances: Array = rows * squares.reshape(len(self._drivers), -1).sum(axis=1)
        return deviances

    def gains_by_lag(self, channel: int, neighbours: Array) -> Array:
        """For j = 0..n, the deviance that the neighbours' lags ±j add, less that of chance."""
        sources, lags = self._variables(channel, neighbours, self._lags)
        count = len(neighbours) * len(self._lags)
        ordering = np.r_[count : len(sources) - 1, :count, -1]
        parts = np.linalg.cholesky(self._gram(sources[ordering], lags[ordering]))[-1] ** 2
        unexplained = np.cumsum(parts[::-1])[::-1]
        gains = -np.diff(np.log(unexplained)) * (self._length - np.arange(len(parts) - 1))
        return np.bincount(np.abs(lags[:count]), gains[-count:] - 1, self._order + 1)

    def _variables(
        self, channel: int, neighbours: Array, driver_lags: Array
    ) -> tuple[Array, Array]:
        """Sources and lags: the neighbours, the channel's past, the drivers, and its present."""
        if len(self._drivers):
            self._leave_out(channel)
        blocks = [
            (np.tile(neighbours, len(self._lags)), np.repeat(self._lags, len(neighbours))),
            (np.full(self._order, channel), np.arange(self._order, 0, -1)),
            (np.repeat(self._drivers, len(driver_lags)), np.tile(driver_lags, len(self._drivers))),
            (np.array([channel]), np.array([0])),
        ]
        sources, lags = map(np.concatenate, zip(*blocks, strict=True))
        return sources, lags

    def _leave_out(self, channel: int) -> None:
        """Set the covariances of z to those of the drivers as the other channels show them."""
        m, reach, count = self._channels, len(self._factor) - 1, len(self._covariances)
        others = self._factor * (np.arange(m) != channel)[:, None]
        shown = self._shown - sum(
            taps[channel, :, None] * some[:, channel, None]
            for taps, some in zip(self._factor, self._advanced, strict=True)
        )
        with_channels = shown[reach:][:count]
        self._covariances[:, m:, :m] = with_channels
        self._covariances[:, :m, m:] = with_channels[::-1].mT
        self._covariances[:, m:, m:] = sum(
            shown[reach - i :][:count] @ taps for i, taps in enumerate(others)
        )
        # A driver that lies in this channel alone leaves nothing, so its jitter is absolute.
        diagonals(self._covariances)[2 * self._order, m:] += _JITTER * (
            1 + (self._factor**2).sum(axis=(0, 1))
        )

    def _gram(self, sources: Array, lags: Array) -> Array:
        differences = lags - lags[:, None] + 2 * self._order
        gram: Array = self._covariances[differences, sources[:, None], sources]
        return gram


def _decorrelated(slopes: Array, curvatures: Array) -> Array:
    """C⁻¹b for each b and its curvature CCᵀ, as the last row of a bordered Cholesky factor."""
    count, width = slopes.shape
    bordered = np.full((count, width + 1, width + 1), 1e100)
    bordered[:, :-1, :-1], bordered[:, -1, :-1], bordered[:, :-1, -1] = curvatures, slopes, slopes
    return np.linalg.cholesky(bordered)[:, -1, :-1]
