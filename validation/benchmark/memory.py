"""The estimates behind the memory limit, beside the peaks that they estimate."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.io import savemat

from slgm_cvx import Problem, load, sample_lags, solve
from slgm_cvx.core.limits import solve_bytes
from slgm_cvx.solvers.conic.program import estimated_memory
from validation.benchmark.measure import isolated, peak_bytes


def memory_rows(quick: bool) -> Iterator[dict[str, Any]]:
    from slgm_cvx import read_series

    rng = np.random.default_rng(0)
    sizes = [
        ("admm", 2, 1000),
        ("admm", 60, 8),
        ("admm", 400, 2),
        ("cvxpy-primal", 2, 40),
        ("cvxpy-dual", 20, 2),
    ]
    for method, channels, order in [("admm", 3, 1)] if quick else sizes:
        lags = sample_lags(rng.standard_normal((20_000, channels)), order)
        # The wide problem has a sparse answer, and the descent solves it.
        problem = Problem(lags, sparse_penalty=0.1, rank_penalty=0.5 if channels > 100 else 0.1)
        estimate = estimated_memory(problem, "SCS")
        if method == "admm":
            estimate = solve_bytes(channels, order, problem.period)
        task = partial(solve, problem, method, max_iter=25)
        yield _row(f"{method}, m = {channels}, n = {order}", estimate, task)
    digits = rng.integers(0, 9, (100 if quick else 300_000, 20))
    plain = {"lags": np.eye(2)[None], "period": 1, "sparse_penalty": 1, "rank_penalty": 1}
    read = partial(read_series, quiet=True)
    writers: dict[str, tuple[Callable[[Any], None], Callable[[Path], Any]]] = {
        "integers.csv": (lambda path: np.savetxt(path, digits, "%d", ","), read),
        "decimals.csv": (lambda path: np.savetxt(path, digits / 7, "%.6f", ","), read),
        "struct.mat": (lambda path: savemat(path, {"s": {"y": digits / 7}}), read),
        "problem.npz": (lambda path: _large_problem(path, plain, 20 if quick else 1000), load),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, reader) in writers.items():
            write(Path(folder, name))
            task = partial(reader, Path(folder, name))
            yield _row(name, isolated(_least_limit, task), task)


def _large_problem(path: Path, plain: dict[str, Any], channels: int) -> None:
    lags = np.pad(np.eye(channels)[None], ((0, 7), (0, 0), (0, 0)))
    arrays: dict[str, Any] = plain | {"lags": lags, "period": 16}
    np.savez_compressed(path, **arrays)


def _row(name: str, estimate: float, task: Callable[[], Any]) -> dict[str, Any]:
    peak = max(isolated(_growth, task), 1)
    sizes = {"estimated MB": estimate / 1e6, "measured MB": peak / 1e6}
    # Below 20 MB, the peak is mostly the allocator's own.
    return {"instance": name, **sizes, "reached": 0.5 <= estimate / peak <= 2 or peak < 2e7}


def _growth(task: Callable[[], Any]) -> float:
    import cvxpy  # noqa: F401  # imports are no part of an estimate
    import pandas  # noqa: F401

    before = peak_bytes()
    task()
    return peak_bytes() - before


def _least_limit(task: Callable[[], Any]) -> float:
    """The limit is raised to just above each refusal's estimate, until there is none."""
    gigabytes = 1e-9
    while True:
        try:
            with patch.dict(os.environ, SLGM_MEMORY_LIMIT_GB=str(1.01 * gigabytes)):
                task()
        except ValueError as error:
            gigabytes = float(re.findall(r"need about (\S+) GB", str(error))[0])
        else:
            return 1e9 * gigabytes
