"""A fitted estimator as JSON and plain arrays, and back."""

from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array, integer, positive
from slgm_cvx.core.penalty import checked_rank_number
from slgm_cvx.core.problem import checked_sparse_penalty
from slgm_cvx.core.solution import Solution
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.fitted.effects import Effects
from slgm_cvx.fitted.model import FittedModel, LeaderSettings
from slgm_cvx.io.entries import (
    Entries,
    baseline_arrays,
    correction_arrays,
    covariate_arrays,
    damaged,
    restored_baseline,
    restored_corrections,
    restored_covariates,
    restored_overview,
    restored_transform,
    transform_arrays,
)
from slgm_cvx.io.store import json_ready
from slgm_cvx.recording.settings import Step
from slgm_cvx.recording.transform import Origin
from slgm_cvx.refit.final import Refit
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.stability import NearTie, Stability

_PLAIN = ("columns", "channels", "n_samples", "sampling_rate", "dispersion", "warnings", "failures")
# The columns of the table of candidate models, each with its `dtype.kind`.
_CANDIDATES = {
    "stage": "U",
    **dict.fromkeys(("order", "period"), "i"),
    **dict.fromkeys(("sparse_penalty", "rank_penalty", "n_edges", "n_latent"), "f"),
    **dict.fromkeys(("loss", "criterion"), "f"),
    **dict.fromkeys(("converged", "selected"), "b"),
}


def model_contents(estimator: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """A model's JSON description and arrays, apart from those of its penalised fit, `solution_`."""
    if not isinstance(estimator, LatentGraphicalModel):
        raise TypeError(
            "only a Problem, a Solution or a LatentGraphicalModel can be saved, "
            f"not {type(estimator).__name__}"
        )
    model, parameters = estimator.result, estimator.get_params()
    origin, refit, ties = model.origin, model.refit, model.near_ties
    arrays = {
        **transform_arrays(model.transform),
        **covariate_arrays(model.covariates),
        **correction_arrays(model.corrections),
        "filters": model.filters,
        "missing_share": model.missing_share,
        "recent": origin.recent,
        "last_levels": origin.levels,
        **baseline_arrays(origin.baseline, "baseline_"),
        "codes": model.codes,
        "pending": origin.pending,
        "adjacency": refit.adjacency,
        "sparse_penalty": model.sparse_penalty,
        "rank_penalty": model.rank_penalty,
        "tie_orders": np.array([tie.order for tie in ties], int),
        "tie_drivers": np.array([tie.n_latent for tie in ties], int),
        "tie_graphs": np.array([tie.graph for tie in ties], bool).reshape(
            -1, *refit.adjacency.shape
        ),
        "shrinkage": refit.shrinkage,
        "shocks": model.shocks,
        "q_values": model.q_values,
        "effects": model.effects and np.array(list(vars(model.effects).values())),
        "strength_bounds": model.strength_bounds,
        "sparse": refit.sparse,
        "factor": refit.factor,
        "covariance_symbol": refit.covariance_symbol,
        "bounds": np.array([refit.objective, refit.gap]),
        "edge_frequency": model.edge_frequency,
        "shrunken_sparse": None if model.estimate is refit else model.estimate.sparse,
        "shrunken_factor": None if model.estimate is refit else model.estimate.factor,
        # JSON has no infinity, which these three may hold.
        **{
            f"parameters/{name}": parameters.pop(name)
            for name in ("sparse_penalty", "rank_penalty", "time_limit")
        },
        **{f"candidates/{name}": column for name, column in model.candidates.items()},
    }
    if isinstance(parameters["random_state"], np.random.Generator | np.random.RandomState):
        parameters["random_state"] = None
    described = {name: getattr(model, name) for name in _PLAIN}
    described |= {"period": refit.period, "named": hasattr(estimator, "feature_names_in_")}
    described["covariates"] = model.covariates.names if model.covariates else []
    described["warnings"] = list(map(model.anonymous, model.warnings))
    described["steps"] = [
        vars(step) | {"description": model.anonymous(step.description)} for step in model.steps
    ]
    described["stability"] = model.stability and vars(model.stability)
    described["dates"] = None if model.recent_dates is None else _plain_dates(model.recent_dates)
    described["provenance"] = json_ready(model.provenance)
    described["parameters"] = {name: _plain(v, model.channels) for name, v in parameters.items()}
    return described, {
        f"model/{name}": np.asarray(a) for name, a in arrays.items() if a is not None
    }


def _plain_dates(dates: pd.DatetimeIndex) -> dict[str, Any]:
    return {"stamps": [one.isoformat() for one in dates], "zone": str(dates.tz or "")}


def _restored_dates(dates: dict[str, Any] | None) -> pd.DatetimeIndex | None:
    if dates is None:
        return None
    stamps = pd.DatetimeIndex(pd.to_datetime(dates["stamps"], format="ISO8601", utc=True))
    return stamps.tz_convert(dates["zone"] or None)


def _plain(value: Any, channels: list[Any]) -> Any:
    if isinstance(value, pd.DataFrame):  # its labels are not saved, so put it in channel order
        named = set(value.index) == set(value.columns) == set(channels)
        value = (value.loc[channels, channels] if named else value).to_numpy()
    if isinstance(value, list | tuple | range | set | frozenset):
        return [_plain(item, channels) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def restored_model(
    described: dict[str, Any], entries: Entries, solution: Solution
) -> LatentGraphicalModel:
    lags, count, _ = solution.sparse.shape
    _check_description(described, count)
    others = [name for name in described["columns"] if name not in described["channels"]]
    outside = described["covariates"]
    if [name for name in others if name in outside] != outside:
        raise damaged("its covariates are not among its columns")
    refit, estimate = _restored_fits(entries, solution, integer(described["period"], "period", 1))
    corrections = restored_corrections(entries, count)
    filters = entries.numbers("filters", None, count)
    if not filters[0].all():
        raise damaged("filters has a first tap of 0")
    baseline = restored_baseline(entries.under("baseline_"), None, count)
    memory, season = corrections.whitened_order(lags - 1) + len(filters) - 1, len(baseline.levels)
    origin = Origin(
        entries.numbers("recent", memory, count),
        entries.numbers("last_levels", count, may_lack=True),
        baseline,
        entries.numbers("pending", ..., count),
    )
    q_values, frequency = (
        entries.shares(name, count, count, may_lack=name != "q_values") if name in entries else None
        for name in ("q_values", "edge_frequency")
    )
    estimator = _restored_estimator(described, entries.under("parameters/"))
    model = FittedModel(
        missing_share=entries.shares("missing_share", count),
        codes=entries.numbers("codes", ..., count + len(outside), may_lack=True),
        steps=[
            Step(str(one["name"]), list(one["channels"]), str(one["description"]))
            for one in described["steps"]
        ],
        transform=restored_transform(entries, count, season),
        covariates=restored_covariates(entries, outside, count, season),
        filters=filters,
        corrections=corrections,
        origin=origin,
        sparse_penalty=checked_sparse_penalty(entries.arrays["sparse_penalty"], count),
        rank_penalty=checked_rank_number(entries.arrays["rank_penalty"]),
        near_ties=_restored_ties(entries, count),
        q_values=q_values,
        effects=(
            Effects(*entries.numbers("effects", 3, None, count, count, may_lack=True))
            if "effects" in entries
            else None
        ),
        strength_bounds=(
            entries.shares("strength_bounds", 2, refit.n_edges)
            if "strength_bounds" in entries
            else None
        ),
        stability=(one := described.get("stability"))
        and Stability(float(one["overlap"]), str(one["warning"])),
        recent_dates=_restored_dates(described.get("dates")),
        solution=solution,
        refit=refit,
        estimate=estimate,
        shocks=_restored_shocks(entries, count),
        candidates=_restored_candidates(entries.under("candidates/")),
        edge_frequency=frequency,
        overview=restored_overview(entries.under("overview/"), count),
        read_notes=(),
        trial_names=(),
        file_names=(),
        leaders=LeaderSettings(),
        provenance=dict(described.get("provenance", {})),
        **{name: described[name] for name in _PLAIN},
    )
    if model.n_latent < 0:
        raise damaged("it has an average reference, and no driver for it")
    estimator._fitted = model
    return estimator


def _restored_estimator(described: dict[str, Any], numbers: Entries) -> LatentGraphicalModel:
    given: dict[str, Any] = {
        name: value if value.ndim else value.item() for name, value in numbers.arrays.items()
    }
    given |= described["parameters"]
    if isinstance(given.get("band"), list):
        given["band"] = tuple(given["band"])
    estimator = LatentGraphicalModel(**given)
    estimator.n_features_in_ = len(described["columns"])
    if described["named"]:
        estimator.feature_names_in_ = np.array(described["columns"], object)
    return estimator


def _restored_fits(entries: Entries, solution: Solution, period: int) -> tuple[Refit, Structure]:
    """The refit on the chosen graph, and the reported estimate, which differ only in version 1."""
    shape = lags, count, _ = solution.sparse.shape
    graph = entries.flags("adjacency", count, count)
    if (graph != graph.T).any() or graph.trace():
        raise damaged("adjacency is not that of a graph")
    if period <= 2 * (lags - 1):
        raise damaged(f"its period, {period}, is too short for its order")
    sparse, factor = entries.numbers("sparse", *shape), entries.numbers("factor", lags, count, ...)
    objective, gap = entries.of_kind("bounds", "f", 2).tolist()
    if not gap >= 0 or np.isnan(objective):
        raise damaged(f"bounds has the values {objective} and {gap}")
    symbol = entries.of_kind("covariance_symbol", "fc", period // 2 + 1, count, count)
    if gap < np.inf and not np.isfinite(symbol).all():
        raise damaged("covariance_symbol is not finite")
    shrinkage = entries.numbers("shrinkage", *shape, above=-1e-300)
    converged = gap <= solution.tol * count
    refit = Refit(
        graph, sparse, factor, period, shrinkage, symbol, objective, gap, converged=converged
    )
    estimate: Structure = refit
    if "shrunken_sparse" in entries:
        blocks = entries.numbers("shrunken_sparse", *shape)
        estimate = Structure(
            graph, blocks, entries.numbers("shrunken_factor", *factor.shape), period
        )
    for fit in (refit, estimate):
        if fit.grid.mean_logdet(fit.grid.symbol(fit.sparse - fit.low_rank)) == -np.inf:
            raise damaged("its inverse spectrum is not positive definite")
    return refit, estimate


def _restored_shocks(entries: Entries, count: int) -> Array:
    shocks = entries.covariance("shocks", count)
    if np.linalg.eigvalsh(shocks)[0] <= 0:
        raise damaged("shocks is singular")
    return shocks


def _restored_ties(entries: Entries, count: int) -> list[NearTie]:
    graphs = entries.flags("tie_graphs", ..., count, count)
    orders, drivers = (
        entries.of_kind(name, "i", len(graphs)).tolist() for name in ("tie_orders", "tie_drivers")
    )
    return list(map(NearTie, orders, drivers, graphs))


def _restored_candidates(entries: Entries) -> dict[str, Array]:
    count = len(entries.flags("selected", None))
    table = {name: entries.of_kind(name, kinds, count) for name, kinds in _CANDIDATES.items()}
    if table["selected"].sum() != 1:
        raise damaged("it does not have one selected candidate")
    return table


def _check_description(described: dict[str, Any], count: int) -> None:
    for name in ("columns", "channels", "warnings", "failures"):
        kinds = (str, int) if name.startswith("c") else (str,)
        items = described[name]
        if not (isinstance(items, list) and all(type(item) in kinds for item in items)):
            raise damaged(f"its {name} are no list of texts")
    channels, columns = described["channels"], described["columns"]
    if not len(channels) == len(set(channels)) == count:
        raise damaged(f"it names {len(set(channels))} of {count} channels")
    if [name for name in columns if name in channels] != channels:
        raise damaged("its channels are not among its columns")
    integer(described["n_samples"], "n_samples", 1)
    positive(described["dispersion"], "dispersion", allow_infinite=True)
    if described["sampling_rate"] is not None:
        positive(described["sampling_rate"], "sampling_rate")
