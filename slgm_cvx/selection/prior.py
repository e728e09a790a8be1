"""Empirical Bayes odds that a pair of channels is an edge, with a prior fitted to the other pairs.

A pair has one score for each lag −n..n. Without an edge they are standard normal. An edge adds a
random signal, which has a shape (its relative variance at each lag), a size and a sign.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.workers import enclosing_workers
from slgm_cvx.selection.settings import EdgeSettings

_BINS = 500


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior odds of an edge, and the probabilities of its shapes, sizes and signs.

    Each pair has its own column, the last axis, unless `columns` maps pairs to shared columns.
    """

    odds: Array
    shapes: Array
    sizes: Array
    signs: Array
    columns: Array | None = None

    def of(self, pairs: Array) -> "Prior":
        """The prior with one column for each of these pairs."""
        own = pairs if self.columns is None else self.columns[pairs]
        return Prior(self.odds[own], self.shapes[:, own], self.sizes[:, own], self.signs[:, own])


def posterior_odds(
    scores: Array, edges: Array, allowed: Array, prior: Prior | None, settings: EdgeSettings
) -> tuple[Array, Prior]:
    """Each pair's log-odds of an edge, and the prior: as given, or fitted by EM from `edges`.

    With many channels, most pairs are far too weak to be edges. These are ranked by their scores
    and binned, and one typical pair represents each bin.
    """
    exact = max(settings.exact_pairs, int(4 * (edges.sum() + np.sqrt(2 * len(scores)))))
    chosen = columns = np.arange(len(scores))
    if (faint := len(scores) - exact) > 0:
        # Ranking by fourth powers detects an edge at a single lag as well as one at many lags.
        squares, size = scores**2, -(-faint // _BINS)
        ranked = np.argsort(-np.einsum("pl,pl->p", squares, squares) * allowed)
        columns = np.empty(len(scores), int)
        columns[ranked] = np.r_[:exact, exact + np.arange(faint) // size]
        typical = _typical_scores(squares.take(ranked[exact:], axis=0), size)
        scores, chosen = (
            np.r_[scores[ranked[:exact]], typical],
            ranked[np.r_[:exact, exact : len(ranked) : size]],
        )
    factors = BayesFactors(scores, settings)
    if prior is None:
        own = factors.learn_prior(edges[chosen], np.bincount(columns, allowed))
        prior = replace(own, columns=columns)
    log_odds = factors.log_odds(prior.of(chosen))
    log_odds[exact:] = np.minimum(log_odds[exact:], 0)
    return log_odds[columns], prior


def _typical_scores(squares: Array, size: int) -> Array:
    """For each bin of `size` pairs, the root mean square of each order statistic of the |scores|.

    These change little if a pair changes bins. Lags rotate and signs alternate from bin to bin.
    """
    firsts, width = np.arange(0, len(squares), size), squares.shape[1]
    means = (
        np.add.reduceat(np.sort(squares), firsts) / np.diff(np.r_[firsts, len(squares)])[:, None]
    )
    bins = np.arange(len(firsts))[:, None]
    turned = np.take_along_axis(np.sqrt(means), (bins + np.arange(width)) % width, axis=1)
    scores: Array = turned * (-1) ** bins
    return scores


class BayesFactors:
    """How much more likely each pair's scores are under each kind of edge than under none."""

    def __init__(self, scores: Array, settings: EdgeSettings) -> None:
        self._settings, self._pool = settings, enclosing_workers()
        profiles, self._first_shapes = _shapes(scores.shape[1] // 2, settings.edge_decays)
        # The axes are the two directions, the shapes, the sizes and the lags.
        variances = profiles[:, None] * np.array(settings.edge_sizes)[:, None]
        variances = np.stack([variances, variances[..., ::-1]])
        self._shares = self._pool.shares(len(scores), len(profiles), cached=True)
        self._log_scale = np.empty(len(scores))
        self._factors = np.empty((*variances.shape[1:3], len(scores)), np.float32)

        def fill(some: slice) -> None:
            self._log_scale[some], self._factors[..., some] = _factors(scores[some], variances)

        self._pool.each(fill, self._shares)
        positive = (scores * np.abs(scores)).sum(axis=1) > 0
        self._signs = np.stack([positive, ~positive])

    def log_odds(self, prior: Prior) -> Array:
        """The posterior log-odds of an edge, for each pair."""
        return self._posterior(prior)[0]

    def learn_prior(self, edges: Array, counts: Array | None = None) -> Prior:
        """Fit the prior by EM, from `edges`. Each pair's prior leaves that pair out.

        `counts` has the number of allowed pairs that each row of scores represents, by default 1.
        """
        shape_count, size_count, pairs = self._factors.shape
        counts = np.ones(pairs) if counts is None else counts
        chances, count = edges * (1.0 * (allowed := counts > 0)), max(counts.sum(), 1)
        shapes, sizes = np.zeros((shape_count, pairs)), np.zeros((size_count, pairs))
        for _ in range(self._settings.prior_rounds):
            other_edges = np.maximum(counts @ chances - chances, 0)
            other_absent = (
                np.maximum(count - 1 - other_edges, 0) + self._settings.prior_absent_share * count
            )
            prior = Prior(
                (other_edges + self._settings.prior_edges) / other_absent,
                _shares_among_others(chances * shapes, counts, self._first_shapes),
                _shares_among_others(chances * sizes, counts, 1 / size_count),
                _shares_among_others(chances * self._signs, counts, 1 / 2),
            )
            log_odds, shapes, sizes = self._posterior(prior)
            chances = expit(log_odds) * allowed
        return prior

    def _posterior(self, prior: Prior) -> tuple[Array, Array, Array]:
        """The log-odds of an edge, and the chances of each shape and size if there is one."""
        shapes, sizes = prior.shapes.astype(np.float32), prior.sizes.astype(np.float32)
        total = np.empty(len(self._log_scale), np.float32)

        def update(some: slice) -> None:
            factors = self._factors[..., some]
            by_shape = np.einsum("kzp,zp->kp", factors, sizes[:, some]) * shapes[:, some]
            total[some] = by_shape.sum(axis=0)
            sizes[:, some] *= np.einsum("kzp,kp->zp", factors, shapes[:, some]) / total[some]
            shapes[:, some] = by_shape / total[some]

        self._pool.each(update, self._shares)
        sign = 2 * (prior.signs * self._signs).sum(axis=0)
        log_odds = self._log_scale + np.log(prior.odds * total * sign)
        return log_odds, shapes, sizes


def _factors(scores: Array, variances: Array) -> tuple[Array, Array]:
    """Each pair's log scale, and its Bayes factors divided by that scale, by shape and size."""
    kept, squares = variances / (1 + variances), scores.T**2
    factors = np.tensordot(kept / 2, squares, 1)
    factors -= np.log1p(variances).sum(axis=3, keepdims=True) / 2
    log_scale = factors.max(axis=(0, 1, 2))
    factors -= log_scale
    # Once scaled, they need only single precision, which halves the work of EM.
    factors = np.exp(factors.astype(np.float32).clip(min=-40))
    # The Gaussian prior is weighted by the signal's square (Johnson and Rossell's moment prior), so
    # that it expects no edge of nearly zero strength.
    totals = variances.sum(axis=3, keepdims=True)
    moments = np.tensordot((kept**2 / totals).astype(np.float32), squares.astype(np.float32), 1)
    moments += (kept.sum(axis=3, keepdims=True) / totals).astype(np.float32)
    return log_scale, np.einsum("dkzp,dkzp->kzp", factors, moments) / 2


def _shares_among_others(chances: Array, counts: Array, first_guess: Array | float) -> Array:
    """Leave-one-out shares of each category among the edges. `first_guess` is a pseudo-count."""
    shares: Array = (chances @ counts + first_guess)[:, None] - chances
    shares /= shares.sum(axis=0)
    return shares


def _shapes(order: int, rates: tuple[float, ...]) -> tuple[Array, Array]:
    """Each shape's variance at lags −n..n, and the first guess at how common the shape is.

    Half of the edges are expected to use one lag alone, most often a short one. The others decay,
    either from lag 0 to both sides or from lag 1 onward.
    """
    lags, steps = np.arange(-order, order + 1), np.arange(order + 1)
    single, weights = 1.0 * (lags == steps[:, None]), 1 / (1 + steps)
    if not order:
        return single, weights
    decays = np.array(rates)[:, None]
    spread = np.vstack([decays ** np.abs(lags), decays ** np.abs(lags - 1) * (lags > 0)])
    spread /= np.sqrt(spread.sum(axis=1, keepdims=True))
    weights = np.r_[weights / weights.sum(), np.full(len(spread), 1 / len(spread))] / 2
    return np.vstack([single, spread]), weights
