"""The cycles that the lines in a periodogram suggest. The likelihood then decides on them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.settings import MeanSettings

# The periodogram is taken on a grid this many times finer than Fourier's.
_FINENESS = 4
# A line's background is the median power of this many Fourier frequencies around it.
_BACKGROUND = 31
# The strongest line may be up to this harmonic of its cycle.
_HIGHEST_HARMONIC = 12


@dataclass(frozen=True)
class Cycle:
    """The first so many `harmonics` of a `period`, which is in rows."""

    period: float
    harmonics: int

    @property
    def frequencies(self) -> Array:
        return np.arange(1, self.harmonics + 1) / self.period

    @property
    def is_whole(self) -> bool:
        return self.period % 1 == 0

    def text(self, sampling_rate: float | None) -> str:
        unit = "Hz" if sampling_rate else "cycles per step"
        return f"{self.period:.4g} rows ({(sampling_rate or 1) / self.period:.3g} {unit})"


def proposed_cycles(subjects: list[Array], settings: MeanSettings) -> Iterator[Cycle]:
    """The best cycle of a whole number of rows, and the best one that has the strongest line.

    `subjects` has each subject's decorrelated residuals.
    """
    spectrum = _Lines([np.nan_to_num(series) for series in subjects], settings)
    longest = max(map(len, subjects)) / settings.least_cycles
    line = spectrum.strongest(1 / longest)
    multiples = [h / line for h in range(1, _HIGHEST_HARMONIC + 1) if 2 <= h / line <= longest]
    wholes = {
        *range(2, int(min(longest, settings.longest_whole_cycle)) + 1),
        *map(round, multiples),
    }
    for periods in (sorted(wholes), multiples):
        excess, cycle = max(map(spectrum.comb, periods), key=lambda one: one[0], default=(0, None))
        if cycle and excess > 0:
            yield cycle


class _Lines:
    """The deviance that a sinusoid would gain at each frequency, by Whittle's likelihood."""

    def __init__(self, subjects: list[Array], settings: MeanSettings) -> None:
        # The taper keeps the slope of a steep spectrum from being hidden by leakage.
        self._tapered = [y * np.hanning(len(y) + 2)[1:-1, None] for y in subjects]
        self._length = max(map(len, subjects))
        self._size = _FINENESS * next_fast_len(self._length, real=True)
        self._freedom, channels = 2 * len(subjects), subjects[0].shape[1]
        self._gains, self._backgrounds = np.zeros(self._size // 2 + 1), []
        rows, median = sum(map(len, subjects)), chdtri(self._freedom, 0.5)
        for channel in range(channels):
            transforms = (np.fft.rfft(y[:, channel], self._size) for y in self._tapered)
            power = np.sum([np.abs(one) ** 2 for one in transforms], axis=0)
            usual = median_filter(power[::_FINENESS], _BACKGROUND, mode="mirror")
            usual = (usual + 1e-12 * power.max() + 1e-300) / median
            self._backgrounds.append(usual)
            self._gains += rows * np.log1p(power / usual.repeat(_FINENESS)[: len(power)] / rows)
        harmonics = np.arange(1, settings.most_harmonics + 1)
        self._chance = chdtri(self._freedom * channels * harmonics, settings.level / self._length)
        # A background that is estimated raises every gain a little.
        self._chance *= max(np.median(self._gains) / chdtri(self._freedom * channels, 0.5), 1) * 1.1

    def comb(self, period: float) -> tuple[float, Cycle]:
        """The harmonics of `period` that gain the most beyond chance, and that excess."""
        harmonics = np.arange(1, min(int(period / 2), len(self._chance)) + 1)
        gains = self._gains[np.rint(harmonics * self._size / period).astype(int)]
        excess = np.cumsum(gains) - self._chance[: len(gains)]
        return float(excess.max()), Cycle(period, int(excess.argmax()) + 1)

    def strongest(self, lowest: float) -> float:
        """The frequency of the strongest line above `lowest`, between the grid's points."""
        first = int(np.ceil(lowest * self._size))
        peak = first + int(self._gains[first:].argmax())
        weights = 1 / np.array([usual[peak // _FINENESS] for usual in self._backgrounds])

        def loss(place: float) -> float:
            wave = np.exp(2j * np.pi * place / self._size * np.arange(self._length))
            return -float(sum(np.abs(wave[: len(y)] @ y) ** 2 @ weights for y in self._tapered))

        found = minimize_scalar(lambda shift: loss(peak + shift), bounds=(-1, 1), method="bounded")
        return float(min((peak + found.x) / self._size, 0.5))
