"""How often the 95% intervals hold the truth. Each function gives one flag for each interval."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from slgm_cvx import LatentGraphicalModel, changes, differences
from slgm_cvx.core.arrays import Array
from slgm_cvx.fitted.edges import coherence_profile
from slgm_cvx.simulate import TrueModel, random_model

Flags = dict[str, list[bool]]
# An edge is clear if its strength is so many times 1/√T.
_CLEAR = 6


def _truth(seed: int, drivers: int) -> TrueModel:
    strength = {"edge_strength": 0.95, "own_dynamics": 0.1} if seed % 3 == 0 else {}
    return random_model(
        10, 1 + seed % 2, n_edges=6 + seed % 7, n_latent=drivers, seed=seed, **strength
    )


def _strengths(truth: TrueModel, table: Array) -> Array:
    return coherence_profile(truth.sparse, *table[:, :2].astype(int).T)[0]


def _held(values: Array, limits: Array) -> list[bool]:
    return list((limits[:, 0] <= values) & (values <= limits[:, 1]))


def _clear_edges(model: LatentGraphicalModel, truth: TrueModel) -> list[bool]:
    table = model.edges_[["source", "target", "strength_low", "strength_high"]].to_numpy(float)
    clear = (strengths := _strengths(truth, table)) > _CLEAR / np.sqrt(model.n_samples_)
    return _held(strengths[clear], table[clear, 2:])


def one_series(seed: int, prices: bool = False) -> Flags:
    """2000 rows, with a driver in every other pair of seeds. `prices` have them as log returns."""
    series = (truth := _truth(seed, seed // 2 % 2)).sample(2005, seed)
    series = 100 * np.exp(np.cumsum(series / 100, axis=0)) if prices else series
    model = LatentGraphicalModel(log_returns=prices, progress=False).fit(series[:-5])
    limits = model.forecast_interval(5)[["low", "high"]].to_numpy().reshape(5, -1, 2)
    return {
        "clear edges beside a driver" if truth.n_latent else "clear edges": _clear_edges(
            model, truth
        ),
        "forecasts 1 step ahead": _held(series[-5], limits[0]),
        "forecasts 5 steps ahead": _held(series[-1], limits[4]),
    }


def _varied(truth: TrueModel, factors: Array | float) -> TrueModel:
    """With its edges multiplied by these factors."""
    return replace(truth, sparse=truth.sparse * np.where(truth.adjacency, factors, 1))


def _subjects(truth: TrueModel, count: int, rng: np.random.Generator) -> list[Array]:
    """In each, each edge is from 30% to 100% as strong as in `truth`, and so 65% on average."""
    shares = np.triu(rng.uniform(0.3, 1, (count, *truth.adjacency.shape)))
    return [_varied(truth, one + one.T).sample(200, rng) for one in shares]


def study(seed: int) -> Flags:
    """16 subjects of 200 rows."""
    truth = random_model(8, 1, n_edges=4, n_latent=0, edge_strength=0.7, seed=seed)
    subjects = _subjects(truth, 16, np.random.default_rng(seed))
    model = LatentGraphicalModel(progress=False).fit(subjects)
    return {"clear edges": _clear_edges(model, _varied(truth, 0.65))}


def two_sides(seed: int) -> Flags:
    """The second side's edges are 60% as strong. Odd seeds have 12 subjects on each side."""
    truth, rng = (
        random_model(8, 1, n_edges=4, n_latent=0, edge_strength=0.7, seed=seed),
        np.random.default_rng(seed),
    )
    models = [truth, _varied(truth, 0.6)]
    sides = [_subjects(one, 12, rng) if seed % 2 else one.sample(1500, rng) for one in models]
    found = differences(*sides, progress=False).edges
    table = found[["source", "target", "difference_low", "difference_high"]].to_numpy(float)
    first, second = (_strengths(_varied(one, 0.65 if seed % 2 else 1), table) for one in models)
    return {"differences": _held((second - first)[first > 0], table[first > 0, 2:])}


def one_change(seed: int) -> Flags:
    """A link appears after 600 of 1000 rows."""
    series = np.random.default_rng(seed).standard_normal((1000, 4))
    series[600:, 1] += 0.5 * series[599:-1, 0]
    limits = changes(series, progress=False).dates[["low", "high"]].to_numpy()
    return {"the row of a change": [any(_held(np.array(600), limits))] * bool(len(limits))}


CASES: dict[str, Callable[[int], Flags]] = {
    "one series": one_series,
    "prices": partial(one_series, prices=True),
    "a study": study,
    "two sides": two_sides,
    "a change": one_change,
}
