"""Families of random test problems, small enough for CVXPY to reach a duality gap of 1e-6."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from slgm_cvx.core.arrays import Array, adjoint, integer
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.limits import check_channels
from slgm_cvx.core.problem import Problem
from slgm_cvx.crosscheck.paths import LONG_PERIOD
from slgm_cvx.datasets import load_example
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers.dispatch import solve_quietly

_MOST_ATTEMPTS = 100


def _series(
    source: "_Source", order: int, latent: int = 1, density: float = 0.3, length: int = 400
) -> Array:
    rng, channels = source.rng, source.channels(extra=(0 if order else 3) + (latent > 1))
    n_edges = round(density * channels * (channels - 1) / 2)
    return random_model(channels, order, n_edges=n_edges, n_latent=latent, seed=rng).sample(
        length, rng
    )


def _problem(rng: Generator, series: Array, order: int, period: int | None = None) -> Problem:
    """The standardised series' problem, at penalties that allow both edges and a low-rank part."""
    standard = (series - series.mean(axis=0)) / series.std(axis=0)
    sparse_penalty = rng.uniform(0.04, 0.12) * (order + 1)
    return Problem(
        sample_lags(standard, order),
        period or int(rng.integers(2 * order + 3, 2 * order + 7)),
        sparse_penalty=sparse_penalty,
        rank_penalty=sparse_penalty * rng.uniform(0.9, 1.8),
    )


@dataclass(frozen=True)
class _Source:
    """One instance's random generator, and its order and number of channels (None: at random)."""

    rng: Generator
    fixed_order: int | None
    fixed_channels: int | None

    def channels(self, extra: int = 0) -> int:
        return self.fixed_channels or int(self.rng.integers(4, 7)) + extra

    def order(self, least: int = 1) -> int:
        return int(self.rng.integers(least, 3)) if self.fixed_order is None else self.fixed_order


def _plain(source: _Source, latent: int = 1, density: float = 0.3, length: int = 400) -> Problem:
    order = source.order()
    return _problem(source.rng, _series(source, order, latent, density, length), order)


def _with_period(source: _Source, extra: int) -> Problem:
    order = source.order()
    return _problem(source.rng, _series(source, order), order, 2 * order + extra)


def _scaled_penalties(problem: Problem, sparse: float | Array = 1, rank: float = 1) -> Problem:
    return replace(
        problem,
        sparse_penalty=problem.sparse_penalty * sparse,
        rank_penalty=problem.rank_penalty * rank,
    )


def _weighted(source: _Source, special: float | None = None) -> Problem:
    problem = _plain(source)
    shape = (problem.n_channels, problem.n_channels)
    weights = 10 ** source.rng.uniform(-0.7, 0.7, shape)
    if special is not None:
        weights[source.rng.random(shape) < 0.25] = special
        weights[0, 1] = special
    return _scaled_penalties(problem, np.triu(weights, 1) + np.triu(weights, 1).T)


def _weighted_rank(source: _Source) -> Problem:
    """The rank penalty is a vector, a matrix, or the first lags of a positive definite spectrum.

    The Fourier transform of those lags alone is often indefinite.
    """
    problem, form = _plain(source), int(source.rng.integers(1, 4))
    grid, channels = FrequencyGrid(problem.order, problem.period), problem.n_channels
    real, imaginary = source.rng.standard_normal((2, len(grid.weights), channels, channels))
    roots = (real + 1j * imaginary) * 10 ** source.rng.uniform(
        -0.3, 0.3, (len(grid.weights), channels, 1)
    )
    blocks = grid.band(grid.hermitian(roots @ adjoint(roots) + 0.2 * np.eye(channels)))
    blocks *= problem.rank_penalty / np.diag(blocks[0]).mean()
    return replace(problem, rank_penalty={1: np.diag(blocks[0]), 2: blocks[0], 3: blocks}[form])


def _filtered(source: _Source, pole: float, period: int) -> Problem:
    return _problem(source.rng, lfilter([1], [1, -pole], _series(source, 1), axis=0), 1, period)


def _indefinite(source: _Source) -> Problem:
    while True:
        problem = _filtered(source, source.rng.uniform(0.6, 0.8), int(source.rng.integers(8, 12)))
        if np.linalg.eigvalsh(FrequencyGrid(1, problem.period).symbol(problem.lags)).min() < -0.1:
            return problem


def _few_samples(source: _Source) -> Problem:
    """By default, 5 to 12 rows for at least 26 parameters. A fixed order n adds n rows."""
    rows = int(source.rng.integers(5, 13)) + (source.fixed_order or 0)
    return _scaled_penalties(_plain(source, length=rows), 3, 3)


def _badly_scaled(source: _Source) -> Problem:
    """Variances that differ by factors up to 10⁴ share one penalty, in units from 1e-8 to 1e8."""
    return _in_units(_plain(source), source.rng, 8, 1)


def _in_units(problem: Problem, rng: Generator, shared: float, own: float) -> Problem:
    """Rescaled by a common factor within 10^±`shared`, and each channel within 10^±`own`.

    The penalties are multiplied by the square of the common factor.
    """
    unit = 10 ** rng.uniform(-shared, shared)
    scales = unit * 10 ** rng.uniform(-own, own, problem.n_channels)
    scaled = replace(problem, lags=problem.lags * np.outer(scales, scales))
    return _scaled_penalties(scaled, unit**2, unit**2)


def _nearly_singular(source: _Source) -> Problem:
    """One channel is the sum of two others, but for noise of 1e-4 to 1e-2 of their size.

    A penalty on those three pairs would hide that, so they have little or none.
    """
    order, noise = source.order(least=0), 10 ** source.rng.uniform(-4, -2)
    series = source.rng.standard_normal((300, channels := source.fixed_channels or 5))
    series[:, 3] = series[:, 0] + series[:, 1] + noise * series[:, 3]
    problem = _problem(source.rng, series, order)
    weights = np.full((channels, channels), float(source.rng.integers(2)))
    weights[np.ix_([0, 1, 3], [0, 1, 3])] = source.rng.choice([0, noise**2, noise])
    return _scaled_penalties(problem, weights, source.rng.choice([1, np.inf]))


def _real_slice(source: _Source, name: str) -> Problem:
    values = load_example(name).to_numpy()
    first, order = int(source.rng.integers(0, 60)), source.order()
    columns = source.rng.choice(values.shape[1], source.channels(), replace=False)
    period = max(int(source.rng.integers(9, 13)), 2 * order + 1)
    return _problem(source.rng, values[first : first + 140, columns], order, period)


def _long_period(source: _Source) -> Problem:
    problem = _plain(source)
    return replace(problem, period=max(LONG_PERIOD, problem.period))


def _with_norm(source: _Source, norm: str, exponent: float) -> Problem:
    """An instance of any other family, with this norm in its sparse penalty.

    Its dual norm is smaller than the default's, so the penalty is divided by (order + 1)^exponent.
    """
    others = [name for name in FAMILIES if name not in _NORM_FAMILIES]
    problem = FAMILIES[
        source.rng.choice(_suited(others, source.fixed_order, source.fixed_channels))
    ](source)
    return _scaled_penalties(replace(problem, sparse_norm=norm), (problem.order + 1) ** -exponent)


FAMILIES: dict[str, Callable[[_Source], Problem]] = {
    "even period": lambda source: _with_period(source, 2 * int(source.rng.integers(1, 4))),
    "odd period": lambda source: _with_period(source, 2 * int(source.rng.integers(1, 4)) + 1),
    "least period": lambda source: _with_period(source, 1),
    "order 0": lambda source: _problem(
        source.rng, _series(source, 0, 2), 0, int(source.rng.integers(1, 4))
    ),
    "no latent": lambda source: _plain(source, latent=0),
    "several latents": lambda source: _plain(source, latent=int(source.rng.integers(2, 4))),
    "empty graph": lambda source: _scaled_penalties(_plain(source, density=0), sparse=4),
    "full graph": lambda source: _scaled_penalties(_plain(source, density=1), 0.1, 0.4),
    "L = 0": lambda source: _scaled_penalties(_plain(source), rank=30),
    "sparse only": lambda source: _scaled_penalties(_plain(source), rank=np.inf),
    "weighted penalty": _weighted,
    "zero penalties": lambda source: _weighted(source, 0),
    "infinite penalties": lambda source: _weighted(source, np.inf),
    "indefinite symbol": _indefinite,
    "near-unit root": lambda source: _filtered(
        source, source.rng.choice([-1, 1]) * source.rng.uniform(0.95, 0.995), 10
    ),
    "few samples": _few_samples,
    "badly scaled": _badly_scaled,
    "fMRI slice": lambda source: _real_slice(source, "fmri"),
    "macrodata slice": lambda source: _real_slice(source, "macrodata"),
    "exact AR limit": _long_period,
    "nearly singular": _nearly_singular,
    "graphical lasso": lambda source: _scaled_penalties(
        _problem(source.rng, _series(source, 0, 0), 0, 1), rank=np.inf
    ),
    "weighted rank penalty": _weighted_rank,
    "l2 norm": lambda source: _with_norm(source, "l2", 0.7),
    "l1 norm": lambda source: _with_norm(source, "l1", 1.1),
}
_NORM_FAMILIES = ("l2 norm", "l1 norm")
# Another solver need not support these variants, so it gets them only if they are asked for.
_BY_DEFAULT = [name for name in FAMILIES if name not in ("weighted rank penalty", *_NORM_FAMILIES)]
_ONLY_AT_ORDER = {"order 0": 0, "graphical lasso": 0, "indefinite symbol": 1, "near-unit root": 1}
_MOST_CHANNELS = {"fMRI slice": 31, "macrodata slice": 10}
# At order 0, neither the period nor the norm makes a difference.
_NEED_LAGS = ("even period", "odd period", "least period", "exact AR limit", *_NORM_FAMILIES)


def draw(
    seed: int,
    index: int,
    families: Sequence[str] | None = None,
    attempt: int = 0,
    order: int | None = None,
    channels: int | None = None,
) -> tuple[str, Problem]:
    """The family and problem of instance `index`. They do not depend on how many are drawn."""
    chosen = _suited(_BY_DEFAULT if families is None else _named(families), order, channels)
    family, rng = chosen[index % len(chosen)], np.random.default_rng([seed, index, attempt])
    # Rescale, since unit variances would hide a solver's failure to undo its own standardisation.
    return family, _in_units(FAMILIES[family](_Source(rng, order, channels)), rng, 0.3, 0.1)


def draw_solvable(
    seed: int,
    index: int,
    families: Sequence[str] | None,
    order: int | None = None,
    channels: int | None = None,
) -> tuple[str, Problem]:
    """As `draw`, but redrawn until the problem has an optimum."""
    for attempt in range(_MOST_ATTEMPTS):
        family, problem = draw(seed, index, families, attempt, order, channels)
        if solve_quietly(problem, tol=1).gap < np.inf:
            return family, problem
    raise ValueError(f"no instance of {slug(family)} at order {problem.order} has an optimum")


def _suited(families: Sequence[str], order: int | None, channels: int | None) -> list[str]:
    """Those of the families that have instances of this order and with so many channels."""
    suited, wanted = list(families), []
    if order is not None:
        wanted.append(f"of order {integer(order, 'order', 0)}")
        suited = [name for name in suited if _ONLY_AT_ORDER.get(name, order) == order]
        suited = [name for name in suited if order or name not in _NEED_LAGS]
    if channels is not None:
        wanted.append(f"with {integer(channels, 'channels', 4)} channels")
        check_channels(channels)
        suited = [name for name in suited if channels <= _MOST_CHANNELS.get(name, channels)]
    if not suited:
        names = ", ".join(map(slug, families))
        raise ValueError(f"there are no instances {' '.join(wanted)} in {names}")
    return suited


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
