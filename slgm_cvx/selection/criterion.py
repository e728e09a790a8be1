"""The penalties that are added to a candidate model's deviance. docs/fit.md has the formula.

A candidate has lags up to its order n, edges between channels, and hidden drivers that load on the
channels. Each edge and each driver is penalised by the larger of two terms. One is −2 log of its
Occam factor, and grows with the log of its effect size. The other is the drop in deviance that
noise and model misspecification alone could give it.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.circulant import inner
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.graph import Evidence
from slgm_cvx.selection.penalised import noise_ratio
from slgm_cvx.selection.prior import BayesFactors
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import DriverSettings, SelectionSettings


def noise_gain(sample: Sample, order: int) -> float:
    """By how much a driver that is fitted to noise lowers the deviance."""
    ratio = noise_ratio(sample, order)
    return float(sample.length * (ratio - np.log1p(ratio)))


def least_driver_penalty(
    sample: Sample, evidence: Evidence, settings: DriverSettings, found_at: int | None = None
) -> float:
    """The drop in deviance that noise and misspecification could give a spurious driver.

    It includes a safety margin against selecting a driver from noise. If the driver was selected
    at the lower order `found_at`, the margin uses that order, and not the one of `evidence`.
    """
    size = sample.channels * (evidence.order + 1)
    searched = size if found_at is None else sample.channels * (found_at + 1)
    # By the Tracy–Widom law, the drop from fitting d coefficients to noise has a spread ∝ ∛d.
    margin = settings.driver_margin * np.cbrt(searched) * np.log(sample.length)
    # The threshold for misspecification is the same per coefficient as an edge's, which has 2n+1.
    threshold = size * evidence.threshold.background / (2 * evidence.order + 1)
    chance = noise_gain(sample, evidence.order)
    return float(chance + sample.inflation.mean() * (margin + threshold))


def own_lag_penalty(sample: Sample, order: int) -> float:
    """The expected drop in deviance from fitting each channel's own lags to white noise."""
    return float(sample.channels * order * sample.inflation.mean())


def edge_penalty(
    sample: Sample, graph: Array, evidence: Evidence, settings: SelectionSettings
) -> float:
    """The total penalty of the edges in `graph`."""
    # The prior odds of an edge are fixed. Estimated ones would hardly penalise a dense graph.
    chance = settings.drivers.expected_neighbours / max(sample.channels - 1, 1)
    chance = min(max(chance, settings.drivers.least_edge_chance), 1 / 2)
    # Edges that the user requires have infinite odds. Every candidate has them, so none is counted.
    edges = np.flatnonzero(squareform(graph) & np.isfinite(evidence.log_odds))
    prior = replace(evidence.prior.of(edges), odds=np.array(chance / (1 - chance)))
    log_odds = BayesFactors(scores := evidence.scores[edges], settings.edges).log_odds(prior)
    occam = (scores**2).sum(axis=1) - 2 * log_odds
    least = 2 * evidence.order + 1 + evidence.threshold.background
    return float(np.maximum(occam, least).sum() * sample.inflation.mean())


def driver_penalties(sample: Sample, graph: Array, factor: Array, least: float) -> Array:
    """Each driver's penalty, strongest first, and never below `least`.

    `factor` has the loadings G at lags 0..n, with one column for each driver.
    """
    order = len(factor) - 1
    # G is determined up to a rotation. This one makes its columns orthogonal, largest first.
    rotation = np.linalg.eigh(np.tensordot(factor, factor, ((0, 1), (0, 1))))[1][:, ::-1]
    regressions = Regressions(sample, order, factor @ rotation)
    deviances = regressions.loading_deviances(graph)
    inflation = sample.inflation.mean()
    occam = order + 1 + np.log(np.maximum(np.mean(deviances, axis=0) / inflation, 1))
    penalties: Array = np.maximum(inflation * sample.channels * occam, least)
    return penalties


def most_drivers(sample: Sample, order: int, settings: DriverSettings) -> int:
    """The most drivers that are identifiable, and that the sample is large enough to estimate."""
    channels, count = sample.channels, 1
    # The first test is Ledermann's bound from factor analysis. A single driver skips the second.
    while (channels - count) ** 2 > channels + count and (
        count == 1 or has_enough_samples(sample, order, 0, count, settings)
    ):
        count += 1
    return count - 1


def has_enough_samples(
    sample: Sample, order: int, edges: int, drivers: int, settings: DriverSettings
) -> bool:
    """Whether there are enough values for a model of this size to be judged by the criterion."""
    size = edges * (2 * order + 1) + (drivers + 1) * sample.channels * (order + 1)
    return bool(settings.values_per_coefficient * size <= sample.length * sample.channels)


def dispersion(sample: Sample, model: Structure, level: float) -> float:
    """The overdispersion of `model`: its lack-of-fit statistic over a χ² quantile, and at least 1.

    The statistic is Box and Pierce's, from the squared correlations of the innovations at lags
    0..n. The quantile makes the result a lower confidence bound, with coverage 1 − `level`.
    """
    channels, order = sample.channels, model.order
    absent = channels * (channels - 1) // 2 - model.n_edges
    freedom = absent * (2 * order + 1) - model.n_latent * channels * (order + 1)
    if freedom < 1:
        return 1.0
    try:
        process, _ = factorise(model.sparse, model.period, 1e-4, model.factor)
    except np.linalg.LinAlgError:  # a spectrum that is singular to rounding has no innovations
        return 1.0
    whitener = np.linalg.inv(np.linalg.cholesky(process.noise_covariance))
    correlations, length = sample.error_lags(process, whitener, order)
    if not length:
        return 1.0
    correlations[0] -= np.eye(channels)
    statistic = length * inner(correlations, correlations) / 2
    return max(float(statistic / (chdtri(freedom, level) * sample.inflation.mean())), 1.0)
