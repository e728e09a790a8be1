"""A preprocessed recording and its autocovariances ("lags"), as input to model selection."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import Autoregression, innovations, polynomial
from slgm_cvx.core.lags import filtered_lags, pooled_lags
from slgm_cvx.core.workers import product
from slgm_cvx.recording.statistics import own_lag_sums


@dataclass(frozen=True, eq=False)
class Sample:
    """Centred trials of about unit variance, in which a missing value is at its expectation.

    Attributes
    ----------
    inflation
        For each pair, how much missing values and the typical differences between subjects raise
        the variance of its lags.
    floor
        The variance of white noise that is added to each channel, so that collinear channels can be
        fitted.
    known
        1 where an edge is required and −1 where one is forbidden, if anywhere.
    unseen
        Added to the lags of `trials`: the conditional covariances of missing values, and any white
        noise along a direction that was projected out of the data. It is 0 past its last lag.
    variation
        About the deviance of an edge whose strength is the typical difference between subjects.
    inconsistency
        For each pair, how many times more it varies between subjects than the typical pair.
    unbiasing
        Added to the lags to correct the bias from short trials and from estimated subject means.
    """

    trials: list[Array]
    inflation: Array
    floor: float = 0
    known: Array | None = None
    unseen: Array | None = None
    variation: float = 0
    inconsistency: Array | None = None
    unbiasing: Array | None = None
    _lags: list[Array] = field(default_factory=list, init=False)

    @property
    def length(self) -> int:
        return sum(map(len, self.trials))

    @property
    def channels(self) -> int:
        return len(self.inflation)

    def lags(self, order: int) -> Array:
        """The autocovariances at lags 0..`order`. Each is computed once, for all threads alike."""
        if (known := sum(map(len, self._lags))) <= order:
            lags = _added(pooled_lags(self.trials, order, known), self.unseen, self.unbiasing)
            # A fold or a resample can miss every value that a sparse channel has.
            diagonals(lags)[0] = np.maximum(np.diag(lags[0]) + self.floor, 1e-6)
            self._lags[:] = [np.concatenate([*self._lags, lags[known:]])]
        return self._lags[0][: order + 1]

    @cached_property
    def uncorrected(self) -> "Sample":
        """The same rows, without the correction for short trials or any inflation of variances."""
        return Sample(
            self.trials, np.ones(self.inflation.shape), self.floor, self.known, self.unseen
        )

    @cached_property
    def _principal(self) -> tuple[float, Array]:
        variances, components = np.linalg.eigh(self.lags(0)[0])
        return float(variances[0]), components[:, -1].copy()

    @property
    def least_variance(self) -> float:
        """The least eigenvalue of the covariance matrix."""
        return self._principal[0]

    @property
    def first_component(self) -> Array:
        """The weights of the first principal component."""
        return self._principal[1]

    def own_lags(self, order: int) -> Array:
        """Each channel's autocovariances at lags 0..`order`, of shape (order + 1, channels)."""
        more = (diagonals(one) for one in (self.unseen, self.unbiasing) if one is not None)
        return _added(own_lag_sums(self.trials, order) / self.length, *more)

    def error_lags(
        self, process: Autoregression, whitener: Array, order: int, dtype: type = float
    ) -> tuple[Array, int]:
        """The lags of `whitener` times the process's prediction errors, and the number of rows."""
        taps = whitener @ polynomial(process)
        if self.unbiasing is not None:
            return filtered_lags(self.lags(order + process.order), taps)[: order + 1], self.length
        errors: list[Array] = [
            product(innovations(process, y), whitener.T).astype(dtype) for y in self.trials
        ]
        if not (length := sum(map(len, errors))):
            return np.zeros((order + 1, *whitener.shape)), 0
        unseen = None if self.unseen is None else filtered_lags(self.unseen, taps)
        return _added(pooled_lags(errors, order), unseen), length

    def scaled(self, gain: Array | float) -> "Sample":
        """With each channel multiplied by its `gain`."""
        unseen, unbiasing = (
            None if one is None else one * np.outer(gain, gain)
            for one in (self.unseen, self.unbiasing)
        )
        trials = [trial * gain for trial in self.trials]
        return replace(self, trials=trials, unseen=unseen, unbiasing=unbiasing)

    @property
    def unit_gain(self) -> Array:
        """The factor that gives each channel a mean square of 1."""
        gain: Array = 1 / np.sqrt(np.maximum(self.own_lags(0)[0], 1e-20))
        return gain

    def plus_noise(self, covariance: Array) -> "Sample":
        """With white noise of this covariance in its expected lags."""
        unseen = np.zeros_like(covariance)[None] if self.unseen is None else self.unseen.copy()
        unseen[0] += covariance
        return replace(self, unseen=unseen)

    def part(self, spans: list[tuple[int, int]]) -> "Sample":
        """The sample of these ranges of rows, counted through all trials. Each piece is a trial."""
        starts = np.cumsum([0, *map(len, self.trials)]).tolist()
        pieces = [
            trial[max(first - start, 0) : last - start]
            for first, last in spans
            for trial, start in zip(self.trials, starts, strict=False)
            if max(first, start) < min(last, start + len(trial))
        ]
        return replace(self, trials=pieces)


def _added(lags: Array, *others: Array | None) -> Array:
    for other in others:
        if other is not None:
            lags[: len(other)] += other[: len(lags)]
    return lags
