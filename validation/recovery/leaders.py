"""How often an edge gets the right leader, and how often one that has none gets one."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array


def leader_counts(path: Path) -> Array:
    """Of a recording's one-way links: those found, those with a leader, and those rightly so."""
    with np.load(path) as arrays:
        series, links = arrays["series"], arrays["links"]
    counts = np.zeros(3, int)
    edges: list[Any] = list(LatentGraphicalModel(progress=False).fit(series).edges_.itertuples())
    for edge in edges:
        forward, backward = links[edge.source, edge.target], links[edge.target, edge.source]
        if forward != backward:
            right = edge.leader == (edge.source if forward else edge.target)
            counts += [1, edge.leader is not None, right]
    return counts


def simultaneous_series(seed: int) -> Array:
    """Ten channels with memory, in five pairs that are linked only within the same step.

    By turns, the shocks of a pair are correlated, one follows the other's present value, or the
    first holds and a driver moves them all.
    """
    rng = np.random.default_rng(seed)
    length = int(rng.integers(500, 3000))
    shocks, memories = rng.standard_normal((10, length)), rng.uniform(0, 0.9, 10)
    series = np.empty_like(shocks)
    for channel, memory in enumerate(memories):
        if channel % 2:
            source = series if seed % 3 == 1 else shocks
            shocks[channel] += rng.choice([-1, 1]) * rng.uniform(0.3, 0.8) * source[channel - 1]
        series[channel] = lfilter([1.0], [1.0, -memory], shocks[channel])
    if seed % 3 == 2:
        driver = lfilter([1.0], [1.0, -0.5], rng.standard_normal(length))
        series += np.outer(rng.uniform(0.4, 1, 10), driver)
    return series.T
