"""Studies of many subjects: groups whose edges vary, diaries and panels, and real cohorts."""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.random import Generator

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from slgm_cvx.selection.stability import overlap

RATES = (0.01, 0.05, 0.1, 0.2)
#: People, days and prompts a day. A panel has one "day".
DESIGNS = {
    "diary, 3 prompts": (20, 30, 3),
    "diary, 4 prompts": (20, 30, 4),
    "diary, 6 prompts": (20, 14, 6),
    "panel, 4 waves": (300, 1, 4),
}
_CHANNELS, _RUN_IN = 12, 50


def varied_group(rng: Generator, count: int, own_links: bool) -> tuple[list[Array], Array]:
    """Subjects of 200 rows, and the graph of the five links that they share.

    Those links vary by half of their strength. Five more pairs vary as much about 0. With
    `own_links`, every third subject has a strong link that no other has.
    """
    # The shared links have no channel in common, so they are the whole graph.
    shared, others = rng.permutation(_CHANNELS)[:10].reshape(5, 2), np.triu_indices(_CHANNELS, 1)
    graph = np.zeros((_CHANNELS, _CHANNELS), bool)
    graph[*shared.T] = graph[*shared.T[::-1]] = True
    pairs = np.vstack([shared, rng.permutation(np.transpose(others)[~graph[others]])])
    lags, means = rng.integers(2, size=len(pairs)), np.zeros(len(pairs))
    means[:5] = rng.choice([-1, 1], 5) * rng.uniform(0.25, 0.45, 5)
    subjects = []
    for index in range(count):
        strengths = means + 0.15 * rng.standard_normal(len(pairs)) * (np.arange(len(pairs)) < 10)
        strengths[10 + index % (len(pairs) - 10)] = 0.8 * (own_links and index % 3 == 0)
        shocks = rng.standard_normal((201, _CHANNELS))
        series = shocks.copy()
        for (p, q), lag, strength in zip(pairs, lags, strengths, strict=True):
            series[:, q] += strength * np.roll(shocks[:, p], lag)
        subjects.append(series[1:] * 10 ** rng.uniform(-1, 1))
    return subjects, graph


def group_scores(seed: int, count: int, own_links: bool) -> dict[str, float]:
    """The share of false edges at each of the `RATES`, and that of the links found by default."""
    subjects, links = varied_group(np.random.default_rng(seed), count, own_links)
    model = LatentGraphicalModel(progress=False).fit(subjects)
    found = {rate: np.less_equal(np.array(model.edge_qvalues_), rate) for rate in RATES}
    scores = {f"fdr={q}": (one & ~links).sum() / max(one.sum(), 1) for q, one in found.items()}
    return scores | {"links found": model.adjacency_[links].mean(), "drivers": model.n_latent_}


def short_trials(rng: Generator, people: int, days: int, prompts: int) -> tuple[Array, Array]:
    """Trials of four channels, and their VAR: 0.5 on its diagonal, and 0.3 from 0 to 1."""
    coefficients = 0.5 * np.eye(4)
    coefficients[1, 0] = 0.3
    series = rng.standard_normal((people, days, _RUN_IN + prompts, 4))
    for step in range(1, _RUN_IN + prompts):
        series[:, :, step] += series[:, :, step - 1] @ coefficients.T
    series += 2 * rng.standard_normal((people, 1, 1, 4))
    return series[:, :, _RUN_IN:].reshape(-1, prompts, 4), coefficients


def short_trial_scores(seed: int, design: tuple[int, int, int]) -> dict[str, float]:
    """The errors of the effects at lag 1, and the share of their 95% intervals that cover."""
    trials, truth = short_trials(np.random.default_rng(seed), *design)
    people = np.arange(design[0]).repeat(design[1])
    model = LatentGraphicalModel(progress=False).fit(trials, groups=people)
    table: Any = model.effects_
    table = table[table["lag"] == 1]
    errors = table["coefficient"] - truth[table["target"], table["source"]]
    return {
        "bias of 0.5": errors[table["source"] == table["target"]].mean(),
        "bias of 0.3": errors[(table["source"] == 0) & (table["target"] == 1)].mean(),
        "coverage": (errors.abs() < 1.96 * table["standard_error"]).mean(),
        "edge found": model.adjacency_[0, 1],
        "a false edge": model.adjacency_.sum() > 2 * model.adjacency_[0, 1],
    }


def replication(models: list[LatentGraphicalModel]) -> dict[str, Any]:
    """How alike the fits of disjoint groups are."""
    overlaps = [overlap(a.adjacency_, b.adjacency_) for a, b in combinations(models, 2)]
    return {
        "mean overlap": float(np.mean(overlaps)),
        "edges": " ".join(str(len(one.edges_)) for one in models),
        "drivers": " ".join(str(one.n_latent_) for one in models),
    }
