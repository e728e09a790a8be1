"""Fitting one band of frequencies alone, by mapping it linearly onto 0 to ½ cycles per step.

The inverse spectral density is sparse minus low rank at each frequency, so this stretching keeps
the graph and the hidden drivers. It shortens the series in proportion to the bandwidth.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import combine, phases_at, symbol_at
from slgm_cvx.recording.settings import PreparationSettings

_LEAST_WINDOW = 96


@dataclass(frozen=True)
class Band:
    """From `low` to `high` cycles per step. The default is every frequency."""

    low: float = 0.0
    high: float = 0.5

    @property
    def share(self) -> float:
        """Its share of all frequencies."""
        return 2 * (self.high - self.low)

    def __and__(self, other: "Band") -> "Band":
        return Band(max(self.low, other.low), min(self.high, other.high))

    def contains(self, frequencies: Array) -> Array:
        size = np.abs(frequencies)
        return (size >= self.low - 1e-12) & (size <= self.high + 1e-12)

    def stretch(self, frequencies: Array) -> Array:
        """Where the recording's frequencies lie in the stretched series."""
        places = ((np.abs(frequencies) - self.low) / self.share).clip(0, 0.5)
        signed: Array = np.copysign(places, frequencies)
        return signed

    def in_recording(self, stretched: Array) -> Array:
        """The inverse of `stretch`, from 0 to ½."""
        return self.low + self.share * stretched

    def of(self, series: Array) -> Array:
        """The stretched series, with the same spectral density as the band of `series`."""
        if self.share == 1 or not len(series):
            return series
        inside = self.contains(np.fft.rfftfreq(len(series)))
        kept = np.fft.rfft(series, axis=0, norm="ortho")[inside]
        if len(kept) < 2:
            return series[:0]
        if self.low:  # a real series has no place for a complex coefficient at frequency 0
            kept = np.concatenate([0 * kept[:1], kept])
        return np.fft.irfft(kept, 2 * len(kept) - 1, axis=0, norm="ortho")

    def of_lags(self, lags: Array) -> Array:
        """The stretched series' autocovariances. `lags` has all nonzero ones of the original."""
        if self.share == 1 or len(lags) == 1:
            return lags
        stretched = (np.arange(2 * len(lags)) + 0.5) / (4 * len(lags))
        # A triangular window keeps the spectrum positive, although the lags were cut off.
        window = 1 - np.arange(len(lags))[:, None, None] / max(len(lags), _LEAST_WINDOW)
        spectrum = symbol_at(phases_at(self.in_recording(stretched), len(lags) - 1), window * lags)
        result: Array = combine(adjoint(phases_at(stretched, len(lags) - 1)), spectrum).real
        result[0] = (result[0] + result[0].T) / 2
        return result / len(stretched)

    def outside(self, trials: list[Array]) -> Array:
        """The mean spectral density of `trials` at the frequencies that are not in the band."""
        transforms = [
            np.fft.fft(trial, axis=0, norm="ortho")[~self.contains(np.fft.fftfreq(len(trial)))]
            for trial in trials
            if len(trial)
        ]
        left_out = np.concatenate(transforms)
        density: Array = (left_out.conj().T @ left_out).real / max(len(left_out), 1)
        return density

    def text(self, sampling_rate: float | None) -> str:
        rate, unit = (sampling_rate, "Hz") if sampling_rate else (1, "cycles per step")
        return f"{self.low * rate:.3g} to {self.high * rate:.3g} {unit}"


FULL_BAND = Band()


def occupied_band(white: list[Array], settings: PreparationSettings) -> Band:
    """The pass band, estimated from whitened trials, if a filter left part of the spectrum empty.

    Whitening flattens any natural spectrum, however coloured. It cannot fill a stop band.
    """
    length = max(map(len, white))
    if length < settings.least_rows_for_band:
        return FULL_BAND
    long = [trial for trial in white if 2 * len(trial) > length]
    # On a grid this fine, the power does not depend on where the Fourier frequencies fall.
    fineness = 8
    power = np.zeros(fineness * length // 2 + 1)
    for trial in long:
        for channel in trial.T * np.hanning(len(trial)):
            power += np.abs(np.fft.rfft(channel, fineness * length)) ** 2
    width = max(length / 100, 1 + 30 / (len(long) * white[0].shape[1]))
    power = uniform_filter1d(power, round(fineness * width) | 1)
    # Narrow peaks would raise a mean, and the stop band may be most of the frequencies.
    power /= np.median(power[power > power.mean() / 2])
    (below, low), (above, high) = (
        _stop_band(p, settings.stop_band_level) for p in (power, power[::-1])
    )
    if below + above < settings.least_stop_band:
        return FULL_BAND
    return Band(low / 2 if below else 0, (1 - high) / 2 if above else 0.5)


def confirmed_band(stated: Band, trials: list[Array], settings: PreparationSettings) -> Band:
    """The `stated` band, with only those cutoffs beyond which the trials really lack power.

    A file's header can be out of date, or describe a channel that is not among these.
    """
    if stated.share == 1:
        return stated
    series = max(trials, key=len)
    frequencies = np.fft.rfftfreq(len(series))
    power = np.abs(np.fft.rfft(series * np.hanning(len(series))[:, None], axis=0)) ** 2

    def is_empty(outside: Array, inside: Array) -> bool:
        if not (outside.any() and inside.any()):
            return True  # too narrow to tell, and so to matter
        ratios = power[outside].mean(axis=0) / (power[inside].mean(axis=0) + 1e-300)
        return bool(np.median(ratios) < settings.stop_band_level)

    # Compare the outer half of each stop band with the nearest quarter of the pass band.
    (low, high), near = (stated.low, stated.high), (stated.high - stated.low) / 4
    below = is_empty(
        (frequencies > 0) & (frequencies < low / 2), Band(low, low + near).contains(frequencies)
    )
    above = is_empty(frequencies > (high + 0.5) / 2, Band(high - near, high).contains(frequencies))
    return Band(low if below else 0, high if above else 0.5)


def _stop_band(power: Array, level: float) -> tuple[float, float]:
    """The shares of all frequencies, at the start of `power`, that are under `level` and are cut.

    `power` is 1 in the pass band. A frequency is cut with a weight that falls from 1 to 0 as the
    running maximum of `power` rises from 0.4 to 0.8, so the cutoff is continuous in the data.
    """
    outside = np.clip(2 - np.maximum.accumulate(power) / 0.4, 0, 1)
    return float(outside @ (power < level)) / len(power), float(outside.mean())
