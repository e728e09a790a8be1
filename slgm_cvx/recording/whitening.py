"""Prewhitening by one filter per channel, which keeps the graph and the number of drivers."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular, toeplitz
from scipy.special import softmax

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson
from slgm_cvx.core.circulant import phases_at
from slgm_cvx.core.lags import filtered_lags
from slgm_cvx.recording.band import Band
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import PreparationSettings


def whitening_filters(
    sample: Sample, settings: PreparationSettings, *, shared: bool = False
) -> Array:
    """Each channel's prediction-error filter, as a column with a row for each lag.

    If `shared`, all get the filter of their mean spectrum. Unless a band is asked for, filters that
    would not help the fit are replaced by the identity.
    """
    length, always = sample.length, settings.band is not None
    mean_length = length // len(sample.trials)
    sums = sample.own_lags(min(settings.highest_filter_order, mean_length // settings.rows_per_tap))
    if shared:
        sums[:] = sums.mean(axis=1, keepdims=True)
    sums[0] *= 1 + 1e-10
    filters = np.column_stack([_own_filter(lags, length) for lags in sums.T])
    left = [taps @ toeplitz(lags) @ taps for taps, lags in zip(filters.T, sums.T, strict=True)]
    explained = 1 - np.array(left) / sums[0]
    if not always and np.median(explained) < settings.nearly_white_share:
        filters[1:, explained < settings.coloured_share] = 0
    filters = filters[: np.flatnonzero(filters.any(axis=1))[-1] + 1]
    # Strongly autocorrelated channels make the fit ill-conditioned, so they skip the test by BIC.
    needed = always or len(filters) == 1 or np.median(explained) >= settings.coloured_share
    return filters if needed or _simplify(sample, filters, settings) else filters[:1]


def band_filters(sample: Sample, own: Array, band: Band, settings: PreparationSettings) -> Array:
    """One filter for all channels, unless their `own` filters have a better BIC within `band`.

    A filter that has to undo a stop band is long, and so is noisy. Where such filters differ by
    chance, they put the channels out of phase, and hide part of their correlation.
    """
    series = np.concatenate(sample.trials)
    frequencies = np.fft.rfftfreq(len(series))
    inside = band.contains(frequencies)
    power = np.abs(np.fft.rfft(series, axis=0)[inside]) ** 2

    def deviance(filters: Array) -> float:
        """Whittle's deviance, for the model that the filters' output is white within the band."""
        gains = np.abs(phases_at(frequencies[inside], len(filters) - 1) @ filters) ** 2
        spread = np.log((power * gains).mean(axis=0) + 1e-300) - np.log(gains).mean(axis=0)
        return float(2 * len(power) * spread.sum())

    shared = whitening_filters(sample, settings, shared=True)
    penalty = band.share * np.count_nonzero(own[1:]) * np.log(len(series))
    is_enough = inside.any() and len(shared) > 1 and deviance(shared) < deviance(own) + penalty
    return shared if is_enough else own


def filtered(sample: Sample, filters: Array) -> Sample:
    """The rows of the filters' output that need no value from before their trial."""
    unseen = None if sample.unseen is None else filtered_lags(sample.unseen, filters)
    return replace(
        sample, trials=[filtered_series(y, filters) for y in sample.trials], unseen=unseen
    )


def filtered_series(series: Array, filters: Array) -> Array:
    """The same for one series."""
    order = len(filters) - 1
    result = np.zeros((max(len(series) - order, 0), series.shape[1]))
    for lag, taps in enumerate(filters):
        result += taps * series[order - lag : order - lag + len(result)]
    return result


def _own_filter(lags: Array, length: int) -> Array:
    """One channel's prediction-error filter, with as many taps as `lags`.

    Each partial autocorrelation is multiplied by clip(1.2 P − 0.1, 0, 1), where P is the BIC weight
    of the orders that include its lag. So the filter is short, and continuous where two orders tie.
    """
    root = np.linalg.cholesky(toeplitz(lags))
    reflections = solve_triangular(root, np.eye(len(lags))[0], lower=True) * np.diag(root)
    chances = softmax(-length * np.log(np.diag(root)) - np.log(length) * np.arange(len(lags)) / 2)
    reflections *= np.clip(1.2 * np.cumsum(chances[::-1])[::-1] - 0.1, 0, 1)
    taps: Array = np.eye(len(lags))[0]
    for order in range(1, len(lags)):
        taps[: order + 1] += reflections[order] * taps[order::-1]
    return taps


def _simplify(sample: Sample, filters: Array, settings: PreparationSettings) -> bool:
    """Whether a vector autoregression has a better BIC with the filters than without.

    It has not if the autocorrelation comes from cross-channel terms in a VAR of low order.
    """
    plain = replace(sample, trials=[trial[len(filters) - 1 :] for trial in sample.trials])
    length, channels = plain.length, plain.channels
    highest = min(
        settings.highest_working_order, length // (settings.rows_per_coefficient * channels)
    )
    if not highest:
        return True

    def criterion(series: Sample) -> float:
        lags = series.lags(highest).copy()
        diagonals(lags)[0] *= 1 + 1e-6  # channels may be collinear
        noises = [levinson(lags[: order + 1]).noise_covariance for order in range(highest + 1)]
        costs = np.log(length) * channels**2 * np.arange(highest + 1)
        return float(np.min(length * np.linalg.slogdet(np.array(noises))[1] + costs))

    penalty = np.log(length) * np.count_nonzero(filters[1:])
    try:
        return bool(criterion(filtered(sample, filters)) + penalty < criterion(plain))
    except np.linalg.LinAlgError:
        return True
