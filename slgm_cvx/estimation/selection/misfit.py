"""The dependence that a recording spreads over pairs without an edge, when no model quite fits.

Measurement noise, mixing and non-linearity make every pair significant in a long recording. They
spread a little dependence over all pairs, and more over pairs that are two strong edges apart.
"""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.settings import SETTINGS


def typical_size(deviances: Array) -> float:
    """The mean of the deviances weighted by themselves, which the many small ones hardly move."""
    return float(deviances @ deviances / max(deviances.sum(), 1))


def misfit_allowance(
    scores: Array, significant: Array, graph: Array, length: int
) -> tuple[float, Array] | None:
    """The deviance that misfit could give any pair, and what each pair could get on top by leaks.

    Both are above chance. The result is None unless most faint pairs are `significant`, or most of
    the m pairs with the largest leaks. So a sparse graph that fits keeps its faintest edges.
    """
    width = scores.shape[1]
    excess = (scores**2).sum(axis=1) - width
    dependence = np.maximum(excess, 0)
    typical = typical_size(dependence)
    leaks = _leaks(dependence, graph, length)
    faint = excess < SETTINGS.faint_share * typical
    leaky = np.flatnonzero((excess < leaks) & (leaks > width + SETTINGS.visible_leak))
    leakiest = leaky[np.argsort(leaks[leaky])[-len(graph) :]]
    majorities = [(2 * significant[group] - 1).sum() for group in (faint, leakiest)]
    if max(majorities) <= SETTINGS.misfit_majority:
        return None
    background = max(excess[faint].sum() / max(faint.sum(), 1), 0)
    return min(SETTINGS.misfit_multiple * background, SETTINGS.faint_share * typical), leaks


def _leaks(dependence: Array, graph: Array, length: int) -> Array:
    """For each pair, the deviance that its strongest path of two edges could leak into it."""
    pairs = np.triu_indices(len(graph), 1)
    coherence, products = np.zeros(graph.shape), np.zeros(graph.shape)
    coherence[pairs] = -np.expm1(-dependence / length)
    for linked, strengths in zip(graph, coherence + coherence.T, strict=True):
        ends = np.ix_(linked, linked)
        products[ends] = np.maximum(products[ends], np.outer(strengths[linked], strengths[linked]))
    leaks: Array = -SETTINGS.leak_multiple * length * np.log1p(-np.minimum(products[pairs], 0.99))
    return leaks
