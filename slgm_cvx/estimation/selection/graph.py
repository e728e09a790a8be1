"""The search for edges, with the drivers given."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import expit

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.selection.misfit import misfit_allowance, typical_size
from slgm_cvx.estimation.selection.prior import BayesFactors, Prior
from slgm_cvx.estimation.selection.regression import Regressions
from slgm_cvx.estimation.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data say of each pair p < q, in the order of `numpy.triu_indices`.

    Attributes
    ----------
    log_odds
        The posterior log-odds of an edge. They are infinite where the user has decided.
    deviances
        What the pair gains as an edge.
    price
        What the likely edges cost together: with it, a deviance becomes −2 log evidence.
    allowance
        The part of each edge's price that is due to misfit.
    """

    log_odds: Array
    deviances: Array
    price: float
    allowance: float
    prior: Prior

    def graph(self, fdr: float | None = None) -> Array:
        """The pairs that are more likely edges than not, or those with q-values up to `fdr`."""
        graph: Array = squareform(self.log_odds > 0) if fdr is None else self.q_values() <= fdr
        return graph

    def strongest_edges(self, share: float) -> Array:
        """Of the m strongest edges, those with at least this share of a typical edge's deviance."""
        graph, strengths = self.graph(), self.deviances * (self.log_odds > 0)
        least = max(share * typical_size(strengths), np.sort(strengths)[-len(graph) :][0])
        strongest: Array = graph & squareform(strengths >= least)
        return strongest

    def q_values(self) -> Array:
        """For each pair, the expected share of false edges among the pairs at least as likely."""
        values, open_pairs = expit(-self.log_odds), np.isfinite(self.log_odds)
        against = np.sort(own := -self.log_odds[open_pairs])
        rates = np.cumsum(expit(against)) / np.arange(1, len(against) + 1)
        values[open_pairs] = rates[np.searchsorted(against, own, "right") - 1]
        matrix: Array = squareform(values)
        np.fill_diagonal(matrix, 1)
        return matrix


def search_graph(
    sample: Sample, factor: Array, start: Array, prior: Prior | None = None
) -> Evidence:
    """Add likely edges to `start` and remove unlikely ones, until the graph repeats itself.

    `factor` is the drivers' filter G, which also gives the order. Unless it is given, the prior is
    learned anew in each sweep.
    """
    regressions, channels = Regressions(sample, factor), sample.channels
    p, q = np.triu_indices(channels, 1)
    # Signs are taken relative to the first principal component, so inverting a channel is harmless.
    polarity = np.copysign(1, np.linalg.eigh(sample.lags(0)[0])[1][:, -1])
    units = (polarity[p] * polarity[q] / np.sqrt(sample.inflation[p, q]))[:, None]
    scores = np.zeros((channels, channels, 2 * len(factor) - 1))
    graph, stale = start, np.arange(channels)
    seen: set[bytes] = set()
    while graph.tobytes() not in seen and len(seen) < SETTINGS.most_sweeps:
        seen.add(graph.tobytes())
        for channel in stale.tolist():
            scores[channel] = regressions.scores(channel, np.flatnonzero(graph[channel]))
        evidence = _weigh(sample, units * (scores[p, q] + scores[q, p, ::-1]) / 2, graph, prior)
        changes = _changes(squareform(evidence.log_odds), graph, regressions.most_neighbours)
        graph, stale = graph ^ changes, np.flatnonzero(changes.any(axis=1))
    return evidence


def _weigh(sample: Sample, scores: Array, graph: Array, prior: Prior | None) -> Evidence:
    factors, width = BayesFactors(scores), scores.shape[1]
    known = np.zeros(len(scores)) if sample.known is None else squareform(sample.known)
    prior = prior or factors.learn_prior(squareform(graph), known >= 0)
    log_odds, deviances = factors.log_odds(prior), (scores**2).sum(axis=1)
    prices, allowance = deviances - 2 * log_odds, 0.0
    # The prior's own cost, less the credit for the graphs that are nearly as likely as this one.
    shared = 2 * (np.log1p(prior.odds) - np.logaddexp(0, -np.abs(log_odds)))[known == 0].sum()
    if misfit := misfit_allowance(scores, log_odds > 0, graph, sample.length):
        allowance, leaks = misfit
        # These are the odds against misfit, if its size is exponentially distributed.
        beyond = (deviances - width) / np.maximum(allowance + leaks, 1e-9) - 1
        log_odds = np.minimum(log_odds, SETTINGS.misfit_multiple * beyond)
        prices = np.maximum(prices, width + allowance)
    inflation = squareform(sample.inflation, checks=False)
    price = float(shared + (prices * inflation)[(log_odds > 0) & (known == 0)].sum())
    log_odds = np.where(known, np.copysign(np.inf, known), log_odds)
    return Evidence(log_odds, deviances * inflation, price, allowance, prior)


def _changes(log_odds: Array, graph: Array, most_neighbours: int) -> Array:
    """Each channel's likeliest new edge, and each edge that is the least likely at both ends.

    A channel changes little in one sweep, since its candidates may stand in for each other.
    """
    room = graph.sum(axis=1) < most_neighbours
    wanted = np.where(~graph & room & room[:, None], log_odds, 0)
    unwanted = np.where(graph, -log_odds, 0)
    added, removed = ((w > 0) & (w == w.max(axis=1, keepdims=True)) for w in (wanted, unwanted))
    changes: Array = added | added.T | (removed & removed.T)
    return changes
