"""Saved models of earlier format versions, brought up to the present one.

Each step takes the model's description and its arrays from one version to a later one, in place.
Problems and solutions need none: later versions only added entries that have a default.
"""

from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.problem import checked_period
from slgm_cvx.core.solution import Solution
from slgm_cvx.io.entries import (
    Entries,
    baseline_arrays,
    correction_arrays,
    damaged,
    transform_arrays,
)
from slgm_cvx.recording.corrections import Corrections
from slgm_cvx.recording.mean import Baseline, History, Terms
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.subjects import Subjects
from slgm_cvx.recording.transform import Transform

Values = dict[str, Any]


def migrated(
    described: Values, arrays: dict[str, Array], solution: Solution, version: int
) -> tuple[Values, Entries]:
    """The model's description and entries, as the present release would have saved them."""
    described, own = dict(described), dict(Entries(arrays).under("model/").arrays)
    for introduced, step in _STEPS.items():
        if version < introduced:
            step(described, own, solution)
    if dict(described["parameters"]).get("criterion") == "ebic":  # the earlier name of the default
        described["parameters"] = described["parameters"] | {"criterion": "auto"}
    return described, Entries({name: np.asarray(a) for name, a in own.items() if a is not None})


def _add(arrays: Values, defaults: Values) -> None:
    arrays.update(defaults | arrays)


def _add_shrinkage(_: Values, arrays: Values, solution: Solution) -> None:
    """Before version 2, the refit had no ridge, and the model's penalty was its problem's."""
    penalty = solution.problem.sparse_penalty
    _add(arrays, {"shrinkage": np.zeros(solution.sparse.shape), "sparse_penalty": penalty})


def _add_corrections(_: Values, arrays: Values, solution: Solution) -> None:
    defaults = {name: a for name, a in correction_arrays(Corrections()).items() if a is not None}
    _add(arrays, defaults | {"pending": solution.sparse[0, :0]})


def _add_near_ties(_: Values, arrays: Values, solution: Solution) -> None:
    none, graphs = np.zeros(0, int), np.zeros((0, *solution.adjacency.shape), bool)
    ties = {"tie_orders": none, "tie_drivers": none, "tie_graphs": graphs}
    _add(arrays, ties | {"rank_penalty": solution.problem.rank_penalty})


def _generalise_reference(_: Values, arrays: Values, solution: Solution) -> None:
    """Before version 6, only an average reference was corrected for, and saved as one vector."""
    if "reference" in arrays:
        signals = Entries(arrays).numbers("reference", len(solution.adjacency), above=0)[:, None]
        arrays |= {"reference": signals, "reference_nulls": 1 / signals}


def _add_shocks(described: Values, arrays: Values, solution: Solution) -> None:
    """Before version 7, the innovation covariance, `shocks`, was the one that S − L implies."""
    entries, (lags, count, _) = Entries(arrays), solution.sparse.shape
    prefix = "shrunken_" if "shrunken_sparse" in arrays else ""
    sparse = entries.numbers(f"{prefix}sparse", lags, count, count)
    factor = entries.numbers(f"{prefix}factor", lags, count, ...)
    period = checked_period(described["period"], lags - 1)
    try:
        arrays["shocks"] = factorise(sparse, period, factor=factor)[0].noise_covariance
    except np.linalg.LinAlgError:
        raise damaged("its inverse spectrum is not positive definite") from None
    # Outside the fitted band, the channels were uncorrelated, with the same power as inside it.
    # With an average reference, 4/5 of that power was noise added to correct for the reference.
    arrays["off_band"] = np.eye(count) / (5 if "reference" in arrays else 1)


def _add_steps(described: Values, arrays: Values, solution: Solution) -> None:
    """Before version 8: no dropped columns or missing-value codes; a mean was levels + a trend."""
    count = len(solution.adjacency)
    _add(described, {"columns": described["channels"], "steps": []})
    outside = [name for name in described["columns"] if name not in described["channels"]]
    flat = baseline_arrays(Baseline.linear(np.zeros((1, count)), np.zeros(count), 0), "baseline_")
    del flat["baseline_levels"], flat["baseline_slope"]
    _add(arrays, flat | {"codes": np.zeros((0, count + len(outside)))})
    described["covariates"] = outside
    season = len(Entries(arrays).numbers("baseline_levels", None, count))
    for prefix, columns in (("", count), ("covariates/", len(outside))):
        if columns:
            transform = _linear_transform(Entries(arrays).under(prefix), columns, season)
            arrays |= transform_arrays(transform, prefix)
            # These versions saved each subject's name and fitted mean, unlike version 8.
            named = transform.history.named if transform.history else {}
            arrays[f"{prefix}subjects"] = np.array(list(named), str)
            for number, baseline in enumerate(named.values()):
                arrays |= baseline_arrays(baseline, f"{prefix}subjects/{number}/")


def _linear_transform(entries: Entries, count: int, season: int) -> Transform:
    """The preprocessing in an old file, which has one `mean`, one for each trial, or none."""
    log, difference = entries.flags("log", count).astype(int), entries.flags("difference", count)
    aligned = "aligned" in entries and bool(entries.flags("aligned"))
    history = None
    if "mean" in entries:
        history = History(Baseline.linear(entries.numbers("mean", count)[None], np.zeros(count), 0))
    elif "history/lengths" in entries:
        lengths = entries.of_kind("history/lengths", "i", None)
        if (lengths < 1).any():
            raise damaged("history/lengths has a trial with no rows")
        levels = entries.numbers("history/levels", len(lengths), season, count)
        slopes = entries.numbers("history/slopes", len(lengths), count)
        names = entries.of_kind("history/subjects", "U", len(lengths)).tolist()
        members = Subjects.of(names if names[0] else None, len(names), 0).members
        baselines = [
            Baseline.linear(levels[own[0]], slopes[own[0]], int(lengths[own].sum()))
            for own in members.values()
        ]
        history = History.of(baselines, members, bool(names[0]))
    return Transform(
        Scaling(log, difference, np.zeros(count, bool), aligned),
        Terms(entries.flags("detrend", count), season),
        np.zeros((0, count)),
        entries.numbers("scale", count, above=0),
        history,
    )


#: For each version, the step that leads to it. Version 5 changed nothing in a model.
_STEPS = {
    2: _add_shrinkage,
    3: _add_corrections,
    4: _add_near_ties,
    6: _generalise_reference,
    7: _add_shocks,
    8: _add_steps,
}
