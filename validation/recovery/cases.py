"""Series with a known graph: simulated, or read from a folder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from slgm_cvx.core.arrays import Array
from slgm_cvx.simulate import random_model

# With these, a model's edges can nearly all be found at the noise-level penalties, unaided.
CLEAR: dict[str, Any] = {"edge_strength": 0.95, "own_dynamics": 0.1}
_LOG_RETURNS = ("danube",)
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
        "VAR with factors": partial(var_with_factors, channels=channels, length=length),
        "independent AR": partial(independent_ar, channels=channels, length=length),
    }


def recorded(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return table.map(np.log).diff().iloc[1:] if path.stem in _LOG_RETURNS else table


def with_known_links(folder: Path) -> Iterator[tuple[str, list[Case]]]:
    """Each NAME.csv that has a NAME.edges.csv: whole, in thirds, and as a short wide recording."""
    for links in sorted(folder.glob("*.edges.csv")):
        name = links.name.removesuffix(".edges.csv")
        table = recorded(folder / f"{name}.csv")
        series, adjacency = table.to_numpy(float), np.zeros((table.shape[1],) * 2, bool)
        ends = [table.columns.get_indexer(pd.Index(end)) for _, end in pd.read_csv(links).items()]
        adjacency[ends[0], ends[1]] = adjacency[ends[1], ends[0]] = ends[0] != ends[1]
        yield name, [Case(series, adjacency, None)]
        yield f"{name}, thirds", [Case(part, adjacency, None) for part in np.array_split(series, 3)]
        if (copies := 50 // len(adjacency)) > 2 and len(series) >= copies * _SHORT:
            wide = np.hstack(np.split(series[: copies * _SHORT], copies))
            graph = np.kron(np.eye(copies), adjacency) > 0
            yield f"{name}, {copies} stretches side by side", [Case(wide, graph, None)]
