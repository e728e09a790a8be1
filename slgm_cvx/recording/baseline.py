"""The mean of one subject's rows: a regression on a level, a trend, cycles and slow drift."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lstsq

from slgm_cvx.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of the mean. Each subject has its own coefficients, except for the `response`.

    Attributes
    ----------
    trend
        For each channel, whether it has a straight line.
    season
        The number of phases that each have a level of their own.
    frequencies
        Those of the sinusoids, in cycles per step.
    drift
        The highest frequency of the slow drift, or 0 for none.
    response
        Whether the nth rows of all trials share a mean.
    scales
        Whether each subject has its own scale about its mean.
    """

    trend: Array
    season: int = 1
    frequencies: Array = field(default_factory=lambda: np.zeros(0))
    drift: float = 0.0
    response: bool = False
    scales: bool = False

    @property
    def moves(self) -> bool:
        """Whether the mean is more than a level."""
        cyclic = self.season > 1 or len(self.frequencies)
        return bool(self.trend.any() or cyclic or self.drift or self.response)

    def joined(self, other: "Terms") -> "Terms":
        """With the terms of `other` too, which has no season."""
        return Terms(
            self.trend | other.trend,
            self.season,
            np.union1d(self.frequencies, other.frequencies),
            max(self.drift, other.drift),
            self.response or other.response,
            self.scales,
        )

    def drift_size(self, length: int) -> int:
        """The regressors of the drift in so many rows: a ramp, and cosines up to its frequency."""
        cosines = round(2 * self.drift * length)
        return cosines + bool(cosines)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The mean of each channel at the steps t = `start`, `start` + 1, and so on.

    It is levels[t mod season] + t·slope, plus the sinusoids and the drift. `waves` has the
    coefficients of the cosines and then the sines at `frequencies`. The `drift` spans the `length`
    rows that were fitted, and keeps its last value after them. `gain` is the subject's scale about
    that mean, relative to the other subjects'.
    """

    levels: Array
    slope: Array
    frequencies: Array
    waves: Array
    drift: Array
    length: int
    start: int = 0
    gain: Array | float = 1.0

    @classmethod
    def linear(cls, levels: Array, slope: Array, length: int) -> "Baseline":
        """One with neither sinusoids nor drift."""
        return cls(levels, slope, np.zeros(0), levels[:0], levels[:0], length)

    @property
    def is_constant(self) -> bool:
        return len(self.levels) == 1 and not (
            self.slope.any() or self.waves.size or self.drift.size
        )

    def rows(self, count: int) -> Array:
        steps = self.start + np.arange(count)
        smooth = _sinusoids(steps, self.frequencies) @ self.waves
        smooth += _drift(steps, len(self.drift), self.length) @ self.drift
        means: Array = self.levels[steps % len(self.levels)] + steps[:, None] * self.slope + smooth
        return means

    def advanced(self, steps: int) -> "Baseline":
        """The same baseline, counted from `steps` rows later."""
        return replace(self, start=self.start + steps)


def fitted_baseline(series: Array, terms: Terms) -> Baseline:
    """The least-squares baseline of the values that are present."""
    (length, channels), season = series.shape, terms.season
    if season > 1 and length < 2 * season:
        raise ValueError(
            f"too few samples for season {season}: seasonal means need two cycles, "
            f"and a trial has {length} rows"
        )
    steps, slope = np.arange(length), np.zeros(channels)
    # The line comes first, so that forecasts follow the overall trend, not the drift's last turn.
    if terms.trend.any():
        slope = terms.trend * _regression(series, steps[:, None] / length, season)[0] / length
    rest = series - steps[:, None] * slope
    # Too short a stretch would be fitted exactly.
    count = len(terms.frequencies) * (length >= 6 * len(terms.frequencies))
    sinusoids = _sinusoids(steps, terms.frequencies[:count])
    design = np.hstack([sinusoids, _drift(steps, terms.drift_size(length), length)])
    coefficients = _regression(rest, design, season)
    levels = phase_means(rest - design @ coefficients, season)
    waves, drift = np.split(coefficients, [2 * count])
    return Baseline(levels, slope, terms.frequencies[:count], waves, drift, length)


def _sinusoids(steps: Array, frequencies: Array) -> Array:
    angles = 2 * np.pi * np.outer(steps, frequencies)
    return np.hstack([np.cos(angles), np.sin(angles)])


def _drift(steps: Array, size: int, length: int) -> Array:
    """A ramp, and the cosines of 1, 2, … half turns in `length` rows. All hold still outside."""
    places = (steps.clip(0, length - 1) + 0.5) / max(length, 1)
    design = np.cos(np.pi * np.outer(places, np.arange(size)))
    design[:, :1] = 2 * places[:, None] - 1
    return design


def _regression(series: Array, design: Array, season: int) -> Array:
    """Each channel's coefficients of the columns of `design`, beside a level for each phase."""
    coefficients = np.zeros((design.shape[1], series.shape[1]))
    if not design.size:
        return coefficients
    phases, groups = np.arange(len(series)) % season, dict[bytes, list[int]]()
    design = design - phase_means(design, season)[phases]
    gram, counts = design.T @ design, np.bincount(phases, minlength=season)
    products = design.T @ np.nan_to_num(series - phase_means(series, season)[phases])
    for channel, absent in enumerate(np.isnan(series).T):
        groups.setdefault(absent.tobytes(), []).append(channel)
    for channels in groups.values():
        # The Gram matrix of the present rows about their own means, from that of all rows.
        absent, sums = np.isnan(series[:, channels[0]]), np.zeros((season, len(gram)))
        np.add.at(sums, phases[absent], rows := design[absent])
        present = (counts - np.bincount(phases[absent], minlength=season)).clip(min=1)
        own = gram - rows.T @ rows - (sums.T / present) @ sums
        # What the present rows do not determine, such as the drift in a long gap, stays near 0.
        own += 1e-3 * absent.mean() * np.eye(len(gram))
        coefficients[:, channels] = lstsq(own, products[:, channels], 1e-12, lapack_driver="gelsy")[
            0
        ]
    return coefficients


def phase_means(series: Array, season: int) -> Array:
    """The mean at each phase of the season, or the overall mean where a phase has no value."""
    present = ~np.isnan(series)
    # Measured from a value of its own, so that a large offset costs no digits.
    anchor = np.nan_to_num(series[present.argmax(axis=0), np.arange(series.shape[1])])
    shifted = np.where(present, series - anchor, 0)
    sums = np.stack([shifted[phase::season].sum(axis=0) for phase in range(season)])
    counts = np.stack([present[phase::season].sum(axis=0) for phase in range(season)])
    overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    means: Array = anchor + np.where(counts > 0, sums / np.maximum(counts, 1), overall)
    return means
