"""The kinds of instance. Each is small, so that the generic solvers can reach 1e-6."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.problem import Problem
from slgm_cvx.crosscheck.limit import LONG_PERIOD
from slgm_cvx.datasets import load_example
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers.dispatch import solve_quietly


def _series(
    rng: Generator, order: int, latent: int = 1, density: float = 0.3, length: int = 400
) -> Array:
    channels = int(rng.integers(4, 7)) + (0 if order else 3) + (latent > 1)
    n_edges = round(density * channels * (channels - 1) / 2)
    return random_model(channels, order, n_edges=n_edges, n_latent=latent, seed=rng).sample(
        length, rng
    )


def _problem(rng: Generator, series: Array, order: int, period: int | None = None) -> Problem:
    """Standardised lags, with penalties in the range where S and L compete."""
    standard = (series - series.mean(axis=0)) / series.std(axis=0)
    sparse_penalty = rng.uniform(0.04, 0.12) * (order + 1)
    return Problem(
        sample_lags(standard, order),
        period or int(rng.integers(2 * order + 3, 2 * order + 7)),
        sparse_penalty=sparse_penalty,
        rank_penalty=sparse_penalty * rng.uniform(0.9, 1.8),
    )


def _order(rng: Generator) -> int:
    return int(rng.integers(1, 3))


def _plain(rng: Generator, latent: int = 1, density: float = 0.3, length: int = 400) -> Problem:
    order = _order(rng)
    return _problem(rng, _series(rng, order, latent, density, length), order)


def _with_period(rng: Generator, extra: int) -> Problem:
    order = _order(rng)
    return _problem(rng, _series(rng, order), order, 2 * order + extra)


def _scaled_penalties(problem: Problem, sparse: float | Array = 1, rank: float = 1) -> Problem:
    return replace(
        problem,
        sparse_penalty=problem.sparse_penalty * sparse,
        rank_penalty=problem.rank_penalty * rank,
    )


def _weighted(rng: Generator, special: float | None = None) -> Problem:
    problem = _plain(rng)
    shape = (problem.n_channels, problem.n_channels)
    weights = 10 ** rng.uniform(-0.7, 0.7, shape)
    if special is not None:
        weights[rng.random(shape) < 0.25] = special
        weights[0, 1] = special
    return _scaled_penalties(problem, np.triu(weights, 1) + np.triu(weights, 1).T)


def _weighted_rank(rng: Generator) -> Problem:
    """W is a vector, a matrix, or the band of a spectrum, whose own symbol is often indefinite."""
    problem, form = _plain(rng), int(rng.integers(1, 4))
    grid, channels = FrequencyGrid(problem.order, problem.period), problem.n_channels
    real, imaginary = rng.standard_normal((2, len(grid.weights), channels, channels))
    roots = (real + 1j * imaginary) * 10 ** rng.uniform(-0.3, 0.3, (len(grid.weights), channels, 1))
    blocks = grid.band(grid.hermitian(roots @ adjoint(roots) + 0.2 * np.eye(channels)))
    blocks *= problem.rank_penalty / np.diag(blocks[0]).mean()
    return replace(problem, rank_penalty={1: np.diag(blocks[0]), 2: blocks[0], 3: blocks}[form])


def _filtered(rng: Generator, pole: float, period: int) -> Problem:
    return _problem(rng, lfilter([1], [1, -pole], _series(rng, 1), axis=0), 1, period)


def _indefinite(rng: Generator) -> Problem:
    while True:
        problem = _filtered(rng, rng.uniform(0.6, 0.8), int(rng.integers(8, 12)))
        if np.linalg.eigvalsh(FrequencyGrid(1, problem.period).symbol(problem.lags)).min() < -0.1:
            return problem


def _few_samples(rng: Generator) -> Problem:
    """At most 12 rows, for at least 26 parameters."""
    return _scaled_penalties(_plain(rng, length=int(rng.integers(5, 13))), 3, 3)


def _badly_scaled(rng: Generator) -> Problem:
    """Variances up to 10⁴ apart under one penalty, in units from 1e-8 to 1e8."""
    problem, unit = _plain(rng), 10 ** rng.uniform(-8, 8)
    scales = unit * 10 ** rng.uniform(-1, 1, problem.n_channels)
    scaled = replace(problem, lags=problem.lags * np.outer(scales, scales))
    return _scaled_penalties(scaled, unit**2, unit**2)


def _nearly_singular(rng: Generator) -> Problem:
    """One channel is the sum of two others, but for noise of 1e-4 to 1e-2 of their size.

    A penalty on those three pairs would hide that, so they pay little or nothing.
    """
    order, noise = int(rng.integers(0, 3)), 10 ** rng.uniform(-4, -2)
    series = rng.standard_normal((300, 5))
    series[:, 3] = series[:, 0] + series[:, 1] + noise * series[:, 3]
    problem = _problem(rng, series, order)
    weights = np.full((5, 5), float(rng.integers(2)))
    weights[np.ix_([0, 1, 3], [0, 1, 3])] = rng.choice([0, noise**2, noise])
    return _scaled_penalties(problem, weights, rng.choice([1, np.inf]))


def _real_slice(rng: Generator, name: str) -> Problem:
    values = load_example(name).to_numpy()
    first, order = int(rng.integers(0, 60)), _order(rng)
    columns = rng.choice(values.shape[1], int(rng.integers(4, 7)), replace=False)
    return _problem(rng, values[first : first + 140, columns], order, int(rng.integers(9, 13)))


FAMILIES: dict[str, Callable[[Generator], Problem]] = {
    "even period": lambda rng: _with_period(rng, 2 * int(rng.integers(1, 4))),
    "odd period": lambda rng: _with_period(rng, 2 * int(rng.integers(1, 4)) + 1),
    "least period": lambda rng: _with_period(rng, 1),
    "order 0": lambda rng: _problem(rng, _series(rng, 0, 2), 0, int(rng.integers(1, 4))),
    "no latent": lambda rng: _plain(rng, latent=0),
    "several latents": lambda rng: _plain(rng, latent=int(rng.integers(2, 4))),
    "empty graph": lambda rng: _scaled_penalties(_plain(rng, density=0), sparse=4),
    "full graph": lambda rng: _scaled_penalties(_plain(rng, density=1), 0.1, 0.4),
    "L = 0": lambda rng: _scaled_penalties(_plain(rng), rank=30),
    "sparse only": lambda rng: _scaled_penalties(_plain(rng), rank=np.inf),
    "weighted penalty": _weighted,
    "zero penalties": lambda rng: _weighted(rng, 0),
    "infinite penalties": lambda rng: _weighted(rng, np.inf),
    "indefinite symbol": _indefinite,
    "near-unit root": lambda rng: _filtered(
        rng, rng.choice([-1, 1]) * rng.uniform(0.95, 0.995), 10
    ),
    "few samples": _few_samples,
    "badly scaled": _badly_scaled,
    "fMRI slice": lambda rng: _real_slice(rng, "fmri"),
    "macrodata slice": lambda rng: _real_slice(rng, "macrodata"),
    "exact AR limit": lambda rng: replace(_plain(rng), period=LONG_PERIOD),
    "nearly singular": _nearly_singular,
    "graphical lasso": lambda rng: _scaled_penalties(
        _problem(rng, _series(rng, 0, 0), 0, 1), rank=np.inf
    ),
    "weighted rank penalty": _weighted_rank,
}
# Another solver need not take an array as its rank penalty, so it gets that family only by name.
_BY_DEFAULT = [name for name in FAMILIES if name != "weighted rank penalty"]


def draw(
    seed: int, index: int, families: Sequence[str] | None = None, attempt: int = 0
) -> tuple[str, Problem]:
    """Instance `index` of a campaign, which does not depend on the campaign's size."""
    chosen = _BY_DEFAULT if families is None else _named(families)
    family = chosen[index % len(chosen)]
    return family, FAMILIES[family](np.random.default_rng([seed, index, attempt]))


def draw_solvable(seed: int, index: int, families: Sequence[str] | None) -> tuple[str, Problem]:
    """The first attempt that has an optimum."""
    attempt = 0
    while True:
        family, problem = draw(seed, index, families, attempt)
        if solve_quietly(problem, tol=1).gap < np.inf:
            return family, problem
        attempt += 1


def slug(family: str) -> str:
    """The name as a file or a command line can have it: "L = 0" is "l-0"."""
    return re.sub(r"[\W_]+", "-", family.strip().lower())


def _named(names: Sequence[str]) -> list[str]:
    known = {slug(family): family for family in FAMILIES}
    names = [names] if isinstance(names, str) else names
    for name in names or [""]:
        if slug(name) not in known:
            raise ValueError(f"there is no family {name!r}; the families are {', '.join(known)}")
    return [known[slug(name)] for name in names]
