"""Measured outside signals, whose present and past are regressed out of every channel."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.recording.missing import interpolated
from slgm_cvx.recording.recording import Label, Recording
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.recording.transform import Transform


@dataclass(frozen=True, eq=False)
class Covariates:
    """`transform` standardises them. `coefficients` has the shape (lags + 1, covariates, m)."""

    names: list[Label]
    transform: Transform
    coefficients: Array

    def effects(self, covariates: Recording, *, fitted_baseline: bool = False) -> list[Array]:
        """What they add to each trial's standardised channels, and to the rows that follow it."""
        lags, _, channels = self.coefficients.shape
        stacked = self.coefficients.reshape(-1, channels)
        trials = self.transform.standardised(covariates, fitted_baseline=fitted_baseline)
        return [_delayed(trial.values, lags - 1, lags - 1) @ stacked for trial in trials]


def fitted_covariates(
    covariates: Recording,
    transform: Transform,
    channels: list[Array],
    settings: PreparationSettings,
) -> Covariates:
    """Least squares on the standardised `channels`, at as many lags as AIC chooses."""
    trials = [trial.values for trial in transform.standardised(covariates)]
    series, count = np.concatenate(channels), len(covariates.channels)
    if 2 * count > len(series):
        raise ValueError(
            f"too few samples for {count} covariates: there are {len(series)} rows, and each "
            "covariate needs two"
        )
    affordable = len(series) // (settings.rows_per_tap * count) - 1
    most = max(min(settings.highest_filter_order, affordable, max(map(len, trials)) // 3), 0)
    design = np.concatenate([_delayed(trial, most, 0) for trial in trials])
    lags = _chosen_lags(design, np.concatenate([interpolated(y) for y in channels]), count)
    design = design[:, : count * (lags + 1)]

    coefficients, missing = np.empty((design.shape[1], series.shape[1])), np.isnan(series)
    patterns, groups = np.unique(missing, axis=1, return_inverse=True)
    for index, absent in enumerate(patterns.T):
        rows, alike = design[~absent], groups.ravel() == index
        coefficients[:, alike] = np.linalg.solve(_gram(rows), rows.T @ series[~absent][:, alike])
    return Covariates(covariates.channels, transform, coefficients.reshape(lags + 1, count, -1))


def _chosen_lags(design: Array, series: Array, count: int) -> int:
    parts = solve_triangular(np.linalg.cholesky(_gram(design)), design.T @ series, lower=True)
    total = (series**2).sum(axis=0)
    left = np.maximum(total - np.cumsum(parts**2, axis=0)[count - 1 :: count], 1e-12 * total)
    sizes = count * series.shape[1] * np.arange(len(left))
    return int(np.argmin(len(series) * np.log(left).sum(axis=1) + 2 * sizes))


def _gram(design: Array) -> Array:
    gram: Array = design.T @ design
    diagonals(gram)[:] += 1e-9 * max(len(design), 1)  # covariates may be collinear
    return gram


def _delayed(series: Array, lags: int, following: int) -> Array:
    """The series at lags 0..`lags`, side by side. It is at its mean before and after the trial."""
    padded = np.pad(interpolated(series), ((lags, following), (0, 0)))
    return np.hstack([padded[lags - lag : len(padded) - lag] for lag in range(lags + 1)])
