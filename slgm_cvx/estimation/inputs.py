"""What users pass to the estimator, checked."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from slgm_cvx.core.arrays import Array, integer, positive, real_array
from slgm_cvx.core.problem import checked_period, checked_rank_penalty, checked_sparse_penalty
from slgm_cvx.estimation.options import CRITERIA, Options
from slgm_cvx.estimation.preparation.recording import Label, Recording
from slgm_cvx.estimation.preparation.transform import Steps
from slgm_cvx.solvers.dispatch import METHODS


def holds_trials(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and np.ndim(data[0]) == 2
    return getattr(data, "ndim", None) == 3


def as_recording(estimator: Any, data: Any, known: list[Label] | None) -> Recording:
    """One table, or several trials. Without `known` channels, the estimator learns them."""
    tables = list(data) if holds_trials(data) else [data]
    if not tables:
        raise ValueError("too few samples: there is no trial")
    trials = []
    for index, table in enumerate(tables):
        try:
            trials.append(_values(estimator, table, reset=known is None and index == 0))
        except ValueError as error:
            if len(tables) == 1:
                raise
            raise ValueError(f"trial {index}: {error}") from None
    if known is None and trials[0].shape[1] < 2:
        raise ValueError("a graph needs at least two channels, but n_features = 1")
    return Recording(trials, known or _labels(tables[0], trials[0].shape[1]))


def _values(estimator: Any, table: Any, reset: bool) -> Array:
    if isinstance(table, pd.DataFrame):
        _check_frame(table)
    elif np.ma.isMaskedArray(table):
        table = np.ma.filled(table.astype(float), np.nan)
    values: Array = validate_data(
        estimator, table, reset=reset, dtype=np.float64, ensure_all_finite=False, order="C"
    )
    return values


def _check_frame(frame: pd.DataFrame) -> None:
    if repeated := [name for name, count in Counter(map(str, frame)).items() if count > 1]:
        raise ValueError(f"more than one channel is named {repeated[0]!r}")
    for name, column in frame.items():
        if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
            raise ValueError(f"column {name!r} holds times, not a channel: make it the index")
        if column.dtype.kind not in "biufc":
            text = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
            if len(text):
                raise ValueError(f"column {name!r} has {text.iloc[0]!r}, which is not a number")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and len(index) > 1:
        stamps = index.dropna()
        if not stamps.is_monotonic_increasing:
            raise ValueError("the rows are not in order of time: sort them with sort_index()")


def _labels(table: Any, count: int) -> list[Label]:
    names = (
        table.columns.tolist()
        if isinstance(table, pd.DataFrame)
        else getattr(table, "columns", range(count))
    )
    return [name if type(name) is int else str(name) for name in names]


def checked_steps(parameters: dict[str, Any], recording: Recording) -> Steps:
    log, difference, detrend = (
        recording.selected(parameters[name], name)
        for name in ("log_returns", "difference", "detrend")
    )
    season = parameters["season"]
    return Steps(
        log, difference | log, detrend, 1 if season is None else integer(season, "season", 2)
    )


def checked_options(parameters: dict[str, Any], channels: int) -> Options:
    fields: dict[str, Any] = {}
    for name, least in (("n_penalties", 1), ("n_folds", 2), ("n_bootstrap", 0)):
        fields[name] = integer(parameters[name], name, least)
    optional = {"order": 0, "max_order": 0, "n_latent": 0, "block_length": 1, "max_iter": 1}
    for name, least in optional.items():
        if parameters[name] is not None:
            fields[name] = integer(parameters[name], name, least)
    switches = dict.fromkeys(("whiten", "shrink"), (True, False))
    for name, choices in {"criterion": CRITERIA, "method": METHODS, **switches}.items():
        if np.ndim(parameters[name]) or parameters[name] not in choices:
            listed = ", ".join(map(str, choices))
            raise ValueError(f"{name} must be one of {listed}, not {parameters[name]!r}")
        fields[name] = parameters[name]
    checks: dict[str, Any] = {
        "period": lambda value: checked_period(value, fields.get("order", 0)),
        "sparse_penalty": lambda value: checked_sparse_penalty(value, channels),
        "rank_penalty": checked_rank_penalty,
        "time_limit": lambda value: positive(value, "time_limit", allow_infinite=True),
        "fdr": _checked_rate,
        "sampling_rate": lambda value: positive(value, "sampling_rate"),
    }
    fields |= {
        name: check(parameters[name])
        for name, check in checks.items()
        if parameters[name] is not None
    }
    if fields.get("n_latent", 0) >= channels:
        raise ValueError(
            f"n_latent must be below the {channels} channels, not {fields['n_latent']}"
        )
    if fields.get("n_latent") and fields.get("rank_penalty") == np.inf:
        raise ValueError("rank_penalty=inf forbids hidden drivers, so n_latent must be 0 or None")
    if "fdr" in fields and ("sparse_penalty" in fields or fields["criterion"] != "ebic"):
        other = "sparse_penalty" if "sparse_penalty" in fields else "a held-out criterion"
        raise ValueError(f"fdr and {other} each decide the graph: give only one of them")
    seed = int(generator(parameters["random_state"]).integers(2**63))
    return Options(tol=positive(parameters["tol"], "tol"), seed=seed, **fields)


def _checked_rate(value: Any) -> float:
    rate = real_array(value, "fdr")
    if rate.ndim or not 0 < rate < 1:
        raise ValueError(f"fdr must be above 0 and below 1, such as 0.05, not {value!r}")
    return float(rate)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    if not (random_state is None or isinstance(random_state, np.random.Generator)):
        random_state = integer(random_state, "random_state", 0)
    return np.random.default_rng(random_state)


def cycles_per_step(frequencies: Any, sampling_rate: float | None) -> Array:
    """From Hz, if there is a sampling rate."""
    values, rate = np.atleast_1d(real_array(frequencies, "frequencies")), sampling_rate or 1
    if values.ndim != 1 or not len(values):
        raise ValueError(f"frequencies must be a list of numbers, not of shape {values.shape}")
    if not (np.abs(values) <= rate / 2 * (1 + 1e-12)).all():
        unit = "Hz" if sampling_rate else "cycles per step (give sampling_rate to use Hz)"
        raise ValueError(f"frequencies must lie between {-rate / 2:g} and {rate / 2:g} {unit}")
    cycles: Array = values / rate
    return cycles
