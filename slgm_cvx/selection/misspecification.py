"""The dependence that pairs without an edge show when no model quite fits the recording.

Measurement noise, mixing and non-linearity make every pair significant in a long recording. They
spread a little dependence over all pairs, and more over pairs that are two strong edges apart.
A pair's `excess` is its deviance less the number of its lags, which is what chance gives it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import num_obs_y

from slgm_cvx.core.arrays import Array
from slgm_cvx.selection.settings import EdgeSettings


@dataclass(frozen=True)
class Threshold:
    """The excess that misspecification could give a pair, and that an edge must therefore exceed.

    It is `background`, plus `leak_multiple` times the pair's entry in `leaks`.
    """

    background: float
    leak_multiple: float


def estimated_threshold(
    excess: Array, leaks: Array, chances: Array, settings: EdgeSettings
) -> Threshold:
    """The threshold, from each pair's excess, its leaks and its `chances` of being an edge.

    The sign of misspecification is that faint pairs are probable edges, or that the pairs with the
    largest leaks are. The threshold rises smoothly with the share of those that are, so a sparse
    graph that fits keeps its faintest edges.
    """
    dependence = np.maximum(excess, 0)
    # The mean weighted by the values themselves is that of a typical edge.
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
    """For each pair, the deviance that its strongest path of two edges has."""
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
