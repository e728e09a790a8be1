"""The fitted baselines, kept so that new data need none of their own, which would leak."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.baseline import Baseline

# New data are placed among the fitted rows if this many of their first rows match.
_MATCHING_ROWS = 8


@dataclass(frozen=True, eq=False)
class History:
    """For each fitted trial: its baseline, its length and its subject, or "" if it has none.

    `levels` has the shape (trials, season, m), and `slopes` (trials, m). `hashes` has one number
    for each row of all trials.
    """

    levels: Array
    slopes: Array
    lengths: Array
    subjects: Array
    hashes: Array

    @classmethod
    def of(
        cls, trials: list[Array], subjects: list[Hashable] | None, baselines: list[Baseline]
    ) -> "History":
        return cls(
            np.array([baseline.levels for baseline in baselines]),
            np.array([baseline.slope for baseline in baselines]),
            np.array([len(trial) for trial in trials]),
            np.array([str(subject) for subject in subjects or [""] * len(trials)]),
            _hashes(np.concatenate(trials)),
        )

    def baseline_for(self, trial: Array, subject: Hashable | None) -> Baseline:
        """The fitted baseline from the place of a new trial on.

        A trial that starts with fitted rows is placed there. Any other follows the last trial of
        its subject, or the only trial. Failing that, it gets the mean of all baselines.
        """
        first, ends = _hashes(trial[:_MATCHING_ROWS]), np.cumsum(self.lengths)
        for row in np.flatnonzero(self.hashes == first[0]).tolist():
            index = int(np.searchsorted(ends, row, side="right"))
            shared = self.hashes[row : min(row + len(first), ends[index])]
            if np.array_equal(shared, first[: len(shared)]):
                return self._baseline(index).advanced(row - ends[index] + self.lengths[index])
        own = np.flatnonzero((self.subjects == str(subject)) & (subject is not None))
        if len(own) or len(ends) == 1:
            index = own[-1] if len(own) else 0
            return self._baseline(index).advanced(self.lengths[index])
        levels, slope = (np.average(a, 0, self.lengths) for a in (self.levels, self.slopes))
        return Baseline(levels, slope)

    def _baseline(self, index: int) -> Baseline:
        return Baseline(self.levels[index], self.slopes[index])


def _hashes(rows: Array) -> Array:
    """Equal rows get equal numbers, on any machine."""
    bits = np.ascontiguousarray(np.nan_to_num(rows) + 0.0).view(np.uint64)
    factors = np.uint64(0x9E3779B97F4A7C15) ** np.arange(1, rows.shape[1] + 1, dtype=np.uint64)
    hashes: Array = ((bits ^ (bits >> np.uint64(32))) * factors).sum(axis=1)
    return hashes
