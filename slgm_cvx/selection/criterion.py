"""The criterion that compares candidates, in units of deviance. docs/fit.md states it.

A candidate is a graph of two layers. Its links are the edges between channels, and the loadings
between a driver and a channel. Each link is penalised by its Occam factor, which grows with the log
of its size, or else by what chance and misspecification could give it, whichever is more.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.graph import Evidence
from slgm_cvx.selection.penalised import noise_ratio
from slgm_cvx.selection.prior import BayesFactors
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import DriverSettings, SelectionSettings


def noise_gain(sample: Sample, order: int) -> float:
    """By how much a driver that is fitted to noise lowers the deviance."""
    ratio = noise_ratio(sample, order)
    return float(sample.length * (ratio - np.log1p(ratio)))


def least_driver_penalty(sample: Sample, evidence: Evidence, settings: DriverSettings) -> float:
    """What chance and misspecification could give a driver, at the order of `evidence`."""
    size = sample.channels * (evidence.order + 1)
    # By Tracy and Widom's law, what d coefficients gain from noise varies in proportion to ∛d.
    margin = settings.driver_margin * np.cbrt(size) * np.log(sample.length)
    # Each coefficient of a driver has the same threshold as each of an edge.
    threshold = size * evidence.threshold.background / (2 * evidence.order + 1)
    chance = noise_gain(sample, evidence.order)
    return float(chance + sample.inflation.mean() * (margin + threshold))


def penalty(
    sample: Sample,
    graph: Array,
    factor: Array | None,
    evidence: Evidence,
    settings: SelectionSettings,
    chosen: bool,
) -> float:
    """What the criterion adds to the deviance. Edges count only if they were `chosen`."""
    total = sample.channels * evidence.order * sample.inflation.mean()  # the channels' own lags
    if chosen:
        total += _edge_penalty(sample, graph, evidence, settings)
    if factor is not None:
        total += _driver_penalty(sample, graph, factor, evidence, settings.drivers)
    return float(total)


def _edge_penalty(
    sample: Sample, graph: Array, evidence: Evidence, settings: SelectionSettings
) -> float:
    # Odds that were learned for each candidate would make the edges of a dense graph nearly free.
    chance = settings.drivers.expected_neighbours / max(sample.channels - 1, 1)
    chance = min(max(chance, settings.drivers.least_edge_chance), 1 / 2)
    prior = replace(evidence.prior, odds=np.array(chance / (1 - chance)))
    log_odds = BayesFactors(evidence.scores, settings.edges).log_odds(prior)
    occam = (evidence.scores**2).sum(axis=1) - 2 * log_odds
    least = 2 * evidence.order + 1 + evidence.threshold.background
    penalties = np.maximum(occam, least) * squareform(sample.inflation, checks=False)
    # An edge that the user requires is in every candidate.
    return float(penalties[squareform(graph) & np.isfinite(evidence.log_odds)].sum())


def _driver_penalty(
    sample: Sample, graph: Array, factor: Array, evidence: Evidence, settings: DriverSettings
) -> float:
    # G is determined up to a rotation. In this one, the drivers are distinct, strongest first.
    rotation = np.linalg.eigh(np.tensordot(factor, factor, ((0, 1), (0, 1))))[1][:, ::-1]
    regressions = Regressions(sample, evidence.order, factor @ rotation)
    deviances = [
        regressions.loading_deviances(p, np.flatnonzero(row)) for p, row in enumerate(graph)
    ]
    inflation = sample.inflation.mean()
    occam = evidence.order + 1 + np.log(np.maximum(np.mean(deviances, axis=0) / inflation, 1))
    least = least_driver_penalty(sample, evidence, settings)
    return float(np.maximum(inflation * sample.channels * occam, least).sum())
