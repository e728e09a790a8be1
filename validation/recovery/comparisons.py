"""Simulated groups and changes, on which `differences` and `changes` are scored.

Every model has 12 channels, 8 edges, order 2 and one driver. The driver is added to the channels,
so that its strength and the graph can be changed one at a time.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

from slgm_cvx import LatentGraphicalModel, changes, differences
from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.simulate import TrueModel, random_model

CHANNELS, LENGTH, LEVEL = 12, 3000, 0.05
Scores = dict[str, float]


@dataclass(frozen=True, eq=False)
class Population:
    """`loadings` has the driver's filter, and `edge` is the pair of median strength."""

    sparse: Array
    loadings: Array
    edge: tuple[int, int]

    def series(
        self,
        rng: np.random.Generator,
        rows: int,
        edge: float = 1,
        driver: float = 1,
        spread: float = 0,
        memory: float = 0,
    ) -> Array:
        """`edge` and `driver` are factors, and `spread` is how much subjects vary.

        Each channel is filtered by an AR(1) with the coefficient `memory`.
        """
        factors = np.triu(rng.uniform(1 - 1.5 * spread, 1 + spread / 2, (CHANNELS, CHANNELS)), 1)
        factors[self.edge] *= edge
        sparse = self.sparse * (factors + factors.T + np.eye(CHANNELS))
        own = TrueModel(sparse, 0 * sparse, 0).sample(rows, rng)
        shocks = rng.standard_normal(rows + len(self.loadings))
        loadings = self.loadings * driver * rng.uniform(1 - spread, 1 + spread, CHANNELS)
        common = sum(np.outer(shocks[lag : lag + rows], tap) for lag, tap in enumerate(loadings))
        series: Array = (own + common) * rng.uniform(1 - spread, 1 + spread, CHANNELS)
        return np.asarray(lfilter([1], [1, -memory], series, axis=0))


def population(rng: np.random.Generator, clear: bool = False) -> Population:
    """With `random_model`'s default strengths, or with those of the `clear` simulated series."""
    strengths = {"edge_strength": 0.95, "own_dynamics": 0.1} if clear else {}
    truth = random_model(CHANNELS, 2, n_edges=8, n_latent=0, seed=rng, **strengths)
    own = diagonals(truth.sparse)[0]
    squares = (truth.sparse**2).sum(axis=0) / np.outer(own, own)
    ranked = sorted(truth.edges, key=lambda pair: squares[pair] + squares[pair[::-1]])
    loadings = rng.standard_normal((2, CHANNELS)) * [[0.5], [0.25]]
    return Population(truth.sparse, loadings, ranked[len(ranked) // 2])


def _timed(test: Callable[[], Any], pooled: Any, groups: Any) -> tuple[Any, Scores]:
    started = time.perf_counter()
    LatentGraphicalModel(progress=False).fit(pooled, groups=groups)
    middle = time.perf_counter()
    return test(), {"× one fit": (time.perf_counter() - middle) / (middle - started)}


def two_groups(seed: int, timed: bool, usual_memory: float = 0, **change: float) -> Scores:
    """10 subjects of 300 rows against 15 of 900. Which group has the `change` alternates."""
    rng = np.random.default_rng(seed)
    model, usual = population(rng), {"memory": usual_memory}
    first, second = (
        [
            model.series(rng, rows, spread=0.2, **(change if seed % 2 == n else usual))
            for _ in range(size)
        ]
        for n, (size, rows) in enumerate(((10, 300), (15, 900)))
    )
    test = partial(differences, first, second, fdr=LEVEL, progress=False)
    found, scores = _timed(test, first + second, np.arange(25)) if timed else (test(), {})
    scores |= {"p < 0.05": found.p_value < LEVEL, "drivers' p < 0.05": found.driver_p_value < LEVEL}
    return scores | _edge_scores(found.edges[found.edges["differs"]], model, "edge" in change)


def one_recording(
    seed: int,
    timed: bool,
    gain: float = 1,
    clear: bool = False,
    usual_memory: float = 0,
    **change: float,
) -> Scores:
    """The `change` ends somewhere in the middle half, and there one channel takes on the `gain`."""
    rng = np.random.default_rng(seed)
    model, row = population(rng, clear), int(rng.integers(LENGTH // 4, 3 * LENGTH // 4))
    before = model.series(rng, row, **change)
    series = np.vstack([before, model.series(rng, LENGTH - row, memory=usual_memory)])
    series[row:, model.edge[0]] *= gain
    test = partial(changes, series, alpha=LEVEL, progress=False)
    found, scores = _timed(test, series, None) if timed else (test(), {})
    near = np.abs(found.edges["time"] - row) <= LENGTH / 20
    scores |= {"p < 0.05": found.p_value < LEVEL} | _edge_scores(
        found.edges, model, "edge" in change
    )
    if "edge" in change:
        scores["within 5%"] = _edge_scores(found.edges[near], model, True)["edge found"]
    return scores


def _edge_scores(edges: Any, model: Population, changed: bool) -> Scores:
    if not changed:
        return {"any edge": bool(len(edges))}
    right = (edges["source"] == model.edge[0]) & (edges["target"] == model.edge[1])
    return {"edge found": right.any(), "false share": (~right).sum() / max(len(edges), 1)}


#: For each case, whether the graph stays the same, and what scores one seed.
CASES: dict[str, tuple[bool, Callable[[int, bool], Scores]]] = {
    "groups: no difference": (True, two_groups),
    "groups: a driver twice as strong": (True, partial(two_groups, driver=2)),
    "groups: other autocorrelations": (True, partial(two_groups, usual_memory=0.4, memory=0.7)),
    "groups: an edge absent": (False, partial(two_groups, edge=0)),
    "groups: an edge of the other sign": (False, partial(two_groups, edge=-1)),
    "series: stationary": (True, one_recording),
    "series: a channel's variance steps": (True, partial(one_recording, gain=3)),
    "series: a driver's strength steps": (True, partial(one_recording, driver=2)),
    "series: the autocorrelations step": (
        True,
        partial(one_recording, usual_memory=0.4, memory=0.7),
    ),
    "series: an edge appears": (False, partial(one_recording, edge=0)),
    "series: a clear edge appears": (False, partial(one_recording, clear=True, edge=0)),
}
