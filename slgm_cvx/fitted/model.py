"""A fitted model, and the process that it describes.

The final fit on the selected graph, `refit`, understates dependence in two ways. Outlying rows may
have been down-weighted, which shrinks the directions of large shocks (innovations) most. And in a
short recording, the graph omits many edges that are too weak to be significant. So the process uses
the sample covariance of the shocks, shrunk toward that of `refit`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import (
    Autoregression,
    continued,
    factorise,
    innovations,
    polynomial,
)
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.core.solution import Solution
from slgm_cvx.fitted.drivers import Drivers, described_drivers, time_course
from slgm_cvx.fitted.effects import Effects
from slgm_cvx.recording.corrections import Corrections
from slgm_cvx.recording.diagnostics import Overview
from slgm_cvx.recording.missing import conditional
from slgm_cvx.recording.recording import Label, Recording
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import Step
from slgm_cvx.recording.transform import Covariates, Origin, Standardised, Transform
from slgm_cvx.refit.final import Refit
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.stability import NearTie, Stability


@dataclass(frozen=True)
class LeaderSettings:
    #: The deviance by which a direction must beat its reverse and lag 0: a likelihood ratio of 20.
    leader_margin: float = 6
    #: An edge has no leading channel if its weaker direction is significant at this level,
    mutual_level: float = 0.01
    #: and has more than this share of the stronger direction's deviance.
    mutual_share: float = 0.25
    #: An edge is direct, not due to a common child, if an effect has this share of its strength².
    direct_share: float = 0.25


@dataclass(frozen=True, eq=False)
class FittedModel:
    """`transform` standardises a recording, and `filters` whiten it; `refit` models the result.

    `columns` are those of the data: the channels, the covariates, and any that were left out.
    `codes` has the numbers that stand for a missing value, and `steps` the automatic preprocessing.
    `warnings` are about the data and the fit, and `failures` say why the fit is not certified.
    Results come from `estimate`, which is `refit` except in a model saved in format version 1. Such
    a model may have been shrunk after its refit, and has no `q_values`. `shocks` is the innovation
    covariance of the preprocessed channels. `provenance` has the release and the fit's settings, if
    known. `read_notes` are the warnings that only tell how a table was read. That field,
    `overview`, `trial_names` and `file_names` are not saved. `strength_bounds` has confidence
    limits for the edges p < q in row-major order, and `recent_dates` the recording's last dates.
    """

    columns: list[Label]
    channels: list[Label]
    n_samples: int
    sampling_rate: float | None
    missing_share: Array
    codes: Array
    steps: list[Step]
    transform: Transform
    covariates: Covariates | None
    filters: Array
    corrections: Corrections
    origin: Origin
    solution: Solution
    sparse_penalty: float | Array
    rank_penalty: float
    refit: Refit
    estimate: Structure
    shocks: Array
    candidates: dict[str, Array]
    near_ties: list[NearTie]
    dispersion: float
    q_values: Array | None
    effects: Effects | None
    strength_bounds: Array | None
    stability: Stability | None
    recent_dates: pd.DatetimeIndex | None
    edge_frequency: Array | None
    warnings: list[str]
    failures: list[str]
    overview: Overview | None
    read_notes: tuple[str, ...]
    trial_names: tuple[str, ...]
    file_names: tuple[str, ...]
    leaders: LeaderSettings
    provenance: dict[str, Any]

    def anonymous(self, message: str) -> str:
        """The message with numbers in place of the names of trials and files."""
        for number, name in enumerate(self.file_names, start=1):
            if message.startswith(f"{name}: "):
                message = f"file {number}{message.removeprefix(name)}"
        # A short name may be the start of a longer one.
        for number, name in sorted(enumerate(self.trial_names), key=lambda one: -len(one[1])):
            message = message.replace(f" of {name}", f" of trial {number}")
        return message

    @cached_property
    def process(self) -> Autoregression:
        """The autoregression of the standardised channels, with their filters folded in."""
        coefficients, gain = self.estimate.process.coefficients, self.filters[0]
        white = self.corrections.undone(Autoregression(coefficients, self.shocks))
        taps = polynomial(white)
        product = np.zeros((len(taps) + len(self.filters) - 1, *taps.shape[1:]))
        for lag, own in enumerate(self.filters):
            product[lag : lag + len(taps)] += taps * own / gain[:, None]
        return Autoregression(-product[1:], white.noise_covariance / np.outer(gain, gain))

    @cached_property
    def given_drivers(self) -> Autoregression:
        """The VAR of the preprocessed channels given the drivers, from the sparse part alone."""
        return factorise(self.estimate.sparse, self.estimate.period, accuracy=1e-6)[0]

    @property
    def n_latent(self) -> int:
        """The number of drivers, without those that stand in for, say, an average reference."""
        return self.refit.n_latent - self.corrections.added_drivers

    @cached_property
    def drivers(self) -> Drivers:
        return described_drivers(self.estimate, self.filters, self.corrections, self.n_latent)

    def standardised(
        self, recording: Recording, *, fitted_baseline: bool = False
    ) -> list[Standardised]:
        """The trials in standard units, less what the covariates explain."""
        trials = self.transform.standardised(
            recording, fitted_baseline=fitted_baseline, last_row=self.origin.levels
        )
        if not (self.covariates and recording.covariates):
            return trials
        effects = self.covariates.effects(recording.covariates, fitted_baseline=fitted_baseline)
        return list(map(Standardised.less, trials, effects))

    def far_channels(self, recording: Recording) -> Array:
        """Whether each channel of new data is, on average, far off the fitted baseline."""
        values = np.concatenate(
            [y.values for y in self.standardised(recording, fitted_baseline=True)]
        )
        counts = (~np.isnan(values)).sum(axis=0)
        far: Array = np.abs(np.nansum(values, axis=0)) > 3 * (counts + np.sqrt(counts))
        return far

    def driver_courses(self, recording: Recording) -> list[Array]:
        """The drivers' time courses in each trial. A row lost to differences is NaN."""
        lost = ((self.transform.scaling.lost_rows, 0), (0, 0))
        trials = self.standardised(recording)
        complete = [conditional(self.process, trial.values).mean for trial in trials]
        return [
            np.pad(time_course(self.drivers, y), lost, constant_values=np.nan) for y in complete
        ]

    def log_likelihood(self, recording: Recording) -> float:
        """The mean per row, given each trial's first rows, with missing values integrated out."""
        process, scale = self.process, self.transform.scale
        root = np.linalg.cholesky(process.noise_covariance)
        total, steps = 0.0, 0.0
        for trial in self.standardised(recording, fitted_baseline=True):
            present = ~np.isnan(trial.values[process.order :])
            if not present.any():
                continue
            given = conditional(process, trial.values)
            errors = np.linalg.solve(root, innovations(process, given.mean).T)
            guessed = given.mean[: process.order][given.missing[: process.order]]
            total -= (np.vdot(errors, errors) + guessed @ guessed + given.logdet) / 2
            total -= len(present) * np.log(np.diag(root)).sum()
            total -= present.sum(axis=0) @ (
                np.log(scale * trial.baseline.gain) + np.log(2 * np.pi) / 2
            )
            steps += present.sum() / len(scale)
        if not steps:
            needed = process.order + self.transform.scaling.lost_rows
            raise ValueError(f"too few samples to score: the model needs more than {needed} rows")
        return float(total / steps)

    def origin_of(self, recording: Recording) -> Origin:
        """The state at the end of the last trial, from which a forecast starts."""
        trial, order = self.standardised(recording, fitted_baseline=True)[-1], self.process.order
        if len(trial.values) < order:
            needed = order + self.transform.scaling.lost_rows
            raise ValueError(f"too few samples to forecast from: the model needs {needed} rows")
        return self.transform.origin(trial, conditional(self.process, trial.values).mean, order)

    def following(self, origin: Origin, shocks: Array) -> Array:
        """The rows after `origin`, in the data's units, simulated from unit-variance `shocks`."""
        noise = shocks @ np.linalg.cholesky(self.process.noise_covariance).T
        return self.transform.restored(continued(self.process, origin.recent, noise), origin)


def shock_covariance(model: Structure, unweighted: Sample) -> Array:
    """The covariance of the model's prediction errors in all rows, shrunk toward the model's own.

    The weight on the model's is Ledoit and Wolf's: the share of the squared distance between the
    two that sampling noise explains. It is near 1 for a model that fits.
    """
    process = model.process
    taps = np.hstack(list(polynomial(process)[::-1]))
    observed = taps @ block_toeplitz(unweighted.lags(model.order)) @ taps.T
    target = process.noise_covariance
    variances = np.outer(target.diagonal(), target.diagonal())
    noise = (unweighted.inflation * (1 + target**2 / variances)).sum() / unweighted.length
    distance = ((observed - target) ** 2 / variances).sum()
    share = 1 - noise / max(distance, noise)
    covariance: Array = (1 - share) * target + share * (observed + observed.T) / 2
    return covariance
