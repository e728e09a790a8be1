"""The deterministic part of a trial: its level, trend and seasonal means."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Baseline:
    """At step t it is levels[t mod season] + t·slope. `levels` has shape (season, m)."""

    levels: Array
    slope: Array

    def rows(self, count: int) -> Array:
        steps = np.arange(count)
        rows: Array = self.levels[steps % len(self.levels)] + steps[:, None] * self.slope
        return rows

    def advanced(self, steps: int) -> "Baseline":
        """The same baseline, counted from `steps` rows later."""
        return Baseline(np.roll(self.levels, -steps, axis=0) + steps * self.slope, self.slope)


def fitted_baseline(series: Array, detrend: Array, season: int) -> Baseline:
    """The least-squares level, trend and seasonal means of the values that are present."""
    if not detrend.any():
        return Baseline(_seasonal_means(series, season), np.zeros(series.shape[1]))
    steps = np.where(np.isnan(series), np.nan, np.arange(len(series))[:, None])
    levels, centres = _seasonal_means(series, season), _seasonal_means(steps, season)
    phase = np.arange(len(series)) % season
    spread = steps - centres[phase]
    products = np.nansum(spread * (series - levels[phase]), axis=0)
    slope = detrend * products / np.maximum(np.nansum(spread**2, axis=0), 0.5)
    return Baseline(levels - centres * slope, slope)


def _seasonal_means(series: Array, season: int) -> Array:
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
