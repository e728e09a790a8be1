"""The low-dimensional experiment: a grid of penalties, chosen on held-out samples."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from slgm_cvx import Problem, sample_lags
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.circulant import FrequencyGrid
from validation.paper import plots
from validation.paper.contest import (
    AUTOMATIC,
    EXACT,
    FREQUENCIES,
    OURS,
    PAPER,
    Answer,
    Experiment,
    Row,
    Setting,
    drawn,
    rank_of,
    solved,
    spectrum_of,
)
from validation.paper.residuals import residual_curves

_FINE_PERIOD = 256
_PRINTED = {"lambda_s": 95, "lambda_l": 5.4}
_MEANS = ("edges", "misclassified", "error")


@dataclass(frozen=True)
class _Size:
    channels: int = 20
    order: int = 8
    edges: int = 10
    period: int = 30
    length: int = 1000
    held_out: int = 500
    grid: int = 5


@dataclass(frozen=True, eq=False)
class _Draw:
    """One seed's scores, and what the plots need."""

    rows: dict[str, Row]
    patterns: dict[str, tuple[Array, int]]
    errors: dict[str, Array]
    grids: dict[str, list[tuple[Array, int]]]
    problems: list[Problem]
    chosen: dict[str, int]


def small(setting: Setting) -> Iterator[Row]:
    """Means over the seeds, at the penalties chosen on held-out samples"""
    size = _Size(5, 1, 2, 32, 400, 200, 2) if setting.quick else _Size()
    draws = Parallel(setting.jobs)(delayed(_draw)(size, seed) for seed in setting.seeds)
    for name in draws[0].rows:
        rows = [draw.rows[name] for draw in draws]
        yield {
            "contender": name,
            **{key: float(np.mean([row[key] for row in rows])) for key in _MEANS},
            "median error": float(np.median([row["error"] for row in rows])),
            "most error": max(row["error"] for row in rows),
            "one latent": f"{sum(row['latent'] == 1 for row in rows)} of {len(rows)}",
            "certified": f"{sum(row['status'] == 'optimal' for row in rows)} of {len(rows)}",
        }
    first, out = draws[0], setting.out
    plots.grids(first.grids, first.problems, first.chosen, first.patterns["true"][0], out)
    plots.patterns(first.patterns, out)
    plots.errors({name: [draw.errors[name] for draw in draws] for name in first.errors}, out)
    plots.residuals(residual_curves(first.problems[first.chosen[PAPER]], setting), out)


def _draw(size: _Size, seed: int) -> _Draw:
    whole = drawn(size.channels, size.order, size.edges, 2 * size.length, seed)
    training = replace(whole, series=whole.series[: size.length])
    test = sample_lags(whole.series[-size.held_out :], size.order)
    factors = np.linspace(0.5, 1.5, size.grid).tolist()
    problems = [training.problem(size.order, size.period, *ab) for ab in product(factors, factors)]
    draw = _Draw({}, {"true": (whole.adjacency, 1)}, {}, {}, problems, {})
    for name in (PAPER, EXACT, OURS):
        answers = [solved(name, problem) for problem in problems]
        grid = FrequencyGrid(size.order, _FINE_PERIOD if name == EXACT else size.period)
        best = draw.chosen[name] = int(np.argmin([_loss(one, test, grid) for one in answers]))
        draw.grids[name] = [(answer.adjacency, rank_of(answer)) for answer in answers]
        draw.rows[name] = training.answer_row(answers[best])
        draw.patterns[name] = draw.grids[name][best]
        draw.errors[name] = training.errors(spectrum_of(answers[best]))
    model, draw.rows[AUTOMATIC] = training.automatic()
    draw.patterns[AUTOMATIC] = model.adjacency_, model.n_latent_
    draw.errors[AUTOMATIC] = training.errors(model.spectrum(FREQUENCIES))
    draw.rows.update(_references(size, training, whole))
    return draw


def _references(size: _Size, training: Experiment, whole: Experiment) -> Iterator[tuple[str, Row]]:
    """Fits that tell where the error comes from."""
    yield "automatic, unshrunk", training.automatic(shrink=False)[1]
    graph = np.where(training.adjacency, 0, np.inf)
    told = {"order": size.order, "n_latent": 1, "sparse_penalty": graph, "whiten": False}
    yield "told the structure, unshrunk", training.automatic(shrink=False, **told)[1]
    yield "told the structure", training.automatic(**told)[1]
    yield "automatic, twice the samples", whole.automatic()[1]
    lags = sample_lags(training.series, size.order)
    printed = solved(OURS, Problem.from_paper(lags, size.period, **_PRINTED))
    yield "our ADMM, the paper's λ", training.answer_row(printed)


def _loss(answer: Answer, lags: Array, grid: FrequencyGrid) -> float:
    precision = answer.sparse - answer.low_rank
    return grid.loss(lags, precision)
