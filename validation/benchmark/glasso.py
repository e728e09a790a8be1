"""The plain graphical lasso, against R's glassoFast."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from slgm_cvx import Problem, Solution, sample_lags, solve, verify
from slgm_cvx.simulate import random_model
from validation.benchmark.contenders import TOL, Trial, by_solve
from validation.benchmark.measure import in_turns, measure
from validation.benchmark.whole_fit import read_recording

# Its arguments are a folder, the channels, the ℓ1 weight and the threshold. It times the solve.
_SCRIPT = """
given <- commandArgs(TRUE); setwd(given[1]); m <- as.integer(given[2])
S <- matrix(readBin("S", "double", m * m), m)
weights <- matrix(as.numeric(given[3]), m, m); diag(weights) <- 0
seconds <- Inf
for (turn in 1:5) {
  started <- Sys.time()
  fit <- glassoFast::glassoFast(S, weights, thr = as.numeric(given[4]))
  seconds <- min(seconds, as.numeric(Sys.time() - started, units = "secs"))
}
writeBin(c(seconds, fit$niter, fit$wi), "answer")
"""


def glasso_rows(
    recordings: list[Path], seed: int, quick: bool, turns: int
) -> Iterator[dict[str, Any]]:
    """Sparse graphs with two edges for each channel, and any recordings of 64 channels or more."""
    probe = [shutil.which("Rscript") or "", "-e", "library(glassoFast)"]
    if not probe[0] or subprocess.run(probe, capture_output=True).returncode:
        yield {"instance": "all", "contender": "glassoFast", "note": "not installed"}
        return
    problems = {f"sparse, {m}": _sparse(m, seed) for m in ((12,) if quick else (1000, 2000))}
    for path in recordings:
        if (series := read_recording(path)).shape[1] >= 64:
            problems[path.stem] = _problem(series, 0.05)
    for name, problem in problems.items():
        judged = partial(_by_glasso_fast, problem, solve(problem, tol=TOL / 100))
        # It gets its loosest threshold that is as accurate, which is the best case for it.
        threshold = next((t for t in 0.5 ** np.arange(30) if judged(t).error <= TOL), 1e-10)
        runs = {
            "ours": partial(measure, by_solve, problem, np.inf),
            "R": partial(judged, threshold),
        }
        ours, theirs = in_turns(runs, turns, attrgetter("seconds")).values()
        yield {
            "instance": name,
            "seconds": ours.seconds,
            "glassoFast's": theirs.seconds,
            "× glassoFast": ours.seconds / theirs.seconds,
            "reached": max(ours.error, theirs.error) <= TOL,
        }


def _sparse(channels: int, seed: int) -> Problem:
    truth = random_model(channels, 0, n_edges=2 * channels, n_latent=0, seed=seed)
    length = 2 * channels
    return _problem(truth.sample(length, seed), 1.3 * np.sqrt(np.log(channels) / length))


def _problem(series: Any, weight: float) -> Problem:
    lags = sample_lags((series - series.mean(axis=0)) / series.std(axis=0), 0)
    return Problem(lags, sparse_penalty=2 * weight, rank_penalty=np.inf)


def _by_glasso_fast(problem: Problem, reference: Solution, threshold: float) -> Trial:
    channels, weight = problem.n_channels, float(problem.sparse_penalty) / 2
    with tempfile.TemporaryDirectory() as folder:
        problem.lags.tofile(Path(folder, "S"))
        Path(folder, "solve.R").write_text(_SCRIPT)
        arguments = map(str, (Path(folder, "solve.R"), folder, channels, weight, threshold))
        subprocess.run(["Rscript", *arguments], check=True)
        answer = np.fromfile(Path(folder, "answer"))
    report = verify(problem, answer[2:].reshape(channels, -1), reference=reference)
    return Trial(answer[0], int(answer[1]), report.suboptimality / channels)
