"""The scale on which each channel is fitted, and the way back to the user's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, softmax

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.statistics import quantiles

#: The normal scores at which a channel's values are kept. In between, they are interpolated.
SCORES = np.linspace(-4, 4, 81)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Logarithms, differences and normal scores, in that order.

    Attributes
    ----------
    log
        For each channel, 1 to take its logarithm, −1 to take that of its negative, or else 0.
    difference, scored
        For each channel, whether it is differenced, and whether it becomes normal scores.
    aligned
        Whether each trial's first row is dropped even without differences, as other columns' is.
    shares
        Whether the channels are parts of a whole, and become centred log-ratios.
    knots
        The values of the `scored` channels at the `SCORES`.
    total, least_share
        The sum of the shares, and the value that stands for a share of 0.
    """

    log: Array
    difference: Array
    scored: Array
    aligned: bool = False
    shares: bool = False
    knots: Array | None = None
    total: float = 1.0
    least_share: float = 0.0

    @property
    def lost_rows(self) -> int:
        return int(self.aligned or self.difference.any())

    @property
    def transformed(self) -> Array:
        """Whether anything is done to each channel."""
        flags: Array = (self.log != 0) | self.difference | self.scored | self.shares
        return flags

    def of(self, columns: Array | slice) -> "Scaling":
        log, difference, scored = (a[columns] for a in (self.log, self.difference, self.scored))
        return Scaling(log, difference, scored, bool(self.lost_rows), self.shares)

    def fitted_to(self, recording: Recording) -> "Scaling":
        scaling = self
        if self.shares:
            rows = np.concatenate(recording.trials)
            total = float(quantiles(rows.sum(axis=1, keepdims=True), [0.5]).item())
            # A share of 0 was rounded down from under the least one that was recorded.
            least = float(rows[rows > 0].min(initial=np.inf)) / 2
            scaling = replace(scaling, total=total, least_share=least)
        if self.scored.any():
            rows = np.concatenate(replace(scaling, knots=None).applied(recording))
            scaling = replace(scaling, knots=quantiles(rows[:, self.scored], ndtr(SCORES)))
        return scaling

    def levels(self, recording: Recording) -> list[Array]:
        """The trials after logarithms, or a ValueError that names the first impossible value."""
        trials, logged = [], (self.log != 0) | self.shares
        for index, trial in enumerate(recording.trials):
            signed = trial * np.where(self.log < 0, -1, 1)
            if self.shares:
                signed[signed == 0] = self.least_share
            purpose = "log-ratios" if self.shares else "log-returns"
            recording.refuse(index, logged & (signed <= 0), f"no logarithm for {purpose}")
            np.log(signed, where=logged, out=signed)
            trials.append(signed - signed.mean(axis=1, keepdims=True) if self.shares else signed)
        return trials

    def applied(self, recording: Recording) -> list[Array]:
        """The trials on this scale."""
        return [self.from_levels(trial) for trial in self.levels(recording)]

    def from_levels(self, levels: Array) -> Array:
        if self.lost_rows:
            levels = np.where(self.difference, np.diff(levels, axis=0), levels[1:])
        return self.scores(levels)

    def scores(self, series: Array, *, inverse: bool = False) -> Array:
        """With the `scored` channels as normal scores, or back. Tied values share one score."""
        if self.knots is None:
            return series
        result = series.copy()
        for channel, knots in zip(np.flatnonzero(self.scored), self.knots.T, strict=True):
            column, (given, wanted) = series[:, channel], (knots, SCORES)[:: -1 if inverse else 1]
            lowest = np.interp(-column, -given[::-1], wanted[::-1])
            result[:, channel] = (np.interp(column, given, wanted) + lowest) / 2
        return result

    def summed(self, series: Array, last_levels: Array) -> Array:
        """Rows on this scale as the levels that follow `last_levels`, still as any logarithms."""
        series = self.scores(series, inverse=True)
        return np.where(self.difference, last_levels + series.cumsum(axis=0), series)

    def from_logarithms(self, levels: Array) -> Array:
        """Such levels in the user's units."""
        if self.shares:
            return self.total * softmax(levels, axis=1)
        restored: Array = np.exp(levels, where=self.log != 0, out=levels.copy())
        return restored * np.where(self.log < 0, -1, 1)
