"""The comparisons. Each yields rows, which the command prints as one table."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import multivariate_normal

from slgm_cvx import LatentGraphicalModel, solve
from slgm_cvx.core.arrays import Array
from validation.benchmark.instances import synthetic
from validation.recovery.cases import Case, families, recorded, with_known_links
from validation.recovery.methods import DEFAULT, METHODS, RIVALS, VARIANTS

Row = dict[str, Any]
_HIGHEST_VAR_ORDER = 32
_EVERY_SEED = ("latent AR", "latent AR, long", "independent AR")


@dataclass(frozen=True)
class Setting:
    seeds: range
    folder: Path | None
    jobs: int
    quick: bool


def f1_score(truth: Array, found: Array) -> float:
    """1 if both graphs are empty."""
    total = truth.sum() + found.sum()
    return float(2 * (truth & found).sum() / total) if total else 1.0


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def _scored(name: str, cases: list[Case], methods: list[str], jobs: int) -> Row:
    row: Row = {"data": name, "runs": len(cases)}
    for method in methods:
        answers = Parallel(jobs)(delayed(_quietly)(METHODS[method], case.series) for case in cases)
        pairs = list(zip(cases, answers, strict=True))
        row[method] = float(
            np.mean([f1_score(case.adjacency, graph) for case, (graph, _) in pairs])
        )
        if method == DEFAULT and cases[0].n_latent is None:
            row["drivers"] = ", ".join(str(count) for _, count in answers)
        elif method == DEFAULT:
            right = sum(case.n_latent == count for case, (_, count) in pairs)
            row["drivers"] = f"right in {right}"
    return row


def simulated(setting: Setting) -> Iterator[Row]:
    """Mean F1 on simulated series"""
    for name, draw in families(setting.quick).items():
        seeds = setting.seeds if name in _EVERY_SEED else setting.seeds[:9]
        yield _scored(name, [draw(seed) for seed in seeds], [DEFAULT, *RIVALS], setting.jobs)


def known(setting: Setting) -> Iterator[Row]:
    """F1 on recordings with known links"""
    for name, cases in with_known_links(setting.folder) if setting.folder else ():
        yield _scored(name, cases, [DEFAULT, *RIVALS], setting.jobs)


def variants(setting: Setting) -> Iterator[Row]:
    """Mean F1 of the other ways to choose"""
    drawn = families(setting.quick)
    groups = {name: [drawn[name](seed) for seed in setting.seeds[:6]] for name in ("latent AR",)}
    if setting.folder:
        groups |= {
            name: cases for name, cases in with_known_links(setting.folder) if "netsim" in name
        }
    for name, cases in groups.items():
        yield _scored(name, cases, [DEFAULT, *VARIANTS], setting.jobs)


def prediction(setting: Setting) -> Iterator[Row]:
    """Log-likelihood per step on the last third, above that of independent white channels"""
    paths = sorted(setting.folder.glob("*.csv")) if setting.folder else []
    for path in paths:
        if path.name.endswith(".edges.csv") or path.with_suffix(".edges.csv").exists():
            continue
        series = recorded(path).to_numpy(float)
        cut = 2 * len(series) // 3
        scorers: dict[str, Callable[[Array, int], float]] = {
            "default": _model_score,
            "sparse only": partial(_model_score, n_latent=0),
            "VAR": _var_score,
        }
        if series.shape[1] < 50:  # dense refits of more channels take far longer
            scorers["holdout"] = partial(_model_score, criterion="holdout")
        scores = Parallel(setting.jobs)(delayed(_quietly)(f, series, cut) for f in scorers.values())
        white = multivariate_normal(series[:cut].mean(axis=0), series[:cut].var(axis=0))
        base = white.logpdf(series[cut:]).mean()
        yield {"data": path.stem} | {
            name: float(s - base) for name, s in zip(scorers, scores, strict=True)
        }


def _model_score(series: Array, cut: int, **parameters: Any) -> float:
    model = LatentGraphicalModel(progress=False, **parameters).fit(series[:cut])
    return model.score(series[cut - len(model.var_coefficients_) :])


def _var_score(series: Array, cut: int) -> float:
    """Least squares at whichever order predicts the last third best, which flatters it."""
    centred, scores = series - series[:cut].mean(axis=0), []
    highest = min(_HIGHEST_VAR_ORDER, cut // (series.shape[1] + 1) - 1)
    for order in (n for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32) if n <= highest):
        past = np.hstack([centred[order - lag : -lag] for lag in range(1, order + 1)])
        train, rows = past[: cut - order], centred[order:]
        errors = rows - past @ np.linalg.solve(train.T @ train, train.T @ rows[: cut - order])
        noise = errors[: cut - order].T @ errors[: cut - order] / (len(train) - train.shape[1])
        scores.append(multivariate_normal(cov=noise).logpdf(errors[cut - order :]).mean())
    return float(max(scores))


def cost(setting: Setting) -> Iterator[Row]:
    """The time of the whole fit"""
    draw, size = (
        families(setting.quick)["latent AR"],
        (6, 1, 16, 300) if setting.quick else (20, 8, 30, 1000),
    )
    fits, solves = [], []
    for seed in setting.seeds[:6]:
        solves.append(solve(synthetic(*size, seed, latent=seed % 3)).time)
        fits.append(_seconds(draw(seed).series, None))
    yield {
        "data": "latent AR",
        "seconds": float(np.mean(fits)),
        "cold solves": sum(fits) / sum(solves),
    }
    for path in sorted(setting.folder.glob("eeg*.csv")) if setting.folder else ():
        yield {"data": path.stem, "seconds": _seconds(recorded(path).to_numpy(float), setting.jobs)}


def _seconds(series: Array, jobs: int | None) -> float:
    started = time.perf_counter()
    _quietly(LatentGraphicalModel(n_jobs=jobs, progress=False).fit, series)
    return time.perf_counter() - started


SUITES: dict[str, Callable[[Setting], Iterator[Row]]] = {
    suite.__name__: suite for suite in (simulated, known, variants, prediction, cost)
}
