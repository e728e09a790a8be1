"""The variation between the subjects of a study, which inflates the variance of pooled estimates.

One Newton step from the pooled unrestricted VAR gives each subject's own estimate. The spread of
those estimates gives the variance of the pooled one, as in a cluster-robust standard error. A link
in one subject alone is then as large as its own standard error, however many rows there are.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson, polynomial
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.core.messages import counted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.short_trials import Centred, window_lags
from slgm_cvx.selection.progress import Pool
from slgm_cvx.selection.settings import StudySettings

# A cap on the correlation between the estimates of p → q and q → p, which is overestimated if high.
_MOST_ALIKE = 0.75


@dataclass(frozen=True, eq=False)
class Spread:
    """The variance of pooled estimates, relative to that for identical subjects and complete data.

    `inflation` has the shape (lags + 1, m, m), and `freedom` degrees of freedom. Lag 0 is for the
    partial correlations of the innovations, and the others are for the VAR's coefficients.
    """

    inflation: Array
    freedom: float


@dataclass(frozen=True, eq=False)
class Study:
    """A sample and its subjects. `amplification` scales each pair's errors for missing values."""

    sample: Sample
    centred: Centred
    amplification: Array

    @property
    def size(self) -> float:
        """The number of subjects, or fewer if their lengths differ: Kish's effective number."""
        rows = np.bincount(self.centred.owners, [len(trial) for trial in self.sample.trials])
        return float(rows.sum() ** 2 / (rows @ rows))

    def weight(self, settings: StudySettings) -> float:
        """The weight of the variance between subjects, from 0 if they are too few, up to 1."""
        return float(np.interp(self.size, settings.subjects, (0, 1)))


def study_warnings(count: int, study: Study, settings: StudySettings) -> list[str]:
    """A warning if the `count` subjects or trials that were given are too few."""
    if count < 2 or (weight := study.weight(settings)) > 0.9:
        return []
    return [
        f"{counted(count, 'subject')} or trials are too few to show how much they differ, so the "
        f"q-values rest {'partly ' * (weight > 0)}on their pooled rows, and an edge need not hold "
        f"in all of them. That takes {settings.subjects[1]:g} of similar length"
    ]


def across_subjects(study: Study, settings: StudySettings, pool: Pool) -> tuple[Sample, Spread]:
    """The sample with variances inflated for the differences between subjects, and the `Spread`."""
    sample, least = study.sample, study.sample.inflation[None]
    if not (weight := study.weight(settings)) or study.centred.magnifiers.shape[1] < 2:
        return sample, Spread(least, np.inf)
    shared, size = _SharedVar.of(study), study.size
    subjects: list[list[Array]] = [[] for _ in range(study.centred.owners.max() + 1)]
    for owner, trial in zip(study.centred.owners, study.centred.trials, strict=True):
        subjects[owner].append(trial)
    step = settings.subjects_per_task
    tasks = [partial(shared.squares, subjects[i : i + step]) for i in range(0, len(subjects), step)]
    variances, covariances = np.sum(pool.run("subjects", tasks), axis=0) * size / (size - 1)
    ratios = variances * study.amplification**2 / least
    # One pair's own spread is too noisy to be trusted where it is less than the typical pair's.
    pairs = ~np.eye(sample.channels, dtype=bool)
    medians = np.median(ratios[:, pairs], axis=1)[:, None, None]
    spread = Spread(least * np.maximum(ratios, medians) ** weight, (size - 1) / weight)
    typical = max(medians.max(), 1)
    raised = np.maximum(ratios, 1) ** weight
    inflation = least[0] * typical**weight
    own = np.maximum(_of_pairs(shared.scores, least, raised, spread.freedom) / inflation, 1)
    # Errors in the subjects' means correlate the estimates of p → q and q → p.
    alike = np.median((covariances * study.amplification**2 / least)[:, pairs], axis=1) / typical
    inflation *= np.where(pairs, _symmetry_factor(shared.scores, weight * alike[1:]), 1)

    variation = settings.least_consistency * weight * size * (typical - 1) * least.mean()
    # With few rows per subject, the spread mostly reflects the error in their estimated means.
    variation *= sample.length >= settings.least_rows * size
    return replace(sample, inflation=inflation, variation=variation, inconsistency=own), spread


def _of_pairs(scores: Array, least: Array, raised: Array, freedom: float) -> Array:
    """Each pair's variance inflation: the mean over its lags, weighted by the squared scores.

    The tests assume normal scores, so a t statistic is mapped to a z-score of about the same tail.
    Only the excess of `raised` over 1 is estimated, which gives Satterthwaite's degrees of freedom.
    """
    squares = scores**2 + 1e-9
    shares = squares / (least * raised * freedom) * (1 - 1 / raised + 1e-6) ** 2
    diagonals(squares)[0] = 1e-9
    means: Array = _pair_sums(squares * least * raised * shares / np.log1p(shares)) / _pair_sums(
        squares
    )
    return means


def _symmetry_factor(scores: Array, correlations: Array) -> Array:
    """Each pair's sum of squares divided by its Mahalanobis form, as p → q and q → p correlate."""
    shared = np.r_[0, correlations.clip(-_MOST_ALIKE, _MOST_ALIKE)][:, None, None]
    forms = (scores**2 - shared * scores * scores.mT) / (1 - shared**2)
    factors: Array = (_pair_sums(scores**2) + 1) / (_pair_sums(forms) + 1)
    return factors


def _pair_sums(values: Array) -> Array:
    """For each pair, the sum over lag 0, and over both directions of the other lags."""
    sums: Array = values.sum(axis=0) - values[0] / 2
    return sums + sums.T


@dataclass(frozen=True, eq=False)
class _SharedVar:
    """The pooled VAR. Its z-`scores` and standard `errors` are laid out as in `Spread`.

    `taps` give the innovations from y(t−n), …, y(t). `precision` is that of the innovations, and
    `past_precision` that of the n earlier rows. `mean` has the mean autocovariances of all `length`
    windows of n+1 rows.
    """

    scores: Array
    errors: Array
    taps: Array
    precision: Array
    past_precision: Array
    mean: Array
    length: int
    magnifiers: Array

    @classmethod
    def of(cls, study: Study) -> "_SharedVar":
        sample, order = study.sample, study.centred.magnifiers.shape[1] - 1
        lags = sample.lags(order).copy()
        diagonals(lags)[0] += 1e-6 + (len(lags) * sample.channels / sample.length) ** 2
        process = levinson(lags)
        precision = np.linalg.inv(process.noise_covariance)
        past_precision = np.linalg.inv(block_toeplitz(lags)[: -len(precision), : -len(precision)])
        own, past = (
            precision.diagonal(),
            past_precision.diagonal().reshape(order, 1, len(precision)),
        )
        products = np.outer(own, own)
        of_correlations = products * (1 - precision**2 / products + np.eye(len(own))) ** 2
        of_slopes = process.noise_covariance.diagonal()[:, None] * past[::-1]
        errors = np.sqrt(np.vstack([of_correlations[None], of_slopes]) / sample.length)
        sums, count = window_lags(study.centred.trials, order)
        return cls(
            scores=np.vstack([precision[None], process.coefficients]) / errors,
            errors=errors,
            taps=np.hstack(list(polynomial(process)[::-1])),
            precision=precision,
            past_precision=past_precision,
            mean=sums / count,
            length=count,
            magnifiers=study.centred.magnifiers,
        )

    def squares(self, subjects: list[list[Array]]) -> Array:
        """Σ d² and Σ d∘dᵀ over these subjects, where d is a subject's influence on the scores."""
        total = np.zeros((2, *self.scores.shape))
        for change in map(self._change, subjects):
            total += [change**2, change * change.mT]
        return total

    def _change(self, trials: list[Array]) -> Array:
        order, channels = len(self.scores) - 1, len(self.precision)
        sums, count = window_lags(trials, order)
        lags = (sums - count * self.mean) / self.length
        lags = np.einsum("sij,sjpq->ipq", self.magnifiers, [lags + lags.mT, lags - lags.mT]) / 2
        products = self.taps @ block_toeplitz(lags)
        slopes = (products[:, :-channels] @ self.past_precision).reshape(channels, order, channels)
        change = -self.precision @ products @ self.taps.T @ self.precision
        # A partial correlation does not change with the channels' scales.
        scales = change.diagonal() / self.precision.diagonal() / 2
        change -= self.precision * (scales + scales[:, None])
        scores: Array = np.vstack([change[None], slopes.swapaxes(0, 1)[::-1]]) / self.errors
        return scores
