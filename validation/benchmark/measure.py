"""Running a contender in a process of its own, so that its peak memory is its own."""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from slgm_cvx import Problem
from validation.benchmark.contenders import Trial

Result = TypeVar("Result")
Contender = Callable[..., Callable[[], Trial]]

# In each of its turns, a contender gets the best of up to this many runs, within this many seconds.
_REPEATS = 5
_REPEAT_SECONDS = 2


def in_turns(
    contenders: Mapping[str, Callable[[], Result]], turns: int, seconds: Callable[[Result], float]
) -> dict[str, Result]:
    """Each contender's fastest result. They take turns, so that a slow spell is shared."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(turns)]
    return {name: min((one[name] for one in rounds), key=seconds) for name in contenders}


def race(
    contenders: Mapping[str, Contender], problem: Problem, time_limit: float, turns: int
) -> dict[str, Trial]:
    runs = {name: partial(measure, one, problem, time_limit) for name, one in contenders.items()}
    return in_turns(runs, turns, lambda trial: trial.seconds)


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        1, context, initializer=partial(warnings.simplefilter, "ignore")
    ) as pool:
        return pool.submit(function, *arguments).result()


def measure(contender: Contender, problem: Problem, time_limit: float) -> Trial:
    return isolated(_measure_here, contender, problem, time_limit)


def _measure_here(contender: Contender, problem: Problem, time_limit: float) -> Trial:
    # Imports and just-in-time compilation are not timed.
    contender(Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.1, rank_penalty=0.1), time_limit)
    runs: list[tuple[float, Callable[[], Trial]]] = []
    peak = np.nan
    while len(runs) < _REPEATS and sum(seconds for seconds, _ in runs) < _REPEAT_SECONDS:
        started = time.perf_counter()
        judge = contender(problem, time_limit)
        peak = peak if runs else peak_bytes()
        runs.append((time.perf_counter() - started, judge))
    _, judge = min(runs, key=lambda run: run[0])
    return replace(judge(), peak_bytes=peak)


def peak_bytes() -> float:
    # On Linux, getrusage would count what the parent process held when this one started.
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * float(status.read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return np.nan


def sweep_seconds() -> float:
    """The unit of work: one single-threaded `eigh` of 33 complex 80 × 80 matrices."""
    real, imag = np.random.default_rng(0).standard_normal((2, 33, 80, 80))
    matrices = real + real.mT + 1j * (imag - imag.mT)
    times = []
    with threadpool_limits(1):
        for _ in range(20):
            started = time.perf_counter()
            np.linalg.eigh(matrices)
            times.append(time.perf_counter() - started)
    return min(times)
