"""Missing values, by the EM algorithm on a vector autoregression. Nothing is drawn at random.

The expected sample autocovariances ("lags") of a series with gaps are those of its conditional
mean, plus the conditional covariances of the missing values. Unlike estimates from pairwise
complete observations, they always form a positive semidefinite sequence.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs, dtrtri

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import Autoregression, innovations, levinson, polynomial
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.core.limits import check_bytes
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import PreparationSettings

# The conditional covariance is computed in blocks of at least this many missing values.
_LEAST_BLOCK = 64
# It is kept up to this lag, which covers the longest whitening filter and the highest order.
_REACH = 96


@dataclass(frozen=True, eq=False)
class Conditional:
    """The distribution of a series' missing values, given the others.

    `mean` is the completed series. `root` is the upper Cholesky factor of the missing values'
    precision, in banded storage.
    """

    mean: Array
    missing: Array
    root: Array

    def draw(self, rng: np.random.Generator) -> Array:
        series = self.mean.copy()
        if count := self.root.shape[1]:
            series[self.missing] += dtbtrs(self.root, rng.standard_normal((count, 1)))[0][:, 0]
        return series

    @property
    def logdet(self) -> float:
        return 2 * float(np.log(self.root[-1]).sum())

    def lag_sums(self, reach: int) -> Array:
        """Σ_t Cov(y(t), y(t−j)) for j = 0..`reach`, or as far as it is not 0.

        Takahashi's recursion gives the rows of the precision's inverse from the last to the first,
        and needs only the entries near its diagonal.
        """
        (times, which), channels = np.nonzero(self.missing), self.missing.shape[1]
        width, count = self.root.shape
        size, later = max(width, _LEAST_BLOCK), np.zeros((0, 0))
        reach = min(reach, int(np.ptp(times)) if count else 0)
        check_bytes(
            8.0 * reach * channels**2, "the lags of the missing values", "use fewer channels"
        )
        sums = np.zeros((reach + 1) * channels**2)
        for first in reversed(range(0, count, size)):
            last = min(first + size, count)
            rows, columns = np.arange(first, last)[:, None], np.arange(first, last + len(later))
            offsets = columns - rows
            entries = self.root[(width - 1 - offsets).clip(0, width - 1), columns]
            own, coupling = np.split(entries * ((offsets >= 0) & (offsets < width)), [len(rows)], 1)
            inverse = dtrtri(own)[0]
            gain = -inverse @ coupling
            near = int(np.searchsorted(times, times[last - 1] + reach, "right")) - last
            beside = gain @ later[:, : max(near, len(later))]
            later = np.hstack([inverse @ inverse.T + beside[:, : len(later)] @ gain.T, beside])
            columns = np.arange(first, min(first + later.shape[1], last + near))
            gaps = times[columns] - times[rows]
            kept = (columns > rows) & (gaps <= reach)
            places = (gaps * channels + which[columns]) * channels + which[rows]
            np.add.at(sums, places[kept], later[:, : len(columns)][kept])
            np.add.at(sums, which[first:last] * (channels + 1), later.diagonal() / 2)
        lags = sums.reshape(-1, channels, channels)
        lags[0] = lags[0] + lags[0].T
        return lags[: np.flatnonzero(np.abs(lags).max(axis=(1, 2)) > 1e-15).max(initial=0) + 1]


def conditional(model: Autoregression, series: Array) -> Conditional:
    """The missing values' distribution given the rest.

    In the first `model.order` rows, which have no full past, their prior is N(0, 1).
    """
    missing = np.isnan(series)
    filled = np.where(missing, 0, series)
    if not missing.any():
        return Conditional(filled, missing, np.ones((1, 0)))
    whitener = np.linalg.inv(np.linalg.cholesky(model.noise_covariance))
    taps, order = whitener @ polynomial(model), model.order
    errors = innovations(model, filled) @ whitener.T
    slope = np.zeros_like(filled)
    for lag, tap in enumerate(taps if len(errors) else ()):
        slope[order - lag : order - lag + len(errors)] += errors @ tap
    root = cholesky_banded(_banded_precision(taps, missing), overwrite_ab=True)
    filled[missing] = -cho_solve_banded((root, False), slope[missing])
    return Conditional(filled, missing, root)


def _banded_precision(taps: Array, missing: Array) -> Array:
    """Entry ((t−d, p), (t, q)) sums (B_{k+d}ᵀ B_k)[p, q] over innovations t+k, where B = `taps`."""
    (length, channels), order = missing.shape, len(taps) - 1
    times, which = np.nonzero(missing)
    width = int((np.arange(len(times)) - np.searchsorted(times, times - order)).max()) + 1
    needed = 8 * (width * len(times) + (order + 2) ** 2 * channels**2)
    check_bytes(needed, f"estimating {len(times)} missing values", "fit a shorter stretch")
    sums = np.zeros((order + 2, order + 2, channels, channels))
    for gap in range(order + 1):
        sums[gap, 1 : order + 2 - gap] = taps[gap:].mT @ taps[: order + 1 - gap]
    np.cumsum(sums, axis=1, out=sums)
    first = np.maximum(order - times, 0)
    last = np.maximum(np.minimum(length - times, order + 1), first)
    band = np.zeros((width, len(times)), order="F")
    for offset in range(width):
        earlier, later = slice(len(times) - offset), slice(offset, None)
        gaps = np.minimum(times[later] - times[earlier], order + 1)
        pair = which[earlier], which[later]
        band[-1 - offset, later] = sums[gaps, last[later], *pair] - sums[gaps, first[later], *pair]
    band[-1] += times < order
    return band


def expected_sample(
    model: Autoregression, trials: list[Array], inflation: Array | None = None
) -> Sample:
    """Standardised trials, with the expected lags that they have under `model`."""
    inflation = np.ones_like(model.noise_covariance) if inflation is None else inflation
    if not any(np.isnan(trial).any() for trial in trials):
        return Sample(trials, inflation)
    # Zero padding avoids a jump in the covariance at a trial's ends, which a filter would amplify.
    unseen = conditional(model, _joined(trials, model.order)).lag_sums(_REACH)
    means = [conditional(model, trial).mean for trial in trials]
    return Sample(means, inflation, unseen=unseen / sum(map(len, trials)))


def drawn(model: Autoregression, trials: list[Array], rng: np.random.Generator) -> list[Array]:
    """Standardised trials, with each missing value drawn given all the others."""
    # The channels are put in an order, and given signs, that follow from their values alone. Each
    # cell then gets the same draw however the columns were arranged.
    rows = np.nan_to_num(np.concatenate(trials))
    order, signs = np.argsort(np.abs(rows).mean(axis=0)), np.copysign(1, (rows**3).sum(axis=0))
    turn = np.diag(signs)[order]
    turned = Autoregression(
        *(turn @ a @ turn.T for a in (model.coefficients, model.noise_covariance))
    )
    return [conditional(turned, (y * signs)[:, order]).draw(rng) @ turn for y in trials]


def _joined(trials: list[Array], gap: int) -> Array:
    zeros = np.zeros((gap, trials[0].shape[1]))
    return np.concatenate([zeros, *(part for trial in trials for part in (trial, zeros))])


def completed(
    trials: list[Array], settings: PreparationSettings, start: Autoregression | None = None
) -> Sample:
    """Standardised trials, with their expected lags under an unrestricted autoregression.

    What the data do not determine stays as in `start`, which by default has independent channels.
    From a given `start`, EM stops once the lags have about the variance that complete data give.
    More noise would spread to the tests of other pairs, through the hidden drivers.
    """
    length, channels = sum(map(len, trials)), trials[0].shape[1]
    if not any(np.isnan(trial).any() for trial in trials):
        return Sample(trials, np.ones((channels, channels)))
    order = _working_order(trials, settings)
    together = _shares_together(trials, order)
    # If a pair is observed in a share f of the rows, a round of EM leaves 1 − f of its error.
    # Stopping early shrinks the pairs that few rows determine, which would otherwise be overfitted.
    needed = np.log(0.02) / np.log1p(-0.999 * together[together > 0].min())
    model, last_variance = start or _independent_model(trials), np.inf
    if start:
        share = 0.999 * together[order].diagonal().min()
        needed, last_variance = round(np.log1p(-np.sqrt(share)) / np.log1p(-share)) - 1, 0
    for count in range(1, settings.most_em_rounds + 1):
        given = conditional(model, _joined(trials, max(model.order, order)))
        lags, unseen = pooled_lags([given.mean], order) * len(given.mean), given.lag_sums(order)
        lags[: len(unseen)] += unseen
        model = _working_model(lags / length, length, settings)
        # Go on while the least innovation variance falls, as it does for nearly collinear channels.
        variance = np.linalg.eigvalsh(model.noise_covariance)[0]
        if count >= min(needed, settings.em_rounds) and variance > 0.9 * last_variance:
            break
        last_variance = variance
    return expected_sample(model, trials, _inflation(together, count + 1))


def _inflation(shares: Array, steps: int) -> Array:
    """For each pair, the variance inflation due to missing values, at the lag where it is largest.

    After r steps of EM, it is (1 − (1 − f)^r)² / f if a share f of the lag's products is observed.
    That peaks near f = 1.25 / r. A smaller f is raised to this, since autocorrelation can do so.
    """
    shares = shares.clip(min=min(1.25 / steps, 1))
    factors: Array = ((1 - (1 - shares) ** steps) ** 2 / shares).max(axis=0).clip(min=1)
    return factors


def rows_together(trials: list[Array], settings: PreparationSettings) -> Array:
    """For each pair, about the most rows in which both are present, at any lag that EM uses."""
    length, channels = sum(map(len, trials)), trials[0].shape[1]
    if not any(np.isnan(trial).any() for trial in trials):
        return np.full((channels, channels), length)
    rows: Array = length * _shares_together(trials, _working_order(trials, settings)).max(axis=0)
    return rows


def _working_order(trials: list[Array], settings: PreparationSettings) -> int:
    """The order of EM's VAR: the highest that the data allow, as a low one biases imputation."""
    counts = (~np.isnan(np.concatenate(trials))).sum(axis=0)
    affordable = counts.max() // (settings.rows_per_working_coefficient * len(counts))
    longest = max(map(len, trials))
    return int(np.clip(min(affordable, longest - 1), 1, settings.highest_working_order))


def _shares_together(trials: list[Array], order: int) -> Array:
    """For each lag −`order`..`order` and pair, the share of its products that are not missing."""
    counts = pooled_lags([1.0 * ~np.isnan(trial) for trial in trials], order)
    possible = pooled_lags([np.ones((len(trial), 1)) for trial in trials], order)
    shares = counts / np.maximum(possible, 1e-12)
    return np.concatenate([shares[:0:-1].mT, shares])


def _independent_model(trials: list[Array]) -> Autoregression:
    """For each channel, the AR(1) that has the correlation of its successive present values."""
    rows, memories = np.concatenate(trials), []
    for column in rows.T:
        times = np.flatnonzero(~np.isnan(column))
        values, gap = column[times], np.median(np.diff(times))
        correlation = values[1:] @ values[:-1] / (values @ values + 1e-300)
        # Subtract two standard errors, or the gap-th root of a chance correlation would be near 1.
        memories.append(max(correlation - 2 * (gap > 1) / np.sqrt(len(times)), 0) ** (1 / gap))
    variances = (np.nanmean(rows**2, axis=0) + 1e-12) * (1 - np.square(memories))
    return Autoregression(np.diag(memories)[None], np.diag(variances))


def _working_model(lags: Array, length: int, settings: PreparationSettings) -> Autoregression:
    channels = lags.shape[1]
    diagonals(lags)[0] += 1e-7  # channels may be collinear
    if length < 2 * settings.rows_per_coefficient * channels:
        # In a short series, the cross-covariances are shrunk toward 0.
        kept = length / (length + 2 * channels)
        lags *= kept + (1 - kept) * np.eye(channels)
    return levinson(lags)


def interpolated(trial: Array) -> Array:
    """The series with straight lines across its gaps, and zeros for an empty channel."""
    filled, steps = np.nan_to_num(trial), np.arange(len(trial))
    for channel, present in enumerate(~np.isnan(trial).T):
        if present.any():
            filled[:, channel] = np.interp(steps, steps[present], trial[present, channel])
    return filled
