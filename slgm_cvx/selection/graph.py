"""The search for edges, with the drivers given."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import expit

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.loadings import DriverFit
from slgm_cvx.selection.misspecification import Threshold, estimated_threshold, leaks_of
from slgm_cvx.selection.prior import Prior, posterior_odds
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import EdgeSettings


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data say of each pair p < q, in the order of `numpy.triu_indices`.

    Attributes
    ----------
    log_odds
        The posterior log-odds of an edge. They are infinite where the user has decided.
    scores
        The pair's score at each lag, as if the drivers' loadings were known.
    threshold, prior
        The threshold for misspecification and the prior, whether given or estimated.
    consistent
        In a study, the log-odds that the edge holds across the subjects.
    """

    log_odds: Array
    scores: Array
    threshold: Threshold
    prior: Prior
    consistent: Array | float = np.inf

    @property
    def order(self) -> int:
        return int(self.scores.shape[1] // 2)

    @property
    def modelled(self) -> Array:
        """The pairs that depend on each other in the pooled rows.

        In a study, some vary too much to be reported. If the search left them out, their
        dependence would pass for a driver or for other edges.
        """
        return squareform(self.log_odds > 0)

    def graph(self, fdr: float | None = None) -> Array:
        """The pairs that are more likely edges than not, or those with q-values up to `fdr`."""
        if fdr is None:
            return squareform(np.minimum(self.log_odds, self.consistent) > 0)
        return self.q_values() <= fdr

    def q_values(self) -> Array:
        """For each pair, the expected share of false edges among the pairs at least as likely."""
        log_odds = np.minimum(self.log_odds, self.consistent)
        values, open_pairs = expit(-log_odds), np.isfinite(log_odds)
        against = np.sort(own := -log_odds[open_pairs])
        rates = np.cumsum(expit(against)) / np.arange(1, len(against) + 1)
        values[open_pairs] = rates[np.searchsorted(against, own, "right") - 1]
        matrix: Array = squareform(values)
        np.fill_diagonal(matrix, 1)
        return matrix


def search_graph(
    sample: Sample,
    order: int,
    settings: EdgeSettings,
    fit: DriverFit | None = None,
    *,
    start: Array | None = None,
    threshold: Threshold | None = None,
    prior: Prior | None = None,
) -> Evidence:
    """Add likely edges to `start` and remove unlikely ones, until the graph repeats itself.

    Every test is given the drivers of `fit`. The threshold for misspecification and the prior are
    estimated in each sweep, unless they are given.
    """
    regressions, channels = Regressions(sample, order, fit.factor if fit else None), sample.channels
    p, q = np.triu_indices(channels, 1)
    # Signs are taken relative to the first principal component, so inverting a channel is harmless.
    polarity = np.copysign(1, sample.first_component)
    units = polarity[p] * polarity[q] / np.sqrt(sample.inflation[p, q])
    corrections = _loading_corrections(fit, channels)
    plain, corrected = (units, units), (units * corrections[q, p], units * corrections[p, q])
    ahead, behind = p * channels + q, q * channels + p

    def of_pairs(scores: Array, scales: tuple[Array, Array]) -> Array:
        """The mean of the scores in the regressions of a pair's two channels."""
        rows = scores.reshape(channels**2, -1)
        means: Array = rows.take(ahead, axis=0) * (scales[0][:, None] / 2)
        means += rows.take(behind, axis=0)[:, ::-1] * (scales[1][:, None] / 2)
        return means

    scores = np.zeros((channels, channels, 2 * order + 1))
    graph = np.zeros((channels, channels), bool) if start is None else start
    stale = np.arange(channels)
    seen: set[bytes] = set()
    while graph.tobytes() not in seen and len(seen) < settings.most_sweeps:
        seen.add(graph.tobytes())
        scores[stale] = regressions.scores(graph, stale)
        evidence = _weigh(sample, of_pairs(scores, corrected), graph, threshold, prior, settings)
        changes = _changes(squareform(evidence.log_odds), graph, regressions.most_neighbours)
        graph, stale = graph ^ changes, np.flatnonzero(changes.any(axis=1))
    if sample.inconsistency is not None:
        own = replace(sample, inflation=sample.inflation * sample.inconsistency)
        across = of_pairs(scores, corrected) / np.sqrt(sample.inconsistency[p, q, None])
        odds = _weigh(own, across, graph, evidence.threshold, prior, settings).log_odds
        evidence = replace(evidence, consistent=odds)
    return replace(evidence, scores=of_pairs(scores, plain))


def _loading_corrections(fit: DriverFit | None, channels: int) -> Array:
    """Entry [q, p] scales the score of q in p's regression, for the error in q's loadings.

    That regression frees the loadings of p alone. Those of q were estimated from its pairs without
    an edge, and absorb a share of about k/m of the variance of their scores. To the score of an
    edge they add variance instead, the more so the fewer such pairs q has.
    """
    if fit is None or fit.graph is None:
        return np.ones((channels, channels))
    estimating = channels - fit.graph.sum(axis=1, keepdims=True)
    for_edges = np.sqrt(np.maximum(1 - fit.count / estimating, 0))
    corrections: Array = np.where(fit.graph, for_edges, 1 / np.sqrt(1 - fit.count / channels))
    return corrections


def _weigh(
    sample: Sample,
    scores: Array,
    graph: Array,
    threshold: Threshold | None,
    prior: Prior | None,
    settings: EdgeSettings,
) -> Evidence:
    known = np.zeros(len(scores)) if sample.known is None else squareform(sample.known)
    log_odds, prior = posterior_odds(scores, squareform(graph), known >= 0, prior, settings)
    excess = np.einsum("pl,pl->p", scores, scores) - scores.shape[1]
    leaks = leaks_of(excess, graph, sample.length)
    threshold = threshold or estimated_threshold(excess, leaks, expit(log_odds), settings)
    # The odds against misspecification, if the excess that it gives is exponentially distributed.
    size = threshold.background + threshold.leak_multiple * leaks
    # A link that is weaker than subjects differ does not hold across them.
    size += sample.variation / squareform(sample.inflation, checks=False)
    beyond = settings.background_multiple * (excess / np.maximum(size, 1e-9) - 1)
    log_odds = np.minimum(log_odds, np.where(excess > 0, beyond, np.inf))
    log_odds = np.where(known, np.copysign(np.inf, known), log_odds)
    return Evidence(log_odds, scores, threshold, prior)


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
