"""Series with a known graph: simulated, or read from a folder."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.simulate import random_model

# With these, a model's edges can nearly all be found at the noise-level penalties, unaided.
CLEAR: dict[str, Any] = {"edge_strength": 0.95, "own_dynamics": 0.1}
_SHORT = 200


@dataclass(frozen=True, eq=False)
class Case:
    """`n_latent` is None where it is not known."""

    series: Array
    adjacency: Array
    n_latent: int | None


def latent_ar(
    seed: int, channels: int, order: int, length: int, edges: int, **strengths: float
) -> Case:
    truth = random_model(channels, order, n_edges=edges, n_latent=seed % 3, seed=seed, **strengths)
    return Case(truth.sample(length, seed), truth.adjacency, truth.n_latent)


def weak_evidence(seed: int, channels: int, length: int) -> Case:
    """Many faint edges in a short recording, with no driver or one."""
    truth = random_model(channels, 2, n_edges=3 * channels // 2, n_latent=seed % 2, seed=seed)
    return Case(truth.sample(length, seed), truth.adjacency, truth.n_latent)


def short_independent_ar(seed: int) -> Case:
    """From 5 to 25 channels, and from 150 to 600 rows."""
    channels, length = np.random.default_rng([seed, 1]).integers((5, 150), (26, 601)).tolist()
    return independent_ar(seed, channels, length)


def independent_ar(seed: int, channels: int, length: int) -> Case:
    """Each channel has its own pair of poles."""
    rng = np.random.default_rng(seed)
    poles = rng.uniform(0.2, 0.9, channels) * np.exp(1j * rng.uniform(0, np.pi, channels))
    columns = [
        lfilter([1], np.poly([pole, pole.conjugate()]).real, rng.standard_normal(length + 200))
        for pole in poles
    ]
    return Case(np.transpose(columns)[200:], np.zeros((channels, channels), bool), 0)


def var_with_factors(seed: int, channels: int, length: int) -> Case:
    """A sparse VAR of order 3 plus strong AR(1) factors, which no latent AR model holds exactly.

    The graph also joins the parents of a common child.
    """
    rng, factors = np.random.default_rng(seed), seed % 3
    taps = np.zeros((3, channels, channels))
    taps[0] = np.diag(rng.uniform(0, 0.7, channels))
    for p, q in rng.permutation(np.transpose(np.triu_indices(channels, 1)))[: channels // 2]:
        taps[rng.integers(3), p, q] = rng.choice([-1, 1]) * rng.uniform(0.25, 0.5)
    series = rng.standard_normal((length + 200, channels))
    for step in range(3, len(series)):
        series[step] += np.einsum("jpq,jq->p", taps, series[step - 3 : step][::-1])
    common = lfilter([1], [1, -0.5], rng.standard_normal((len(series), factors)), axis=0)
    series += common @ rng.standard_normal((factors, channels))
    parents = (taps != 0).any(axis=0)
    return Case(series[200:], (parents.T @ parents) & ~np.eye(channels, dtype=bool), factors)


def trees_with_factors(seed: int, quick: bool = False) -> Case:
    """Strong delayed links plus one to three factors, at a size and a length drawn at random.

    No channel has two parents. In the inverse spectrum, the factors need more lags than the links.
    """
    rng, factors = np.random.default_rng(seed), seed % 3 + 1
    channels, length = int(rng.integers(4 + 4 * factors, 26)), int(rng.choice([1000, 4000, 15000]))
    if quick:
        channels, length = 6, 300
    series, graph = rng.standard_normal((length, channels)), np.zeros((channels, channels), bool)
    children = rng.permutation(np.arange(1, channels))[: channels // 2]
    parents = [rng.integers(child) for child in children]
    for child, parent in sorted(zip(children, parents, strict=True)):
        delay, weight = rng.integers(1, 4), rng.choice([-1, 1]) * rng.uniform(0.3, 0.9)
        series[delay:, child] += weight * series[:-delay, parent]
        graph[child, parent] = graph[parent, child] = True
    memory = rng.choice([0, 0.5])
    common = lfilter([1], [1, -memory], rng.standard_normal((length, factors)), axis=0)
    series += common @ (rng.uniform(0.3, 0.9) * rng.standard_normal((factors, channels)))
    return Case(series, graph, factors)


def linked_sectors(seed: int, factors: int, quick: bool = False) -> Case:
    """Returns of 16 to 30 stocks over 250 to 500 days, with a market factor or without.

    About two thirds of the stocks lie in sectors of two to four, in which every pair is linked.
    """
    rng = np.random.default_rng([seed, 2])
    channels, length = (8, 300) if quick else rng.integers((16, 250), (31, 501)).tolist()
    sizes = rng.integers(2, 5, round(channels / 4.5))
    sector = np.r_[np.repeat(np.arange(len(sizes)), sizes), len(sizes) + np.arange(channels)]
    sector = sector[:channels]
    graph = (sector[:, None] == sector) & ~np.eye(channels, dtype=bool)
    correlation = np.eye(channels) + graph * rng.uniform(0.3, 0.5, sector.max() + 1)[sector]
    series = rng.standard_normal((length, channels)) @ np.linalg.cholesky(correlation).T
    series += rng.standard_normal((length, factors)) @ rng.uniform(0.5, 1.2, (factors, channels))
    return Case(series, graph, factors)


def crowded_graph(seed: int, channels: int, edges: int, length: int) -> Case:
    """One strong factor beside a random graph, whose edges are equally strong and of either sign.

    All channels have the same first-order memory.
    """
    rng = np.random.default_rng([seed, 3])
    signs = np.zeros(channels * (channels - 1) // 2)
    signs[rng.choice(len(signs), edges, replace=False)] = rng.choice([-1, 1], edges)
    links = squareform(signs)
    covariance = np.linalg.inv(np.eye(channels) + 0.82 * links / np.linalg.norm(links, 2))
    root = np.linalg.cholesky(covariance) / np.sqrt(covariance.diagonal())[:, None]
    shocks = rng.standard_normal((length + 50, channels)) @ root.T
    shocks += np.outer(rng.standard_normal(len(shocks)), rng.uniform(0.6, 1, channels))
    return Case(lfilter([1], [1, -0.4], shocks, axis=0)[50:], links != 0, 1)


def families(quick: bool) -> dict[str, Callable[[int], Case]]:
    channels, order, length = (6, 1, 300) if quick else (20, 8, 1000)
    sized = partial(latent_ar, channels=channels, order=order, length=length, edges=channels // 2)
    wide = 8 if quick else 50
    return {
        "latent AR": partial(sized, **CLEAR),
        "latent AR, long": partial(sized, length=4 * length, **CLEAR),
        "latent AR, faint edges": sized,
        "latent AR, short": partial(
            latent_ar, channels=wide, order=1, length=_SHORT, edges=wide // 2, **CLEAR
        ),
        "latent AR, order 2": partial(sized, order=2, length=2 * length, edges=channels),
        "weak evidence": partial(weak_evidence, channels=channels, length=300),
        "VAR with factors": partial(var_with_factors, channels=channels, length=length),
        "trees with factors": partial(trees_with_factors, quick=quick),
        "sectors and a market": partial(linked_sectors, factors=1, quick=quick),
        "sectors alone": partial(linked_sectors, factors=0, quick=quick),
        "crowded, 40 edges": partial(
            crowded_graph, channels=channels, edges=2 * channels, length=2 * length
        ),
        "crowded, 15 edges": partial(crowded_graph, channels=10, edges=15, length=2 * length),
        "independent AR": short_independent_ar,
    }


def known_graphs(folder: Path) -> dict[str, list[Case]]:
    """The recordings FAMILY/NAME.npz, with `series` and `links`, by family.

    Those in the folder `measured` have nothing in common, so each is a family of its own.
    """
    found: dict[str, list[Case]] = {}
    for path in sorted(folder.glob("*/*.npz")):
        with np.load(path) as arrays:
            series, links = arrays["series"].astype(float), arrays["links"].astype(bool)
        graph = (links | links.T) & ~np.eye(len(links), dtype=bool)
        family = path.stem if path.parent.name == "measured" else path.parent.name
        found.setdefault(family, []).append(Case(series, graph, None))
    return found
