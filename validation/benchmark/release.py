"""Timing another version of the package. As a script, this file times whichever one it finds."""

import io
import json
import os
import subprocess
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import slgm_cvx

_ROOT = Path(__file__).parents[2]
# A quick solve is repeated for this long, and its best time is kept.
_REPEAT_SECONDS = 0.5


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder that has the package as it was at this commit."""
    command = ["git", "archive", "--format=zip", "--end-of-options", commit, "slgm_cvx"]
    archive = subprocess.run(command, cwd=_ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise ValueError(f"git has no package at {commit}: {archive.stderr.decode().strip()}")
    with TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield Path(folder)


def timed_in(folder: Path | None, task: slgm_cvx.Problem | np.ndarray) -> dict[str, Any]:
    """The solve of a problem, or the fit of a series, by the package in `folder` or by this one."""
    with TemporaryDirectory() as scratch:
        if isinstance(task, slgm_cvx.Problem):
            # Every release reads plain arrays, but none reads a later one's format.
            names = "lags", "period", "sparse_penalty", "rank_penalty"
            np.savez(path := Path(scratch) / "problem.npz", **{n: getattr(task, n) for n in names})
        else:
            np.save(path := Path(scratch) / "series.npy", task)
        finished = subprocess.run(
            [sys.executable, "-P", "-W", "ignore", __file__, str(path)],
            env=os.environ | {"PYTHONPATH": str(folder or _ROOT)},
            stdout=subprocess.PIPE,
            check=True,
        )
    row: dict[str, Any] = json.loads(finished.stdout)
    return row


def _timed_here(path: Path) -> dict[str, Any]:
    task: Any
    if path.suffix == ".npy":
        task = partial(slgm_cvx.LatentGraphicalModel(progress=False).fit, np.load(path))
    else:
        problem: Any = slgm_cvx.load(path)
        task = partial(slgm_cvx.solve, problem)
    times: list[float] = []
    # The first solve may load compiled code.
    while sum(times) < _REPEAT_SECONDS or len(times) < 1 + (path.suffix != ".npy"):
        started = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - started)
    if isinstance(result, slgm_cvx.Solution):
        reached = slgm_cvx.audit(result).passed
        return {"seconds": min(times), "iterations": result.iterations, "reached": reached}
    return {"seconds": min(times), "reached": bool(result.converged_)}


if __name__ == "__main__":
    print(json.dumps(_timed_here(Path(sys.argv[1]))))
