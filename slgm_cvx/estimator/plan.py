"""The estimator's parameters, checked against the data and sorted by the stage that uses them."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array, integer, real_array
from slgm_cvx.core.circulant import cycles_per_step
from slgm_cvx.core.limits import check_resamples
from slgm_cvx.core.messages import Remedy
from slgm_cvx.core.problem import checked_period, checked_sparse_penalty
from slgm_cvx.recording.mean import Terms
from slgm_cvx.recording.recording import Label, Recording
from slgm_cvx.recording.residuals import Request
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import STEPS, PreparationSettings
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.selection.settings import SelectionSettings, SolverSettings

Settings = TypeVar(
    "Settings", PreparationSettings, RefitSettings, SelectionSettings, SolverSettings
)


@dataclass(frozen=True, eq=False)
class Plan:
    """The parameters, sorted by the stage that they are for. `known` is as in `Sample`.

    A fit that `compares` is the shared one of `differences` or `changes`.
    """

    preparation: PreparationSettings
    selection: SelectionSettings
    known: Array | None
    sampling_rate: float | None
    seed: int
    compares: bool = False

    def of(self, channels: Array) -> "Plan":
        """For the channels where `channels` is true."""
        pairs, penalty = np.ix_(channels, channels), self.selection.sparse_penalty
        penalty = penalty[pairs] if isinstance(penalty, np.ndarray) else penalty
        known = None if self.known is None else self.known[pairs]
        return replace(self, known=known, selection=replace(self.selection, sparse_penalty=penalty))


def checked_covariates(given: Any, recording: Recording) -> Array:
    """For each column of the data, whether it is a covariate."""
    if isinstance(given, bool | np.bool_):
        raise ValueError(f"covariates must be a list of columns, not {given!r}")
    chosen = recording.selected(False if given is None else given, "covariates")
    if (~chosen).sum() < 2:
        raise ValueError("a graph needs at least two channels that are no covariates")
    return chosen


def checked_request(
    parameters: dict[str, Any], recording: Recording, covariates: Array, plan: Plan
) -> Request:
    """The preparation that was asked for, for the channels and then for the covariates."""
    log, difference, detrend, scored = (
        recording.selected(parameters[name], name)[np.argsort(covariates, kind="stable")]
        for name in ("log_returns", "difference", "detrend", "normal_scores")
    )
    season, shares = parameters["season"] or 1, parameters["shares"]
    if shares and (log | scored)[: (~covariates).sum()].any():
        raise ValueError(
            "shares takes logarithms already: give neither log_returns nor normal_scores"
        )
    needed = np.sort(covariates)
    if plan.known is not None:
        needed[: len(plan.known)] = (plan.known > 0).any(axis=0)
    scaling = Scaling(log.astype(int), difference | log, scored, shares=bool(shares))
    return Request(scaling, Terms(detrend, season), needed)


def disabled_steps(correct: bool, disable: Any) -> tuple[str, ...]:
    """The steps that the fit must not take by itself."""
    names = [disable] if isinstance(disable, str) else [] if disable is None else disable
    if not isinstance(names, list | tuple | set) or any(name not in STEPS for name in names):
        raise ValueError(f"disable must name steps among {', '.join(STEPS)}, not {disable!r}")
    return tuple(name for name in STEPS if name in names or not correct)


def checked_plan(parameters: dict[str, Any], recording: Recording) -> Plan:
    """`parameters` are those of `checked_values`."""
    values, channels = dict(parameters), len(recording.channels)
    check_resamples(values["n_bootstrap"], Remedy("n_bootstrap"))
    if values["period"] is not None:
        values["period"] = checked_period(values["period"], values["order"] or 0)
    if has_penalty := values["sparse_penalty"] is not None:
        values["sparse_penalty"] = checked_sparse_penalty(values["sparse_penalty"], channels)
    count, drivers = values["n_latent"] or 0, values["rank_penalty"] != np.inf
    if count >= channels:
        raise ValueError(f"n_latent must be below the {channels} channels, not {count}")
    if count and not drivers:
        raise ValueError("rank_penalty=inf forbids hidden drivers, so n_latent must be 0 or None")
    if values["fdr"] and (has_penalty or values["criterion"] != "auto"):
        other = "sparse_penalty" if has_penalty else "a held-out criterion"
        raise ValueError(f"fdr and {other} each decide the graph: give only one of them")
    rate = values["sampling_rate"] or recording.sampling_rate
    if values["band"] is not None:
        values["band"] = _checked_band(values["band"], rate)

    def settings(kind: type[Settings], **others: Any) -> Settings:
        """Each field that has the name of a parameter gets its value."""
        return kind(**{f.name: values[f.name] for f in fields(kind) if f.name in values}, **others)

    disabled = disabled_steps(values["correct"], values["disable"])
    refit = settings(RefitSettings, fixed_period=values["period"] is not None)
    return Plan(
        settings(PreparationSettings, disabled=disabled, allows_drivers=drivers),
        settings(SelectionSettings, solver=settings(SolverSettings), refit=refit),
        known_edges(values["required_edges"], values["forbidden_edges"], recording.channels),
        rate,
        int(generator(values["random_state"]).integers(2**63)),
    )


def _checked_band(value: Any, sampling_rate: float | None) -> tuple[float, float]:
    ends = real_array(value, "band")
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"band must be (low, high) with 0 ≤ low < high, not {value!r}")
    low, high = cycles_per_step(ends, sampling_rate, "the band").tolist()
    return low, min(high, 0.5)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        random_state = integer(random_state, "random_state", 0)
    return np.random.default_rng(random_state)


def known_edges(required: Any, forbidden: Any, channels: list[Label]) -> Array | None:
    """m × m: 1 where an edge is required, −1 where it is forbidden, and 0 where it is chosen."""
    if required is None and forbidden is None:
        return None
    present = _as_matrix(required, "required_edges", channels)
    absent = _as_matrix(forbidden, "forbidden_edges", channels)
    if (both := present & absent).any():
        p, q = np.argwhere(both)[0]
        raise ValueError(
            f"the pair {channels[p]!r}, {channels[q]!r} is both required and forbidden"
        )
    return present.astype(np.int8) - absent


def _as_matrix(given: Any, name: str, channels: list[Label]) -> Array:
    """A symmetric boolean matrix, from pairs of channels or from a mask."""
    count = len(channels)
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        if set(given.columns) == set(channels):
            given = given.loc[channels, channels]
        elif not given.columns.equals(pd.RangeIndex(count)):
            odd = sorted(set(given.columns) ^ set(channels), key=str)[0]
            raise ValueError(f"only one of {name} and the channels has {odd!r}")
    items = np.array(list(given) if isinstance(given, set | frozenset) else given, object)
    matrix = np.zeros((count, count), bool)
    if given is None or not items.size:
        return matrix
    flags = all(isinstance(item, bool | np.bool_) for item in items.flat)
    if flags or (items.shape == matrix.shape and count > 2):
        if items.shape != matrix.shape or not set(items.flat) <= {0, 1}:
            raise ValueError(f"as a matrix, {name} must be {count} × {count} booleans")
        matrix = items.astype(bool)
    elif items.ndim == 2 and items.shape[1] == 2:
        for pair in items.tolist():
            if unknown := [label for label in pair if label not in channels]:
                raise ValueError(f"{name} names {unknown[0]!r}, and there is no such channel")
            if pair[0] == pair[1]:
                raise ValueError(f"{name} pairs {pair[0]!r} with itself")
            matrix[channels.index(pair[0]), channels.index(pair[1])] = True
    else:
        raise ValueError(f"{name} must be a list of pairs of channels, or a matrix of booleans")
    matrix = matrix | matrix.T
    np.fill_diagonal(matrix, False)
    return matrix
