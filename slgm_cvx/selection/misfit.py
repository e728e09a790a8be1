"""The dependence that a recording spreads over pairs without an edge, when no model quite fits.

Measurement noise, mixing and non-linearity make every pair significant in a long recording. They
spread a little dependence over all pairs, and more over pairs that are two strong edges apart.
`excess` is always each pair's deviance less what chance gives it.
"""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.selection.settings import EdgeSettings


def background(excess: Array, settings: EdgeSettings) -> float:
    """The deviance that misfit could give any pair: a multiple of what the faint pairs have."""
    ceiling, faint = _faint_pairs(excess, settings)
    mean = max(faint @ excess / max(faint.sum(), 1), 0)
    return min(settings.misfit_multiple * mean, ceiling)


def misfit_allowance(
    excess: Array, width: int, chances: Array, graph: Array, length: int, settings: EdgeSettings
) -> tuple[float, Array]:
    """The `background`, and what each pair could get on top by leaks, as far as misfit shows.

    It shows in the `chances` of an edge. Both results fade to zero unless most faint pairs are
    likely edges, or most of the m pairs with the largest leaks. So a sparse graph that fits keeps
    its faintest edges. `width` is the number of a pair's lags.
    """
    leaks = _leaks(np.maximum(excess, 0), graph, length) * settings.leak_multiple
    leaky = (excess < leaks) & (leaks > width + settings.visible_leak)
    leakiest = leaky & (leaks >= np.sort(leaks * leaky)[-len(graph) :][0])
    degree = max(
        _support(chances, group, settings.misfit_majority)
        for group in (_faint_pairs(excess, settings)[1], 1.0 * leakiest)
    )
    return degree * background(excess, settings), degree * leaks


def _support(chances: Array, members: Array, majority: int) -> float:
    """From 0 to 1, as the likely edges among `members` go from 7 to 9 in 16."""
    lead = members @ (2 * chances - 1) - majority
    return float(np.clip(0.5 + lead / (members.sum() / 4 + majority), 0, 1))


def _faint_pairs(excess: Array, settings: EdgeSettings) -> tuple[float, Array]:
    """The excess below which a pair is faint, and how far each pair is so, from 0 to 1."""
    dependence = np.maximum(excess, 0)
    # The mean weighted by the values themselves is that of a typical edge.
    ceiling = settings.faint_share * float(dependence @ dependence / max(dependence.sum(), 1))
    return ceiling, 1 / (1 + (dependence / max(ceiling, 1e-9)) ** 4)


def _leaks(dependence: Array, graph: Array, length: int) -> Array:
    """For each pair, the deviance that its strongest path of two edges has."""
    pairs = np.triu_indices(len(graph), 1)
    coherence, products = np.zeros(graph.shape), np.zeros(graph.shape)
    coherence[pairs] = -np.expm1(-dependence / length)
    strengths = (coherence + coherence.T) * graph
    # The paths through each channel's strongest neighbour, then through its second, and so on.
    for middles in np.argsort(-strengths, axis=1).T[: graph.sum(axis=1).max()]:
        first_edges = np.take_along_axis(strengths, middles[:, None], 1)
        np.maximum(products, first_edges * strengths[middles], out=products)
    return -length * np.log1p(-np.minimum(products[pairs], 0.99))
