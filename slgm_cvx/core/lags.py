"""Covariance lags of a time series."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, integer, real_array
from slgm_cvx.core.limits import check_bytes
from slgm_cvx.core.workers import enclosing_workers, product

# From so many channels times lags, the Fourier transform saves more than it costs.
_LEAST_FOR_TRANSFORM = 1000


def sample_lags(series: ArrayLike, order: int) -> Array:
    """The covariance lags R_j = (1/T) Σ_t y(t) y(t−j)ᵀ of a series, for j = 0..order.

    Parameters
    ----------
    series
        Of shape (T, m), with one row per time step. It is used as it is: subtract each channel's
        mean first, and standardise if one penalty is to suit all channels.
    order
        The highest lag, n.

    Returns
    -------
    ndarray
        The lags, of shape (n+1, m, m).

    Raises
    ------
    ValueError
        If the series has too few rows, or a value that is not finite.

    Examples
    --------
    >>> sample_lags([[1.0], [-1.0], [1.0], [-1.0]], order=1).ravel().tolist()
    [1.0, -0.75]
    """
    order = integer(order, "order", minimum=0)
    values = real_array(series, "series")
    if values.ndim != 2 or values.shape[1] == 0:
        raise ValueError(f"series must have shape (time steps, channels), not {values.shape}")
    length = len(values)
    if length < max(order + 1, 2):
        raise ValueError(
            f"too few samples: order {order} needs at least {max(order + 1, 2)} rows, "
            f"and the series has {length}"
        )
    if not np.isfinite(values).all():
        row, channel = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"series has {values[row, channel]} in row {row}, channel {channel}")
    what = f"{order + 1} lags of {values.shape[1]} channels"
    check_bytes(
        16.0 * (order + 1) * values.shape[1] ** 2, what, "check that each row is a time step"
    )
    with np.errstate(over="ignore", invalid="ignore"):
        lags = pooled_lags([values], order)
    if not np.isfinite(lags).all():
        raise ValueError("the series' products overflow: rescale it")
    return lags


def pooled_lags(trials: Sequence[Array], order: int, first: int = 0) -> Array:
    """The lags of several finite series, with no product taken across a boundary.

    Those before the `first` are not needed, and may be left at 0.
    """
    channels, length = trials[0].shape[1], sum(map(len, trials))
    sums = np.zeros((order + 1, channels, channels))

    count = order - first
    if count * channels < _LEAST_FOR_TRANSFORM or count < 4 or length < 8 * order * len(trials):
        for trial in trials:
            for lag in range(first, min(len(trial), order + 1)):
                sums[lag] += product(trial[lag:].T, trial[: len(trial) - lag])
    else:
        _sum_by_transform(trials, sums)
    sums[0] = (sums[0] + sums[0].T) / 2
    sums /= length
    return sums


def _sum_by_transform(trials: Sequence[Array], sums: Array) -> None:
    """The sums of products from the cross-spectra of segments, at the cost of about three lags."""
    order, channels, dtype = len(sums) - 1, sums.shape[1], np.result_type(trials[0], np.float32)
    size = 2 ** int(np.ceil(np.log2(2.5 * order)))
    # Zeros between the trials keep them apart.
    rows = np.concatenate([np.pad(trial, ((0, order), (0, 0))) for trial in trials], dtype=dtype)
    rows = np.pad(rows, ((0, size), (0, 0)))
    segments = sliding_window_view(rows, size, axis=0)[:: size - order].transpose(2, 0, 1)
    later = np.fft.rfft(segments, axis=0).mT
    earlier = np.conjugate(np.fft.rfft(segments[: size - order], size, axis=0), order="C")
    steps = np.arange(len(later))
    waves = np.exp(2j * np.pi / size * np.outer(np.arange(order + 1), steps))
    waves *= np.where(2 * steps % size, 2, 1) / size
    parts = np.hstack([waves.real, -waves.imag]).astype(dtype)

    def add(some: slice) -> None:
        cross = np.ascontiguousarray(later[:, some]) @ earlier
        flat = np.concatenate([cross.real, cross.imag]).reshape(parts.shape[1], -1)
        sums[:, some] = (parts @ flat).reshape(order + 1, -1, channels)

    enclosing_workers().each(add, [slice(first, first + 64) for first in range(0, channels, 64)])


def filtered_lags(lags: Array, taps: Array) -> Array:
    """The lags of Σ_k B_k y(t−k), from all the lags of y that are not 0.

    `taps` has the matrices B_k, or only their diagonals.
    """
    count = len(lags) + len(taps) - 1
    half = np.fft.rfft(lags, 2 * count, axis=0)
    spectrum, response = half + half.conj().mT - lags[0], np.fft.rfft(taps, 2 * count, axis=0)
    if taps.ndim == 2:
        spectrum *= response[:, :, None] * response[:, None].conj()
    else:
        spectrum = response @ spectrum @ response.conj().mT
    result = np.fft.irfft(spectrum, axis=0)[:count]
    result[0] = (result[0] + result[0].T) / 2
    return result


def block_toeplitz(lags: Array) -> Array:
    """The covariance of (y(t−n), ..., y(t)): block (i, j) is R_{i−j}."""
    channels, size = lags.shape[1], len(lags) * lags.shape[1]
    wide = np.hstack([*lags[::-1], *lags[1:].mT])
    return np.vstack([wide[:, first : first + size] for first in range(0, size, channels)[::-1]])


def diagonal_sums(matrix: Array, channels: int) -> Array:
    """The adjoint of `block_toeplitz`: block j sums the blocks (i+j, i) of a symmetric matrix."""
    count = len(matrix) // channels
    blocks = matrix.reshape(count, channels, count, channels)
    sums = np.stack([np.trace(blocks, -lag, 0, 2) for lag in range(count)])
    sums[0] = (sums[0] + sums[0].T) / 2
    return sums
