"""The comparisons. Each yields rows, which the command prints as one table."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from multiprocessing import TimeoutError
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from scipy.stats import multivariate_normal

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from validation.recovery.cases import Case, families, known_graphs
from validation.recovery.comparisons import CASES
from validation.recovery.intervals import CASES as INTERVAL_CASES
from validation.recovery.leaders import leader_counts, simultaneous_series
from validation.recovery.methods import DEFAULT, METHODS, RIVALS, VARIANTS, Answer
from validation.recovery.stability import CHANGES, outcomes, summary
from validation.recovery.studies import DESIGNS, group_scores, replication, short_trial_scores
from validation.recovery.thresholds import PREPARATION, SELECTION, fitted_without
from validation.recovery.troubles import TROUBLES, is_touched, outcome, troubled

Row = dict[str, Any]
_HIGHEST_VAR_ORDER = 32
_RATES = (0.01, 0.1, 0.2)


@dataclass(frozen=True)
class Setting:
    """`graphs` and `recordings` are folders. `time_limit` is PCMCI+'s, in seconds a recording."""

    seeds: range
    graphs: Path | None
    recordings: Path | None
    jobs: int
    time_limit: float
    quick: bool
    rivals: bool = True


def f1_score(truth: Array, found: Array) -> float:
    """1 if both graphs are empty."""
    total = truth.sum() + found.sum()
    return float(2 * (truth & found).sum() / total) if total else 1.0


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def _answers(method: str, cases: list[Case], setting: Setting) -> list[Answer]:
    """One for each case. Raises TimeoutError if PCMCI+ takes too long on any."""
    limited = method == "PCMCI+"
    # joblib enforces a time limit only on other processes.
    jobs = max(effective_n_jobs(setting.jobs), 2) if limited else setting.jobs
    parallel = Parallel(jobs, timeout=setting.time_limit if limited else None, batch_size=1)
    return list(parallel(delayed(_quietly)(METHODS[method], case.series) for case in cases))


def _scored(name: str, cases: list[Case], methods: list[str], setting: Setting) -> Row:
    row: Row = {"data": name, "runs": len(cases)}
    for method in methods if setting.rivals else [DEFAULT]:
        try:
            pairs = list(zip(cases, _answers(method, cases, setting), strict=True))
        except TimeoutError:
            row[method] = f"over {setting.time_limit:g} s"
            continue
        row[method] = float(np.mean([f1_score(case.adjacency, found[0]) for case, found in pairs]))
        if method == DEFAULT:
            errors = Counter((count or 0) - (case.n_latent or 0) for case, (_, count) in pairs)
            if cases[0].n_latent is None:
                row["drivers"] = ", ".join(f"{count} in {n}" for count, n in sorted(errors.items()))
            else:
                row["drivers right"] = errors[0]
                row["too many"] = sum(n for error, n in errors.items() if error > 0)
    return row


def known(setting: Setting) -> Iterator[Row]:
    """Mean F1 on recordings with known links"""
    for name, cases in known_graphs(setting.graphs).items() if setting.graphs else ():
        yield _scored(name, cases, [DEFAULT, *RIVALS], setting)


def simulated(setting: Setting) -> Iterator[Row]:
    """Mean F1 on simulated series"""
    for name, draw in families(setting.quick).items():
        cases = [draw(seed) for seed in setting.seeds]
        yield _scored(name, cases, [DEFAULT, "GraphicalLassoCV", "GGLasso"], setting)


def fdr(setting: Setting) -> Iterator[Row]:
    """At each false discovery rate: the mean share of false edges, and the mean true edges found"""
    for name in ("latent AR", "latent AR, order 2", "weak evidence", "crowded, 40 edges"):
        cases = [families(setting.quick)[name](seed) for seed in setting.seeds]
        results = Parallel(setting.jobs)(delayed(_quietly)(_discoveries, case) for case in cases)
        for drivers in (False, True):
            chosen = [r for r, c in zip(results, cases, strict=True) if bool(c.n_latent) == drivers]
            if chosen:
                row: Row = {"data": name, "drivers": drivers, "runs": len(chosen)}
                for rate, (share, found) in zip(_RATES, np.mean(chosen, axis=0), strict=True):
                    row |= {f"false at {rate}": float(share), f"found at {rate}": float(found)}
                yield row


def _discoveries(case: Case) -> list[tuple[float, float]]:
    q_values = np.asarray(LatentGraphicalModel(progress=False).fit(case.series).edge_qvalues_)
    graphs = [q_values <= rate for rate in _RATES]
    return [
        ((graph & ~case.adjacency).sum() / max(graph.sum(), 1), (graph & case.adjacency).sum() / 2)
        for graph in graphs
    ]


def rates(setting: Setting) -> Iterator[Row]:
    """The euro's rates as log returns, two years at a time. They all share the euro"""
    if setting.recordings and (path := setting.recordings / "euro_rates.csv").exists():
        returns = pd.read_csv(path, index_col=0, parse_dates=True).apply(np.log).diff().iloc[1:]
        years = pd.DatetimeIndex(returns.index).year.to_numpy()
        firsts = range(years[0], years[-1], 2)
        windows = [returns[(years - first) // 2 == 0].to_numpy() for first in firsts]
        found = Parallel(setting.jobs)(delayed(_quietly)(_drivers_and_risk, y) for y in windows)
        yield from ({"from": first} | row for first, row in zip(firsts, found, strict=True))


def _drivers_and_risk(returns: Array) -> Row:
    """The risk is the standard deviation of an equal-weight portfolio."""
    model = LatentGraphicalModel(progress=False).fit(returns)
    risk = float(np.sqrt(model.covariance_.sum()) / returns.sum(axis=1).std())
    return {"drivers": model.n_latent_, "edges": len(model.edges_), "risk / the sample's": risk}


def troubles(setting: Setting) -> Iterator[Row]:
    """Draws that give exactly the true graph and number of drivers"""
    for name in list(TROUBLES)[: 2 if setting.quick else None]:
        cases = [troubled(name, seed) for seed in setting.seeds]
        found = np.array(Parallel(setting.jobs)(delayed(_quietly)(outcome, one) for one in cases))
        default, warned = found.T
        yield {
            "trouble": name,
            "runs": len(cases),
            "right": int(default.sum()),
            "wrong and unwarned": int((~default & ~warned).sum()),
        }


def clean(setting: Setting) -> Iterator[Row]:
    """Clean simulated series on which the fit takes a step of its own"""
    draws = families(setting.quick) | {"four links": partial(troubled, "none")}
    for name, draw in draws.items():
        tasks = (delayed(_quietly)(is_touched, draw(seed).series) for seed in setting.seeds)
        yield {
            "data": name,
            "runs": len(setting.seeds),
            "touched": sum(Parallel(setting.jobs)(tasks)),
        }


def comparisons(setting: Setting) -> Iterator[Row]:
    """Shares of the seeds. A case with a difference has a quarter of them; ten are timed"""
    for name, (same, scores) in list(CASES.items())[:: len(CASES) - 1 if setting.quick else 1]:
        seeds = setting.seeds[: None if same else -(-len(setting.seeds) // 4)]
        tasks = (delayed(_quietly)(scores, seed, seed in seeds[:10]) for seed in seeds)
        table = pd.DataFrame(Parallel(setting.jobs)(tasks), dtype=float)
        row = {"case": name, "runs": len(seeds), "most × one fit": table["× one fit"].max()}
        yield row | {str(score): mean for score, mean in table.mean().items()}


def intervals(setting: Setting) -> Iterator[Row]:
    """The share of the 95% intervals that hold the truth"""
    for name, case in list(INTERVAL_CASES.items())[: 1 if setting.quick else None]:
        found = Parallel(setting.jobs)(delayed(_quietly)(case, seed) for seed in setting.seeds)
        for kind in dict.fromkeys(kind for flags in found for kind in flags):
            held = [flag for flags in found for flag in flags.get(kind, ())]
            share = sum(held) / max(len(held), 1)
            yield {"data": name, "interval for": kind, "intervals": len(held), "hold": float(share)}


def groups(setting: Setting) -> Iterator[Row]:
    """The share of false edges in groups whose links vary between the subjects"""
    for count, own_links in [(10, False), (15, True), (40, True)][: 1 if setting.quick else None]:
        means = _mean_scores(partial(group_scores, count=count, own_links=own_links), setting)
        yield {"subjects": count, "links of their own": own_links} | means


def diaries(setting: Setting) -> Iterator[Row]:
    """The effects at lag 1 in short trials"""
    for name, design in list(DESIGNS.items())[: 1 if setting.quick else None]:
        yield {"design": name} | _mean_scores(partial(short_trial_scores, design=design), setting)


def _mean_scores(scores: Callable[[int], dict[str, float]], setting: Setting) -> Row:
    found = Parallel(setting.jobs)(delayed(_quietly)(scores, seed) for seed in setting.seeds)
    return {str(name): mean for name, mean in pd.DataFrame(found, dtype=float).mean().items()}


def cohorts(setting: Setting) -> Iterator[Row]:
    """Five disjoint groups from each NAME.npz in the data, which has an array for each subject"""
    for path in sorted(setting.recordings.glob("*.npz")) if setting.recordings else ():
        subjects = [array for _, array in sorted(np.load(path).items())]
        shuffles = {
            str(seed): np.random.default_rng(seed).permutation(len(subjects)) for seed in (1, 2)
        }
        for seed, order in ({"none": np.arange(len(subjects))} | shuffles).items():
            parts = [[subjects[index] for index in part] for part in np.array_split(order, 5)]
            fits = (delayed(_quietly)(LatentGraphicalModel(progress=False).fit, y) for y in parts)
            models = Parallel(setting.jobs)(fits)
            yield {"data": path.stem, "shuffle": seed} | replication(models)


def leaders(setting: Setting) -> Iterator[Row]:
    """The one-way links that are found, and the simultaneous edges, that get a leader"""
    for family in ("finance", "var", "lorenz", "netsim", "feedback") if setting.graphs else ():
        if paths := sorted(Path(setting.graphs or "", family).glob("*.npz")):
            counts = Parallel(setting.jobs)(delayed(_quietly)(leader_counts, one) for one in paths)
            found, led, right = np.sum(counts, axis=0).tolist()
            yield {"data": family, "edges": found, "with a leader": led, "right": right}
    fits = (delayed(_quietly)(_leaders_of, simultaneous_series(seed)) for seed in setting.seeds)
    led = np.concatenate(Parallel(setting.jobs)(fits))
    yield {"data": "simultaneous", "edges": len(led), "with a leader": int(led.sum())}


def _leaders_of(series: Array) -> Array:
    return LatentGraphicalModel(progress=False).fit(series).edges_["leader"].notna().to_numpy()


def variants(setting: Setting) -> Iterator[Row]:
    """Mean F1 of the other ways to choose"""
    groups = {"latent AR": [families(setting.quick)["latent AR"](s) for s in setting.seeds[:6]]}
    for name, cases in known_graphs(setting.graphs).items() if setting.graphs else ():
        if max(len(case.adjacency) for case in cases) < 20:
            groups[name] = cases
    for name, cases in groups.items():
        yield _scored(name, cases, [DEFAULT, *VARIANTS], setting)


def thresholds(setting: Setting) -> Iterator[Row]:
    """Mean F1 without each threshold of the selection"""
    cases = [draw(seed) for draw in families(setting.quick).values() for seed in setting.seeds]
    return _losses(list(SELECTION), cases, setting)


def preparation(setting: Setting) -> Iterator[Row]:
    """Mean F1 without each threshold of the preparation. The simulated series are troubled"""
    names = list(TROUBLES)[: 2 if setting.quick else None]
    cases = [troubled(name, seed) for name in names for seed in setting.seeds]
    return _losses(list(PREPARATION), cases, setting)


def _losses(names: list[str], simulated: list[Case], setting: Setting) -> Iterator[Row]:
    """On the known links of under 30 channels, and on the `simulated` series."""
    public = known_graphs(setting.graphs).values() if setting.graphs else ()
    known = [case for family in public for case in family if len(case.adjacency) < 30]
    cases = known + simulated
    for name in [None, *names][: 2 if setting.quick else None]:
        tasks = (delayed(_quietly)(fitted_without, name, case.series) for case in cases)
        fits = Parallel(setting.jobs)(tasks)
        if name is None:
            usual = fits
        pairs, twins = list(zip(cases, fits, strict=True)), list(zip(usual, fits, strict=True))
        scores = [f1_score(case.adjacency, fit.graph) for case, fit in pairs]
        yield {
            "without": name or "nothing",
            "known links": float(np.mean(scores[: len(known)] or np.nan)),
            "simulated": float(np.mean(scores[len(known) :])),
            "wrong counts": sum(case.n_latent not in (None, fit.drivers) for case, fit in pairs),
            "other graphs": sum(not np.array_equal(one.graph, fit.graph) for one, fit in twins),
            "other steps": sum(one.steps != fit.steps for one, fit in twins),
            "× time": sum(fit.seconds for fit in fits) / sum(one.seconds for one in usual),
        }


def stability(setting: Setting) -> Iterator[Row]:
    """Overlap of the edges, by Jaccard's index, with those of the unchanged recording"""
    recordings = list(_recordings(setting).values())
    for cases in known_graphs(setting.graphs).values() if setting.graphs else ():
        recordings += [case.series for case in cases]
    fits = (delayed(_quietly)(outcomes, series) for series in recordings)
    results = Parallel(setting.jobs, batch_size=1)(fits)
    for change in CHANGES if results else ():
        yield {"change": change} | summary([result[change] for result in results])


def _recordings(setting: Setting) -> dict[Path, Array]:
    paths = sorted(setting.recordings.glob("*.csv")) if setting.recordings else []
    return {
        path: pd.read_csv(path).select_dtypes("number").to_numpy(float)
        for path in paths
        if not path.name.endswith(".edges.csv")
    }


def prediction(setting: Setting) -> Iterator[Row]:
    """Log-likelihood per step on the last third, above that of independent white channels"""
    for path, series in _recordings(setting).items():
        if path.with_suffix(".edges.csv").exists():
            continue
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


SUITES: dict[str, Callable[[Setting], Iterator[Row]]] = {
    suite.__name__: suite
    for suite in (
        known,
        simulated,
        fdr,
        rates,
        troubles,
        clean,
        intervals,
        groups,
        diaries,
        cohorts,
        leaders,
        stability,
        thresholds,
        preparation,
        variants,
        prediction,
        comparisons,
    )
}
