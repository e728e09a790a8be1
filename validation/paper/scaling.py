"""The high-dimensional experiment, and growth in the order and the period.

These are timed, so everything runs in turn.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from validation.paper import plots
from validation.paper.contest import (
    AUTOMATIC,
    EXACT,
    OURS,
    PAPER,
    SOLVERS,
    Row,
    Setting,
    drawn,
    solved,
    spectrum_of,
)

# The paper's three values of λ_S, as multiples of the middle one.
_SPARSE_FACTORS = (100 / 146.25, 1.0, 350 / 146.25)
_MOVING_AVERAGE = 0.8
_TIGHT = 1e-9


def large(setting: Setting) -> Iterator[Row]:
    """Three sparse penalties, as multiples of the noise level"""
    channels, order, edges, length, period = (
        (6, 2, 3, 1500, 8) if setting.quick else (80, 24, 158, 15_000, 64)
    )
    experiment = drawn(channels, order, edges, length, setting.seeds[0])
    for factor in _SPARSE_FACTORS:
        problem = experiment.problem(order, period, factor)
        for name in SOLVERS:
            answer = solved(name, problem, time_limit=setting.time_limit or 100)
            yield {"penalty": factor, "contender": name} | experiment.answer_row(answer)
    yield {"contender": AUTOMATIC} | experiment.automatic(n_jobs=setting.jobs)[1]


def order(setting: Setting) -> Iterator[Row]:
    """AR processes of order n, and one ARMA process fitted at order n, with N = max(16, 4n)"""
    channels, length = (5, 600) if setting.quick else (20, 10_000)
    seed, rows = setting.seeds[0], []
    arma = drawn(channels, 2, channels // 2, length, seed, _MOVING_AVERAGE)
    for process in ("AR", "ARMA"):
        for n in (1, 2) if setting.quick else (2, 4, 8, 16, 32, 64):
            experiment = (
                drawn(channels, n, channels // 2, length, seed) if process == "AR" else arma
            )
            problem, limit = experiment.problem(n, None), setting.time_limit or 40
            scores = {
                name: experiment.answer_row(solved(name, problem, time_limit=limit))
                for name in (PAPER, EXACT, OURS)
            }
            scores[AUTOMATIC] = experiment.automatic(max_order=n)[1]
            for name, score in scores.items():
                rows.append({"process": process, "n": n, "contender": name} | score)
                yield rows[-1]
    plots.orders(rows, setting.out)


def period(setting: Setting) -> Iterator[Row]:
    """The reciprocal optimum against the exact one"""
    channels, n, length = (5, 1, 600) if setting.quick else (20, 8, 10_000)
    seed, rows = setting.seeds[0], []
    for process, own_order, weight in (("AR", n, 0.0), ("ARMA", 2, _MOVING_AVERAGE)):
        experiment = drawn(channels, own_order, channels // 2, length, seed, weight)
        problem = experiment.problem(n, None)
        exact = solved(EXACT, problem, tol=_TIGHT, time_limit=setting.time_limit)
        limit = replace(experiment, spectrum=spectrum_of(exact))
        for count in (2 * n + 1, 3 * n, 4 * n, 6 * n, 8 * n, 16 * n, 32 * n):
            answer = solved(OURS, replace(problem, period=count), tol=_TIGHT)
            if answer.status == "unbounded":  # the period is too short for these lags
                continue
            rows.append(
                {
                    "process": process,
                    "N": count,
                    "objective from exact": abs(answer.objective - exact.objective) / channels,
                    "spectrum from exact": float(np.mean(limit.errors(spectrum_of(answer)))),
                    "error": experiment.answer_row(answer)["error"],
                    "exact error": experiment.answer_row(exact)["error"],
                    "gaps / m": (answer.gap + exact.gap) / channels,
                }
            )
            yield rows[-1]
    plots.periods(rows, setting.out)
