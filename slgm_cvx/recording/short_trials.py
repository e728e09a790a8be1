"""Unbiased autocovariances ("lags") for short trials, such as diary days or the waves of a panel.

A trial of b rows has only b − j products at lag j, and subtracting a subject's sample mean biases
the lags further (Nickell's bias). So they are averaged over complete windows of rows, and the
subjects' true means are treated as missing values, by the EM algorithm on a vector autoregression.

With few rows for each subject, that autoregression is barely identified, and noise would drive it
to a unit root. So it is shrunk toward one in which no channel's past predicts another channel, and
all have the same autocorrelations.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson, polynomial
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums, pooled_lags
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import PreparationSettings

_MOST_ROUNDS = 300
# The correction may take at most this share of the variance in any direction.
_MOST_TAKEN = 0.85


@dataclass(frozen=True, eq=False)
class Centred:
    """Trials less the best estimates of their subjects' means, and the subject of each.

    The two `magnifiers` turn small changes in the symmetric and in the antisymmetric part of their
    `window_lags` into the changes that EM makes of them. Each has a row and a column for each lag.
    """

    trials: list[Array]
    owners: Array
    magnifiers: Array


def unbiased(
    sample: Sample, owners: Array, settings: PreparationSettings
) -> tuple[Sample, Centred]:
    """The sample, bias-corrected if its trials are short. `owners` has each trial's subject."""
    lengths, owners = np.array(list(map(len, sample.trials))), np.unique_inverse(owners)[1]
    typical = int(np.median(np.repeat(lengths, lengths)))
    affordable = sample.length // (settings.rows_per_working_coefficient * sample.channels)
    order = min(max(min(typical // 3, affordable, settings.highest_study_order), 1), typical - 1)
    # With only two rows for each subject, its mean and the autocorrelation are not identified.
    is_identified = order and sample.length > 2.5 * (owners.max() + 1)
    if len(lengths) < 2 or not is_identified or typical > settings.short_trial:
        return sample, Centred(sample.trials, owners, np.stack([np.eye(order + 1)] * 2))

    rounds, lags = _Rounds.of(sample, owners, order, settings), sample.lags(order).copy()
    diagonals(lags)[0] += rounds.ridge
    following, means, uncertainty = rounds.after(lags, lags)
    for _ in range(_MOST_ROUNDS):
        if np.abs(following - lags).max() < 1e-5:
            break
        try:
            lags, (following, means, uncertainty) = following, rounds.after(following, following)
        except np.linalg.LinAlgError:  # no process has those lags
            break

    # At higher lags, the products that the trials lack are taken from the autoregression.
    trials = [trial - means[owner] for trial, owner in zip(sample.trials, owners, strict=True)]
    reach = max(typical, 8 * order)
    shares = pooled_lags([np.ones((length, 1)) for length in lengths], reach)
    whole = (
        pooled_lags(trials, reach) + shares * uncertainty + (1 - shares) * _extended(lags, reach)
    )
    change = whole - pooled_lags(sample.trials, reach)
    change[: order + 1] = lags - sample.lags(order)
    change *= _affordable_share(sample, change, order)
    inflation = sample.inflation / shares[order].item()
    return replace(sample, unbiasing=change, inflation=inflation), Centred(
        trials, owners, rounds.magnifiers(lags)
    )


def window_lags(trials: list[Array], order: int) -> tuple[Array, int]:
    """The lags in all windows of `order` + 1 rows, summed over the windows, and their number."""
    windows = np.concatenate([_windows(trial, order) for trial in trials])
    return _toeplitz_lags(windows.T @ windows, trials[0].shape[1]), len(windows)


def _windows(trial: Array, order: int) -> Array:
    """Each row has y(t−n), …, y(t)."""
    count = max(len(trial) - order, 0)
    return np.hstack([trial[first : first + count] for first in range(order + 1)])


def _toeplitz_lags(products: Array, channels: int) -> Array:
    """The mean of the blocks on each diagonal."""
    sums = diagonal_sums(products, channels)
    lags: Array = sums / np.arange(len(sums), 0, -1)[:, None, None]
    return lags


@dataclass(frozen=True, eq=False)
class _Rounds:
    """The sufficient statistics for EM.

    For the order n and j < n, `sums`[j] adds up the first j + 1 rows of each subject's trials, and
    `sums`[n] all its windows of n + 1 rows. `counts` has their numbers by subject and j. `products`
    is the Gram matrix of those windows. `unseen` is what missing values and noise add to the lags.
    `shrinkage` is the weight of the prior.
    """

    sums: list[Array]
    counts: Array
    products: Array
    unseen: Array
    ridge: float
    shrinkage: float

    @classmethod
    def of(
        cls, sample: Sample, owners: Array, order: int, settings: PreparationSettings
    ) -> "_Rounds":
        count, channels = owners.max() + 1, sample.channels
        sums, counts = [], np.zeros((count, order + 1))
        for past in range(order + 1):
            kept = slice(None if past == order else past + 1)
            parts = [_windows(trial[kept], past) for trial in sample.trials]
            windows, labels = np.concatenate(parts), np.repeat(owners, list(map(len, parts)))
            sums.append(np.zeros((count, channels * (past + 1))))
            np.add.at(sums[-1], labels, windows)
            counts[:, past] = np.bincount(labels, minlength=count)
        ridge = 1e-6 + ((order + 1) * channels / len(windows)) ** 2
        unseen = sample.lags(order) - pooled_lags(sample.trials, order)
        shrinkage = 1 / (1 + len(windows) * settings.cross_lag_variance / channels**2)
        return cls(sums, counts, windows.T @ windows, unseen, ridge, shrinkage)

    def after(self, lags: Array, prior_from: Array) -> tuple[Array, Array, Array]:
        """The lags after one round, each subject's mean, and the mean covariance of its error.

        The prior has the mean autocorrelations of the lags `prior_from`. Raises LinAlgError unless
        some process has these `lags`.
        """
        np.linalg.cholesky(block_toeplitz(lags))
        correlations = (diagonals(prior_from) / np.diag(prior_from[0])).mean(axis=1)
        lags = lags + self.shrinkage * (correlations[:, None, None] * lags[0] - lags)
        channels, information, scores = lags.shape[1], [], 0
        for past, sums in enumerate(self.sums):
            process = levinson(lags[: past + 1])
            taps = polynomial(process)
            weights = np.linalg.solve(process.noise_covariance, taps.sum(axis=0))
            information.append(taps.sum(axis=0).T @ weights)
            scores = scores + sums @ np.hstack(list(taps[::-1])).T @ weights
        designs, which = self._designs
        covariances = np.linalg.inv(np.tensordot(designs, information, 1))
        means = np.einsum("sij,sj->si", covariances[which], scores)
        counts, stacked = self.counts[:, -1], np.tile(means, len(lags))
        cross = stacked.T @ (self.sums[-1] - counts[:, None] * stacked / 2)
        uncertainty = np.tensordot(np.bincount(which, counts), covariances, 1) / counts.sum()
        following = _toeplitz_lags(self.products - cross - cross.T, channels) / counts.sum()
        following += (uncertainty + uncertainty.T) / 2 + self.unseen
        diagonals(following)[0] += self.ridge
        return following, means, uncertainty

    def magnifiers(self, lags: Array) -> Array:
        """(I − J)⁻¹, for a round's derivative J along a symmetric and an antisymmetric matrix.

        The prior's autocorrelations stay fixed, as they would under a change in one pair.
        """
        following, identity, found = self.after(lags, lags)[0], np.eye(len(lags)), []
        step = min(np.linalg.eigvalsh(block_toeplitz(lags))[0] / 10, 1e-4)  # the lags stay definite
        # Lag 0 has no antisymmetric part.
        for axis, first in ((np.eye(lags.shape[1]), 0), (lags[1] - lags[1].T, 1)):
            axis, derivative = axis / (np.linalg.norm(axis) or 1), np.zeros_like(identity)
            for lag in range(first, len(lags)):
                moved = self.after(lags + step * np.multiply.outer(identity[lag], axis), lags)[0]
                derivative[:, lag] = np.tensordot(moved - following, axis) / step
            found.append(np.linalg.pinv(identity - derivative, rtol=1e-3))
        return np.array(found)

    @cached_property
    def _designs(self) -> tuple[Array, Array]:
        return np.unique(self.counts, axis=0, return_inverse=True)


def _extended(lags: Array, reach: int) -> Array:
    """The lags up to `reach` of the autoregression that has these."""
    coefficients, whole = levinson(lags).coefficients, list(lags)
    while len(whole) <= reach:
        whole.append((coefficients @ np.array(whole[: -len(lags) : -1])).sum(axis=0))
    return np.array(whole)


def _affordable_share(sample: Sample, change: Array, order: int) -> float:
    """The share of `change` that keeps the lags' block Toeplitz matrix safely positive definite."""
    count = min(len(change), max(sample.length // (4 * sample.channels), order + 1), 8 * order)
    before = block_toeplitz(sample.lags(count - 1))
    diagonals(before)[:] += 1e-6
    least = eigh(block_toeplitz(change[:count]), before, eigvals_only=True, subset_by_index=(0, 0))
    return float(_MOST_TAKEN / max(-least[0], _MOST_TAKEN))
