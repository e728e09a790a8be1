"""The time of the automatic fit, beside that of scikit-learn's `GraphicalLassoCV`."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.simulate import random_model
from validation.benchmark.measure import in_turns, isolated, peak_bytes
from validation.benchmark.release import timed_in


def whole_fit_rows(
    recordings: Sequence[Path], seed: int, quick: bool, turns: int, release: Path | None
) -> Iterator[dict[str, Any]]:
    """The recordings and one simulated series. `release` has an earlier version of the package."""
    compared = {path.stem: read_recording(path) for path in recordings}
    compared["simulated"] = _simulated(*((6, 300) if quick else (150, 2000)), seed)
    for name, series in compared.items():
        runs = {
            "ours": partial(isolated, _fit, series),
            "GraphicalLassoCV": partial(isolated, _rival, series),
            "n_latent=0": partial(isolated, _fit, series, 0),
        }
        if release:
            runs["the release"] = partial(timed_in, release, series)
        found = in_turns(runs, turns, itemgetter("seconds"))
        row = found.pop("ours")
        ratios = {f"× {other}": row["seconds"] / one["seconds"] for other, one in found.items()}
        yield {"instance": name, **row, **ratios}


def conditioning_rows(
    recordings: Sequence[Path], seed: int, turns: int
) -> Iterator[dict[str, Any]]:
    for path in recordings:
        length, channels = (series := read_recording(path)).shape
        cases = {"ours": series, "simulated": _simulated(channels, length, seed)}
        runs = {name: partial(isolated, _fit, one) for name, one in cases.items()}
        row, other = in_turns(runs, turns, itemgetter("seconds")).values()
        yield {"instance": path.stem, **row, "× simulated": row["seconds"] / other["seconds"]}


def wide_rows(seed: int, quick: bool, turns: int, release: Path | None) -> Iterator[dict[str, Any]]:
    """Each against the one before it. The release would take hours on the widest, and is spared."""
    sizes, before = (
        ((5, 300), (8, 300)) if quick else ((400, 5000), (1000, 5000), (2000, 5000)),
        0.0,
    )
    for channels, length in sizes:
        started = time.perf_counter()
        series = _simulated(channels, length, seed)
        drawing, runs = time.perf_counter() - started, {"ours": partial(isolated, _fit, series)}
        if release and channels <= 1000:
            runs["the release"] = partial(timed_in, release, series)
        row, *others = in_turns(runs, turns, itemgetter("seconds")).values()
        row["× drawing the series"] = row["seconds"] / drawing
        if others:
            row["times faster than the release"] = others[0]["seconds"] / row["seconds"]
        yield row | ({"× the narrower": row["seconds"] / before} if before else {})
        before = row["seconds"]


def growth_rows(seed: int, quick: bool) -> Iterator[dict[str, Any]]:
    widths, lengths = ((4,), (600,)) if quick else ((20, 50, 100, 200), (10_000, 100_000))
    for channels, length in [(m, 1500) for m in widths] + [(widths[0], rows) for rows in lengths]:
        yield isolated(_fit, _simulated(channels, length, seed))


def subject_rows(seed: int, quick: bool, turns: int) -> Iterator[dict[str, Any]]:
    channels, rows, counts = (4, 50, (8, 16)) if quick else (50, 200, (100, 1000))
    subjects = _simulated(channels, rows * counts[1], seed).reshape(-1, rows, channels)
    runs = {str(count): partial(isolated, _fit, subjects[:count]) for count in counts}
    few, many = in_turns(runs, turns, itemgetter("seconds")).values()
    yield {"subjects": counts[0], **few}
    yield {"subjects": counts[1], **many, "× the fewer": many["seconds"] / few["seconds"]}


def read_recording(path: Path) -> Array:
    from slgm_cvx import read_series

    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return np.asarray(arrays["series"], float)
    return np.concatenate(read_series(path, quiet=True).trials)


def _simulated(channels: int, length: int, seed: int) -> Array:
    return random_model(channels, 2, n_edges=channels, n_latent=2, seed=seed).sample(length, seed)


def _fit(series: Array, n_latent: int | None = None) -> dict[str, Any]:
    from slgm_cvx import LatentGraphicalModel

    started = time.perf_counter()
    model = LatentGraphicalModel(n_latent=n_latent, progress=False).fit(series)
    seconds = time.perf_counter() - started
    return {
        "T": series.shape[-2],
        "m": series.shape[-1],
        "order": model.order_,
        "drivers": model.n_latent_,
        "seconds": seconds,
        "peak MB": peak_bytes() / 1e6,
        "reached": model.converged_,
    }


def _rival(series: Array) -> dict[str, Any]:
    from sklearn.covariance import GraphicalLassoCV

    started = time.perf_counter()
    GraphicalLassoCV().fit((series - series.mean(axis=0)) / series.std(axis=0))
    return {"seconds": time.perf_counter() - started}
