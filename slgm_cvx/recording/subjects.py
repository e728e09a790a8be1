"""The subjects of a recording: their trials, and the scale of each."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.statistics import quantiles

# Rounds of backfitting log SD = subject effect + channel effect. Without NaN, one is exact.
_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Subjects:
    """Which trials belong to each subject. A trial without a subject is one of its own.

    A subject's trials share one time axis, end to end. The `lost_rows` that differencing drops from
    each trial still count on that axis, or a cycle's phase would slip at each trial.
    """

    members: dict[Hashable, list[int]]
    lost_rows: int

    @classmethod
    def of(cls, labels: list[Hashable] | None, count: int, lost_rows: int = 0) -> "Subjects":
        members: dict[Hashable, list[int]] = {}
        for index, label in enumerate(labels or range(count)):
            members.setdefault(label, []).append(index)
        return cls(members, lost_rows)

    @property
    def owners(self) -> Array:
        """For each trial, the number of its subject."""
        owners = np.zeros(sum(map(len, self.members.values())), int)
        for number, own in enumerate(self.members.values()):
            owners[own] = number
        return owners

    def joined(self, trials: list[Array]) -> list[Array]:
        """For each subject, its trials end to end."""
        gap = np.full((self.lost_rows, trials[0].shape[1]), np.nan)
        return [
            np.concatenate([part for index in own for part in (trials[index], gap)])
            for own in self.members.values()
        ]

    def gains(self, trials: list[Array]) -> Array:
        """For each subject and channel, its standard deviation relative to the other subjects'.

        Its logarithm is a subject effect plus a subject-by-channel interaction. The interaction is
        shrunk toward 0 by James and Stein's factor, and the subject effect is not.
        """
        logs, noise = np.transpose(list(map(_log_deviations, self.joined(trials))), (1, 0, 2))
        of_channels = np.zeros(logs.shape[1])
        for _ in range(_ROUNDS):
            of_subjects = _mean(logs - of_channels, axis=1)[:, None]
            of_channels = _mean(logs - of_subjects, axis=0)
        rest = logs - of_subjects - of_channels
        between = np.maximum(_mean((rest**2 - noise).ravel(), axis=0), 0)
        logs = of_subjects + np.nan_to_num(rest * between / (between + noise))
        gains: Array = np.exp(logs - logs.mean(axis=0))
        return gains

    def robust_gains(self, trials: list[Array]) -> Array:
        """The `gains` after clipping each subject's values at their 2% and 98% quantiles."""
        bounds = [quantiles(series, [0.02, 0.98]) for series in self.joined(trials)]
        return self.gains([y.clip(*bounds[n]) for y, n in zip(trials, self.owners, strict=True)])


def _log_deviations(series: Array) -> tuple[Array, Array]:
    """Each channel's log standard deviation and the variance of that, or NaN if it is constant."""
    counts = (~np.isnan(series)).sum(axis=0)
    centred = np.nan_to_num(series - _mean(series, axis=0))
    varies = np.fmax.reduce(series, initial=-np.inf) > np.fmin.reduce(series, initial=np.inf)
    sizes = np.where(varies, np.hypot.reduce(centred, axis=0, initial=0), np.nan)
    memory = (centred[1:] / sizes * (centred[:-1] / sizes)).sum(axis=0) ** 2
    noise = (1 + memory) / (1 - memory) / (2 * counts.clip(min=1))
    return np.log(sizes / np.sqrt((counts - 1).clip(min=1))), noise


def _mean(values: Array, axis: int) -> Array:
    """Of the values that are present, or 0 if none is."""
    mean: Array = np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1)
    return mean
