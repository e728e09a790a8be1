"""The comparisons. Each yields rows, which the command prints as one table."""

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from slgm_cvx import Problem, Solution, audit, solve
from slgm_cvx.core.penalty import NORMS
from validation.benchmark.contenders import (
    TOL,
    Trial,
    by_cvxpy,
    by_library,
    by_solve,
    loosest_tolerance,
)
from validation.benchmark.glasso import glasso_rows
from validation.benchmark.instances import synthetic
from validation.benchmark.measure import Contender, in_turns, isolated, measure, race
from validation.benchmark.memory import memory_rows
from validation.benchmark.reading import reading_rows
from validation.benchmark.release import checked_out, timed_in
from validation.benchmark.whole_fit import (
    conditioning_rows,
    growth_rows,
    subject_rows,
    whole_fit_rows,
    wide_rows,
)

Row = dict[str, Any]
_PATH_LENGTH = 20
_RIVALS: dict[str, Contender] = {
    "SCS primal": partial(by_cvxpy, side="primal", solver="SCS"),
    "SCS dual": partial(by_cvxpy, side="dual", solver="SCS"),
    "Clarabel primal": partial(by_cvxpy, side="primal", solver="CLARABEL"),
    "paper": partial(by_solve, method="paper"),
}


@dataclass(frozen=True)
class Setting:
    problems: dict[str, Problem]
    seed: int
    time_limit: float
    rival_channels: int
    sweep: float
    quick: bool
    recordings: list[Path]
    turns: int
    release: str | None


def _row(instance: str, contender: str, trial: Trial, ours: Trial, setting: Setting) -> Row:
    return {
        "instance": instance,
        "contender": contender,
        "seconds": trial.seconds,
        "× ADMM": trial.seconds / ours.seconds,
        "sweeps": trial.seconds / setting.sweep,
        "iterations": trial.iterations,
        "gap / m": trial.error,
        "reached": trial.error <= TOL,
        "peak MB": trial.peak_bytes / 1e6,
        "curve": trial.curve,
    }


def rivals(setting: Setting) -> Iterator[Row]:
    """The ADMM against CVXPY and the paper's algorithm"""
    for name, problem in setting.problems.items():
        runs = {"ADMM": partial(_trial_or_reason, by_solve, problem, np.inf)}
        for rival, one in _RIVALS.items() if problem.n_channels <= setting.rival_channels else ():
            runs[rival] = partial(_trial_or_reason, one, problem, setting.time_limit)
        found = in_turns(runs, setting.turns, lambda trial: getattr(trial, "seconds", np.inf))
        if isinstance(ours := found["ADMM"], str):
            raise ValueError(f"the ADMM failed on {name}: {ours}")
        for contender, trial in found.items():
            if isinstance(trial, str):
                yield {"instance": name, "contender": contender, "note": trial}
            else:
                yield _row(name, contender, trial, ours, setting)


def _trial_or_reason(contender: Contender, problem: Problem, time_limit: float) -> Trial | str:
    try:
        return measure(contender, problem, time_limit)
    except Exception as error:  # a refusal or a crash is this rival's result
        return str(error)


def release(setting: Setting) -> Iterator[Row]:
    """One solve, against an earlier release"""
    if setting.release is None:
        return
    with checked_out(setting.release) as folder:
        for name, problem in setting.problems.items():
            runs = {
                "now": partial(timed_in, None, problem),
                "then": partial(timed_in, folder, problem),
            }
            now, then = in_turns(runs, setting.turns, itemgetter("seconds")).values()
            faster = then["seconds"] / now["seconds"]
            yield {"instance": name, **now, "times faster than the release": faster}


def norms(setting: Setting) -> Iterator[Row]:
    """Each norm's time over that of the paper's, at the same penalties"""
    for name, problem in setting.problems.items():
        runs = {
            norm: partial(measure, by_solve, replace(problem, sparse_norm=norm), np.inf)
            for norm in NORMS
        }
        found = in_turns(runs, setting.turns, attrgetter("seconds"))
        ratios = {norm: trial.seconds / found["max"].seconds for norm, trial in found.items()}
        yield {"instance": name, **ratios, "reached": all(t.error <= TOL for t in found.values())}


def static(setting: Setting) -> Iterator[Row]:
    """Order 0, against libraries that are stopped as soon as their objective is as accurate"""
    sizes = (12,) if setting.quick else (200, 500)
    problems = {
        f"static{m}": synthetic(m, 0, 1, 5 * m, setting.seed, latent=m // 40 + 1) for m in sizes
    }
    # The covariances of the larger real recordings are far worse conditioned.
    problems |= {
        f"{name}, lag 0": Problem(
            given.lags[:1], sparse_penalty=given.sparse_penalty, rank_penalty=given.rank_penalty
        )
        for name, given in setting.problems.items()
        if given.n_channels >= 50 and np.linalg.cond(given.lags[0]) > 100
    }
    for name, problem in problems.items():
        contenders: dict[str, Contender] = {"ADMM": by_solve}
        for library in ("GGLasso", "regain"):
            if find_spec(library.lower()) is None:
                yield {"instance": name, "contender": library, "note": "not installed"}
                continue
            tolerance = isolated(loosest_tolerance, problem, library, setting.time_limit)
            contenders[library] = partial(by_library, library=library, tolerance=tolerance)
        found = race(contenders, problem, np.inf, setting.turns)
        for contender, trial in found.items():
            yield _row(name, contender, trial, found["ADMM"], setting)


def glasso(setting: Setting) -> Iterator[Row]:
    """The graphical lasso, against glassoFast at the same accuracy"""
    return glasso_rows(setting.recordings, setting.seed, setting.quick, setting.turns)


def sparse_only(setting: Setting) -> Iterator[Row]:
    """One solve without L, against an earlier release"""
    wide = {name: one for name, one in setting.problems.items() if one.n_channels >= 64}
    problems = {name: replace(one, rank_penalty=np.inf) for name, one in wide.items()}
    return release(replace(setting, problems=problems))


def path(setting: Setting) -> Iterator[Row]:
    """20 sparse penalties from twice to half the instance's, warm-started and cold"""
    for name, problem in setting.problems.items():
        if problem.n_channels < 50:
            yield {"instance": name, **isolated(_path_here, problem)}


def _path_here(problem: Problem) -> Row:
    solve(problem)
    seconds, iterations, errors = np.zeros(2), np.zeros(2, int), []
    previous: Solution | None = None
    for factor in np.geomspace(2, 0.5, _PATH_LENGTH):
        step = replace(problem, sparse_penalty=factor * problem.sparse_penalty)
        for column, start in enumerate((None, previous)):
            started = time.perf_counter()
            previous = solve(step, tol=TOL, warm_start=start)
            seconds[column] += time.perf_counter() - started
            iterations[column] += previous.iterations
            errors.append(not audit(previous, tol=TOL))
    return {
        "cold seconds": seconds[0],
        "warm seconds": seconds[1],
        "warm / cold": seconds[1] / seconds[0],
        "cold iterations": int(iterations[0]),
        "warm iterations": int(iterations[1]),
        "reached": not any(errors),
    }


def threads(setting: Setting) -> Iterator[Row]:
    """Two threads against one"""
    for name, problem in setting.problems.items():
        if problem.n_channels >= 50 or setting.quick:
            pools = {f"{count}": partial(by_solve, threads=count) for count in (1, 2)}
            one, two = race(pools, problem, np.inf, setting.turns).values()
            yield {
                "instance": name,
                "one thread": one.seconds,
                "two threads": two.seconds,
                "speed-up": one.seconds / two.seconds,
                "reached": max(one.error, two.error) <= TOL,
            }


def growth(setting: Setting) -> Iterator[Row]:
    """Cost against the period, the order and the channels"""
    sizes = [(30, 8, period) for period in (64, 160, 320, 640)]
    sizes += [(30, order, 256) for order in (4, 12, 25, 50, 100)] + [(300, 8, 32)]
    for channels, order, period in [(5, 1, 8), (5, 1, 16)] if setting.quick else sizes:
        problem = synthetic(channels, order, period, 15000, setting.seed)
        trial = measure(by_solve, problem, np.inf)
        yield {
            "m": channels,
            "n": order,
            "N": period,
            "seconds": trial.seconds,
            "iterations": trial.iterations,
            "ms / iteration": 1e3 * trial.seconds / trial.iterations,
            "peak MB": trial.peak_bytes / 1e6,
            "reached": trial.error <= TOL,
        }


def reading(setting: Setting) -> Iterator[Row]:
    """The file reader, on 20 channels"""
    return reading_rows(100 if setting.quick else 50_000)


def memory(setting: Setting) -> Iterator[Row]:
    """The estimates behind the memory limit"""
    return memory_rows(setting.quick)


def fit(setting: Setting) -> Iterator[Row]:
    """The automatic fit, with default settings"""
    with checked_out(setting.release) if setting.release else nullcontext() as folder:
        yield from whole_fit_rows(
            setting.recordings, setting.seed, setting.quick, setting.turns, folder
        )


def wide(setting: Setting) -> Iterator[Row]:
    """The automatic fit of hundreds of channels"""
    with checked_out(setting.release) if setting.release else nullcontext() as folder:
        yield from wide_rows(setting.seed, setting.quick, setting.turns, folder)


def conditioning(setting: Setting) -> Iterator[Row]:
    """The automatic fit of each recording, against that of a simulated series of its size"""
    return conditioning_rows(setting.recordings, setting.seed, setting.turns)


def width(setting: Setting) -> Iterator[Row]:
    """The automatic fit, against the channels and the rows"""
    return growth_rows(setting.seed, setting.quick)


def subjects(setting: Setting) -> Iterator[Row]:
    """The automatic fit of a study, against the number of its subjects"""
    return subject_rows(setting.seed, setting.quick, setting.turns)


SUITES: dict[str, Callable[[Setting], Iterator[Row]]] = {
    suite.__name__: suite
    for suite in (
        fit,
        wide,
        conditioning,
        width,
        subjects,
        release,
        sparse_only,
        glasso,
        norms,
        rivals,
        static,
        path,
        threads,
        growth,
        reading,
        memory,
    )
}


def speedups_over_scs(rows: list[Row]) -> dict[str, float]:
    """For each instance, the time of the faster SCS model over the ADMM's."""
    speedups: dict[str, float] = {}
    for row in rows:
        if row["contender"].startswith("SCS") and "seconds" in row:
            speedups[row["instance"]] = min(row["× ADMM"], speedups.get(row["instance"], np.inf))
    return speedups
