"""The criterion that compares candidates, in units of deviance. docs/fit.md states it.

A candidate is a graph of two layers. Its links are the edges between channels, and the loadings
between a driver and a channel. Each link is penalised by its Occam factor, which grows with the log
of its size, or else by what chance and misspecification could give it, whichever is more.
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
    """What chance and misspecification could give a driver, at the order of `evidence`.

    The margin guards against a driver that was picked from noise. So if the driver got more lags
    afterwards, the margin is that of the order `found_at`.
    """
    size = sample.channels * (evidence.order + 1)
    searched = size if found_at is None else sample.channels * (found_at + 1)
    # By Tracy and Widom's law, what d coefficients gain from noise varies in proportion to ∛d.
    margin = settings.driver_margin * np.cbrt(searched) * np.log(sample.length)
    # Each coefficient of a driver has the same threshold as each of an edge.
    threshold = size * evidence.threshold.background / (2 * evidence.order + 1)
    chance = noise_gain(sample, evidence.order)
    return float(chance + sample.inflation.mean() * (margin + threshold))


def own_lag_penalty(sample: Sample, order: int) -> float:
    """What the channels' own lags gain by chance."""
    return float(sample.channels * order * sample.inflation.mean())


def edge_penalty(
    sample: Sample, graph: Array, evidence: Evidence, settings: SelectionSettings
) -> float:
    """The sum over the edges of `graph`."""
    # Odds that were learned for each candidate would make the edges of a dense graph nearly free.
    chance = settings.drivers.expected_neighbours / max(sample.channels - 1, 1)
    chance = min(max(chance, settings.drivers.least_edge_chance), 1 / 2)
    # An edge that the user requires is in every candidate.
    edges = np.flatnonzero(squareform(graph) & np.isfinite(evidence.log_odds))
    prior = replace(evidence.prior.of(edges), odds=np.array(chance / (1 - chance)))
    log_odds = BayesFactors(scores := evidence.scores[edges], settings.edges).log_odds(prior)
    occam = (scores**2).sum(axis=1) - 2 * log_odds
    least = 2 * evidence.order + 1 + evidence.threshold.background
    return float(np.maximum(occam, least).sum() * sample.inflation.mean())


def driver_penalties(sample: Sample, graph: Array, factor: Array, least: float) -> Array:
    """For each driver in `factor`, strongest first, a penalty of at `least` this much."""
    order = len(factor) - 1
    # G is determined up to a rotation. In this one, the drivers are distinct, strongest first.
    rotation = np.linalg.eigh(np.tensordot(factor, factor, ((0, 1), (0, 1))))[1][:, ::-1]
    regressions = Regressions(sample, order, factor @ rotation)
    deviances = regressions.loading_deviances(graph)
    inflation = sample.inflation.mean()
    occam = order + 1 + np.log(np.maximum(np.mean(deviances, axis=0) / inflation, 1))
    penalties: Array = np.maximum(inflation * sample.channels * occam, least)
    return penalties


def most_drivers(sample: Sample, order: int, settings: DriverSettings) -> int:
    """The most drivers that could be told from edges, and estimated from this many values."""
    channels, count = sample.channels, 1
    # The first test is Ledermann's bound.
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
    """How many times more `model` leaves unexplained than chance would, and at least 1.

    The measure is Box and Pierce's: the squared correlations of the innovations at lags 0..n. The
    result is a lower confidence bound that fails with the chance `level`.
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
