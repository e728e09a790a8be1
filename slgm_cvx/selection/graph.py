"""Stepwise search for edges, given the hidden drivers, with a threshold for model misspecification.

Measurement noise, mixing and non-linearity make every pair significant in a long recording. They
spread a little dependence over all pairs, and more over pairs that are two strong edges apart.
A pair's `excess` is its likelihood-ratio statistic, or deviance, minus its degrees of freedom.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import num_obs_y, squareform
from scipy.special import expit

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.sample import Sample
from slgm_cvx.selection.loadings import DriverFit
from slgm_cvx.selection.prior import Prior, posterior_odds
from slgm_cvx.selection.regression import Regressions
from slgm_cvx.selection.settings import EdgeSettings


@dataclass(frozen=True)
class Threshold:
    """The excess that misspecification could give a pair, and that an edge must therefore exceed.

    It is `background`, plus `leak_multiple` times the pair's leak, which `leaks_of` defines.
    """

    background: float
    leak_multiple: float


def estimated_threshold(
    excess: Array, leaks: Array, chances: Array, settings: EdgeSettings
) -> Threshold:
    """The threshold, from each pair's excess, leak and probability of being an edge (`chances`).

    Misspecification shows as many probable edges among the weakly dependent (faint) pairs, or among
    those with the largest leaks. The threshold rises smoothly from 0 with that share, so a sparse
    graph that fits keeps its weakest edges.
    """
    dependence = np.maximum(excess, 0)
    # A typical edge's dependence is taken as Σd²/Σd, a mean in which the non-edges hardly count.
    ceiling = settings.faint_share * float(dependence @ dependence / max(dependence.sum(), 1))
    faint = _below(dependence / max(ceiling, 1e-9))
    mean = max(faint @ excess / max(faint.sum(), 1), 0)
    background = min(settings.background_multiple * mean, ceiling)

    leaky = (leaks > 0) & (excess < settings.leak_multiple * leaks)
    leakiest = leaky & (leaks >= np.sort(leaks * leaky)[-num_obs_y(leaks) :][0])

    groups = np.stack([faint, leakiest])
    shares = groups @ chances / (groups.sum(axis=1) + settings.assumed_pairs)
    degree = 1 - float(_below(shares.max() / settings.misspecified_share))
    return Threshold(degree * background, degree * settings.leak_multiple)


def _below(ratio: Array) -> Array:
    """A smooth indicator that a ratio is below 1: 0.94 at ½, ½ at 1, and 0.06 at 2."""
    indicator: Array = 1 / (1 + np.square(np.square(ratio)))
    return indicator


def leaks_of(excess: Array, graph: Array, length: int) -> Array:
    """Each pair's leak: the largest deviance that a path of two edges would induce in it."""
    middles, ends = np.nonzero(graph)

    def position(p: Array, q: Array) -> Array:
        low, high = np.minimum(p, q), np.maximum(p, q)
        places: Array = low * (2 * len(graph) - low - 3) // 2 + high - 1
        return places

    coherence = -np.expm1(-np.maximum(excess[position(middles, ends)], 0) / length)
    # Each edge of a channel is paired with each of that channel's earlier edges.
    earlier = np.arange(len(middles)) - np.searchsorted(middles, middles)
    second = np.repeat(np.arange(len(middles)), earlier)
    first = second - 1 - (np.arange(len(second)) - np.searchsorted(second, second))
    paths = -length * np.log1p(-np.minimum(coherence[first] * coherence[second], 0.99))
    leaks = np.zeros(len(excess))
    np.maximum.at(leaks, position(ends[first], ends[second]), paths)
    return leaks


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data say of each pair p < q, in the order of `numpy.triu_indices`.

    Attributes
    ----------
    log_odds
        The posterior log-odds of an edge. They are ±∞ where the user requires or forbids one.
    scores
        The pair's z-score at each lag −n..n, as if the drivers' loadings were known.
    threshold, prior
        The threshold for misspecification and the prior, whether given or estimated.
    consistent
        The log-odds that the edge holds across subjects, or without the correction for short
        trials, whichever is lower. Infinite if neither applies.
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
        """The pairs that are probable edges when all subjects' rows are pooled.

        Some may vary too much between subjects to be reported. If the search left them out, their
        dependence would be mistaken for a driver or for other edges.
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

    Every test conditions on the drivers of `fit`. The misspecification threshold and the prior are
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
    if sample.unbiasing is not None:
        # The correction for short trials can magnify noise far beyond its estimated variance, and
        # the bias that it removes can also look like an edge. So an edge must show either way.
        raw, none = sample.uncorrected, Threshold(0, 0)
        odds = search_graph(raw, order, settings, fit, start=graph, threshold=none).log_odds
        evidence = replace(evidence, consistent=np.minimum(evidence.consistent, odds))
    return replace(evidence, scores=of_pairs(scores, plain))


def _loading_corrections(fit: DriverFit | None, channels: int) -> Array:
    """Entry [q, p] scales the score of q in p's regression, for the error in q's loadings.

    That regression re-estimates only p's loadings. Those of q were estimated from its non-edges,
    and with k drivers and m channels absorb about k/m of the variance of those scores. To an edge's
    score they add variance instead, the more so the fewer non-edges q has.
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
    # Cap the log-odds, as if misspecification gave each pair an exponentially distributed excess.
    size = threshold.background + threshold.leak_multiple * leaks
    # An edge must also be stronger than the typical variation of a link between subjects.
    size += sample.variation / squareform(sample.inflation, checks=False)
    beyond = settings.background_multiple * (excess / np.maximum(size, 1e-9) - 1)
    log_odds = np.minimum(log_odds, np.where(excess > 0, beyond, np.inf))
    log_odds = np.where(known, np.copysign(np.inf, known), log_odds)
    return Evidence(log_odds, scores, threshold, prior)


def _changes(log_odds: Array, graph: Array, most_neighbours: int) -> Array:
    """Add each channel's likeliest probable edge. Drop improbable ones that are worst at both ends.

    A sweep changes few edges of a channel, since correlated neighbours can explain the same effect.
    """
    room = graph.sum(axis=1) < most_neighbours
    wanted = np.where(~graph & room & room[:, None], log_odds, 0)
    unwanted = np.where(graph, -log_odds, 0)
    added, removed = ((w > 0) & (w == w.max(axis=1, keepdims=True)) for w in (wanted, unwanted))
    changes: Array = added | added.T | (removed & removed.T)
    return changes
