"""Each channel regressed on its own past, and on its neighbours and the drivers at lags −n..n.

If the inverse spectrum is S − GG*, channel p depends on the others only through its neighbours and
through z = Σ_{q≠p} G_q* y_q, the other channels' estimate of the hidden drivers. The coefficients
of z are p's loadings, so they are free parameters in each test of a pair.

Everything is computed from autocovariances, so the cost does not grow with the sample's length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.lapack import dtrtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.workers import enclosing_workers
from slgm_cvx.recording.sample import Sample

# Added to each variance, so that no Gram matrix is singular to rounding.
_JITTER = 1e-6
# A batch holds about this many covariances of regressors with channels: few enough to fit in the
# CPU's shared cache, and enough that threads seldom wait for the interpreter lock.
_BATCH_SIZE = 1_000_000
# Within a batch, the numbers of regressors differ by at most this factor.
_BATCH_RATIO = 1.4


@dataclass(frozen=True, eq=False)
class _Batch:
    """The regressions of some `channels`. Each has the same number of slots for `neighbours`.

    A source is a series: a slot, the channel itself or a driver, in this order. Slots where not
    `is_used` are padding, independent of all else. `with_channels` and `with_sources` have each
    source's covariances, indexed by regression, source, lag −2n..2n and other channel or source.
    """

    channels: Array
    neighbours: Array
    is_used: Array
    with_channels: Array
    with_sources: Array

    def roots(self, sources: Array, lags: Array) -> Array:
        """The Cholesky factors of the covariances of these sources at these lags."""
        count, size, width = self.with_sources.shape[:3]
        places = (sources[:, None] * width + lags - lags[:, None] + width // 2) * size + sources
        return np.linalg.cholesky(self.with_sources.reshape(count, -1).take(places, axis=1))


class Regressions:
    """The regressions at order n. `factor` has the coefficients of G, if there are drivers.

    A regressor is one series at one lag. Each method takes the `graph`, and gives one row
    for each of the `channels`, which are by default all.
    """

    def __init__(self, sample: Sample, order: int, factor: Array | None = None) -> None:
        self._order, self._length, self._channels = order, sample.length, sample.channels
        if factor is None or not factor.size:
            factor = np.zeros((1, sample.channels, 0))
        self._factor, self._drivers, reach = factor, factor.shape[2], len(factor) - 1
        lags = sample.lags(2 * (order + reach))
        # By channel p, lag l and channel q: the covariance of p at t with q at t − l.
        self._both_ways = np.empty((sample.channels, 2 * len(lags) - 1, sample.channels))
        np.concatenate([lags[:0:-1].mT, lags], out=self._both_ways.swapaxes(0, 1))
        # The same for G*y. Coefficient i of G belongs to y(t+i).
        whole = factor.mT @ self._both_ways.reshape(sample.channels, -1)
        whole = whole.reshape(*whole.shape[:2], *self._both_ways.shape[1:])
        self._span = span = 4 * order + 2 * reach + 1
        self._shown = np.sum([one[:, reach + i :][:, :span] for i, one in enumerate(whole)], axis=0)
        # The lags run 0, 1, −1, 2, −2, …, so that each is judged given the shorter ones.
        steps = np.arange(1, 2 * order + 2)
        self._lags = steps // 2 * (-1) ** steps
        own = diagonals(lags).T[:, np.abs(self._lags - self._lags[:, None])]
        self._own_blocks = own * (1 + _JITTER * np.eye(len(steps)))

    @property
    def most_neighbours(self) -> int:
        """The most neighbours for which a regression still has two rows per coefficient."""
        return max(self._length // (2 * len(self._lags)) - self._drivers, 1)

    def scores(self, graph: Array, channels: Array | None = None) -> Array:
        """What each other channel adds to each regression, of shape (channels, m, 2n+1).

        The last axis has the lags −n..n. Where a pair has no edge, its scores are independent and
        standard normal. Their squares sum to the deviance of the pair.
        """
        return self._in_batches(self._scores, graph, channels)

    def loading_deviances(self, graph: Array) -> Array:
        """For each channel and driver, the sum over the lags of the loadings' squared z-scores."""
        return self._in_batches(self._loading_deviances, graph, None)

    def gains_by_lag(self, graph: Array, channels: Array | None = None) -> Array:
        """For j = 0..n, the drop in deviance from the neighbours' lags ±j, less their number."""
        return self._in_batches(self._gains_by_lag, graph, channels)

    def _in_batches(
        self, function: Callable[[_Batch], Array], graph: Array, channels: Array | None
    ) -> Array:
        """Channels with about as many neighbours are regressed together."""
        channels = np.arange(self._channels) if channels is None else channels
        width = len(self._lags)
        sizes = width * (graph[channels].sum(axis=1) + self._drivers + 2)
        classes, parts = (np.log(sizes) / np.log(_BATCH_RATIO)).astype(int), list[Array]()
        for members in (np.flatnonzero(classes == one) for one in np.unique(classes)):
            count = -(-sizes[members].sum() * width * self._channels // _BATCH_SIZE)
            parts += np.array_split(members, min(count, len(members)))

        def task(part: Array) -> Array:
            return function(self._batch(graph, channels[part]))

        found = enclosing_workers().run([partial(task, part) for part in parts])
        results = np.empty((len(channels), *found[0].shape[1:]))
        for part, values in zip(parts, found, strict=True):
            results[part] = values
        return results

    def _batch(self, graph: Array, channels: Array) -> _Batch:
        order, reach, degrees = self._order, len(self._factor) - 1, graph[channels].sum(axis=1)
        is_used = np.arange(degrees.max()) < degrees[:, None]
        neighbours = np.zeros(is_used.shape, int)
        neighbours[is_used] = np.nonzero(graph[channels])[1]
        members, each = np.c_[neighbours, channels], np.arange(len(channels))[:, None]
        present = np.c_[is_used, np.ones(len(channels))]
        rows = self._both_ways[members, 2 * reach : 2 * reach + 4 * order + 1]
        rows *= present[:, :, None, None]
        slots = np.arange(count := members.shape[1])
        rows[each, slots, 2 * order, members] *= 1 + _JITTER

        among = np.empty(
            (len(channels), count + self._drivers, 4 * order + 1, count + self._drivers)
        )
        if self._drivers:
            shown, among[:, count:, :, count:] = self._drivers_without(channels)
            rows = np.concatenate([rows, shown], axis=1)
        among[..., :count] = (
            rows[each, :, :, members].transpose(0, 2, 3, 1) * present[:, None, None]
        )
        among[:, :count, :, count:] = among[:, count:, ::-1, :count].swapaxes(1, 3)
        among[each, slots, 2 * order, slots] += 1 - present
        return _Batch(channels, neighbours, is_used, rows, among)

    def _drivers_without(self, channels: Array) -> tuple[Array, Array]:
        """For each channel, the covariances of its z with all channels, and those within its z."""
        reach, count, own = len(self._factor) - 1, 4 * self._order + 1, self._both_ways[channels]
        shown = np.repeat(self._shown[None], len(channels), axis=0)
        for i, taps in enumerate(self._factor):
            shown -= taps[channels, :, None, None] * own[:, None, reach + i :][:, :, : self._span]
        with_channels = shown[:, :, reach:][:, :, :count].copy()
        shown[np.arange(len(channels)), :, :, channels] = 0
        products = shown.reshape(-1, self._channels) @ self._factor
        products = products.reshape(reach + 1, *shown.shape[:3], self._drivers)
        within = np.sum([one[:, :, reach - i :][:, :, :count] for i, one in enumerate(products)], 0)
        # If a driver loads on this channel alone then z = 0, so its jitter cannot be relative to z.
        jitter = _JITTER * (1 + (self._factor**2).sum(axis=(0, 1)))
        within[:, :, 2 * self._order] += np.diag(jitter)
        return with_channels, within

    def _variables(self, batch: _Batch, driver_lags: Array) -> tuple[Array, Array]:
        """Each variable's source and lag: neighbours, own past, drivers, and last the response."""
        count, drivers = batch.neighbours.shape[1], np.arange(self._drivers)
        blocks = [
            (np.tile(np.arange(count), len(self._lags)), np.repeat(self._lags, count)),
            (np.full(self._order, count), np.arange(self._order, 0, -1)),
            (np.repeat(count + 1 + drivers, len(driver_lags)), np.tile(driver_lags, len(drivers))),
            (np.array([count]), np.array([0])),
        ]
        sources, lags = map(np.concatenate, zip(*blocks, strict=True))
        return sources, lags

    def _rows_left(self, batch: _Batch, variables: int) -> Array:
        """Each regression's number of rows minus its number of variables, not counting padding."""
        rows: Array = self._length - variables + len(self._lags) * (~batch.is_used).sum(axis=1)
        return rows

    def _scores(self, batch: _Batch) -> Array:
        (count, slots), width, m = batch.neighbours.shape, len(self._lags), self._channels
        sources, lags = self._variables(batch, self._lags)
        whiteners = np.array([dtrtri(root, lower=1)[0] for root in batch.roots(sources, lags)])
        places = sources[:, None] * (2 * width - 1) + self._lags - lags[:, None] + 2 * self._order
        cross = batch.with_channels.reshape(count, -1, m).take(places, axis=1)
        whitened = cross.reshape(count, len(sources), -1).mT @ whiteners.mT
        whitened = whitened.reshape(count, width, m, -1).swapaxes(1, 2)

        # For each tested channel: the covariance of its lags given the regressors, and with the
        # standardised residual. For a neighbour, its lags are first removed from the regressors.
        explained, slopes = whitened[..., :-1], whitened[..., -1]
        curvatures = self._own_blocks - explained @ explained.mT
        edges = np.nonzero(batch.is_used)[0], batch.neighbours[batch.is_used]
        columns = whiteners[:, :, : width * slots].reshape(count, len(sources), width, slots)
        columns = columns.swapaxes(1, 3)[batch.is_used]
        curvatures[edges] = inverses = np.linalg.inv(columns[:, :, :-1] @ columns[:, :, :-1].mT)
        slopes[edges] = -(inverses @ columns[:, :, -1:])[:, :, 0]
        itself = np.arange(count), batch.channels
        curvatures[itself], slopes[itself] = np.eye(width), 0
        correlations = _decorrelated(slopes, curvatures)

        # `shares` is the partial R², but R²/(1 − R²) for a neighbour, which is already a regressor.
        shares = np.maximum((correlations**2).sum(axis=0), 1e-30)
        gains = -np.log1p(-np.minimum(shares, 1 - 1e-9))
        gains[edges] = np.log1p(shares[edges])
        rows = np.repeat(self._rows_left(batch, len(sources))[:, None] - width / 2, m, axis=1)
        rows[edges] += width
        scores = correlations[np.argsort(self._lags)] * np.sqrt(
            np.maximum(rows, 0) * gains / shares
        )
        return np.moveaxis(np.asarray(scores), 0, 2)

    def _loading_deviances(self, batch: _Batch) -> Array:
        sources, lags = self._variables(batch, np.arange(self._order + 1))
        last = batch.roots(sources, lags)[:, -1]
        squares = (last[:, sources > batch.neighbours.shape[1]] / last[:, -1:]) ** 2
        rows = np.maximum(self._rows_left(batch, len(sources)), 1)
        deviances: Array = rows[:, None] * squares.reshape(len(last), self._drivers, -1).sum(axis=2)
        return deviances

    def _gains_by_lag(self, batch: _Batch) -> Array:
        sources, lags = self._variables(batch, self._lags)
        is_used = np.tile(batch.is_used, len(self._lags))
        count, others = is_used.shape[1], len(sources) - 1 - is_used.shape[1]
        ordering = np.r_[count : count + others, :count, -1]
        parts = batch.roots(sources[ordering], lags[ordering])[:, -1, others:] ** 2
        unexplained = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1]
        rows = self._length - others - np.cumsum(is_used, axis=1) + 1
        gains = (-np.diff(np.log(unexplained)) * rows - 1) * is_used
        by_lag: Array = gains @ (np.abs(lags[:count, None]) == np.arange(self._order + 1))
        return by_lag


def _decorrelated(slopes: Array, curvatures: Array) -> Array:
    """C⁻¹b for each b in `slopes` and CCᵀ in `curvatures`, with the lag as the first axis.

    That is the last row of a bordered Cholesky factor. The matrices are tiny and many, so each step
    of the factorisation is taken for all of them at once.
    """
    width = slopes.shape[-1]
    bordered = np.empty((width + 1, width, *slopes.shape[:-1]))
    bordered[:-1], bordered[-1] = curvatures.transpose(2, 3, 0, 1), slopes.transpose(2, 0, 1)
    for step in range(width):
        column = bordered[step:, step]
        column -= np.einsum("ik...,k...->i...", bordered[step:, :step], bordered[step, :step])
        column /= np.sqrt(column[0])
    last: Array = bordered[-1]
    return last
