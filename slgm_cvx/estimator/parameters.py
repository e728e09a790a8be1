"""The estimator's parameters. Its signature, its checks and the command's flags follow from these.

The command reads this before it loads pandas and scikit-learn, so neither is imported here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import integer, positive, real_array
from slgm_cvx.core.penalty import checked_rank_number
from slgm_cvx.recording.settings import STEPS, PreparationSettings
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.selection.settings import CRITERIA, SelectionSettings, SolverSettings
from slgm_cvx.solvers.dispatch import METHODS

Channels = bool | Sequence[str | int]
#: From a value and its parameter's name, to the value in its proper type.
Check = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Declaration:
    """A parameter's `check`, unless that needs the data, and its line in the command's help.

    In that line, `symbol` stands for the value.
    """

    check: Check | None = None
    topic: str = ""
    symbol: str | None = None
    summary: str = ""


def checked_rate(value: Any, name: str) -> float:
    rate = real_array(value, name)
    if rate.ndim or not 0 < rate < 1:
        raise ValueError(f"{name} must be above 0 and below 1, such as 0.05, not {value!r}")
    return float(rate)


def _whole(least: int) -> Check:
    return partial(integer, minimum=least)


def _among(*choices: object) -> Check:
    def check(value: Any, name: str) -> Any:
        if np.ndim(value) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")
        return value

    return check


def _declared(
    topic: str, default: Any, check: Check | None, symbol: str | None, summary: str
) -> Any:
    return field(
        default=default, metadata={Declaration: Declaration(check, topic, symbol, summary)}
    )


_model, _preparation, _solver = (
    partial(_declared, one) for one in ("model", "preparation", "solver")
)
_switch = _among(True, False)
_IN_CHANNELS = "in these channels or in all"


@dataclass(eq=False, repr=False, kw_only=True)
class Parameters:
    """`LatentGraphicalModel` documents them. One whose default is None may be None.

    One that is passed on to a stage's settings takes its default from there.
    """

    order: int | None = _model(None, _whole(0), "n", "number of lags")
    max_order: int | None = _model(None, _whole(0), "n", "most lags to try (default: up to 48)")
    period: int | None = _model(None, None, "N", "number of frequencies, above 2n")
    sparse_penalty: ArrayLike | None = _model(None, None, "a", "larger gives fewer edges")
    rank_penalty: float | None = _model(
        None,
        lambda value, _: checked_rank_number(value),
        "b",
        "larger gives fewer drivers; inf, none",
    )
    n_latent: int | None = _model(None, _whole(0), "COUNT", "number of hidden drivers")
    fdr: float | None = _model(None, checked_rate, "RATE", "the false discovery rate of the edges")
    criterion: str = _model(
        SelectionSettings.criterion,
        _among(*CRITERIA),
        "NAME",
        "auto (the default) weighs the evidence; holdout and cv choose by held-out prediction",
    )
    n_penalties: int = _model(
        SelectionSettings.n_penalties, _whole(1), "COUNT", "sparse penalties for holdout and cv"
    )
    n_folds: int = _model(SelectionSettings.n_folds, _whole(2), "COUNT", "blocks for cv")
    shrink: bool = _model(RefitSettings.shrink, _switch, None, "refit without shrinkage")
    n_bootstrap: int = _model(
        SelectionSettings.n_bootstrap,
        _whole(0),
        "COUNT",
        "resamples that show how sure each edge is",
    )
    block_length: int | None = _model(None, _whole(1), "ROWS", "the length of a resampled block")
    random_state: Any = _model(0, None, "SEED", "for resamples")

    difference: Channels = _preparation(False, None, "NAMES", f"fit differences, {_IN_CHANNELS}")
    log_returns: Channels = _preparation(
        False, None, "NAMES", f"fit differences of logarithms, {_IN_CHANNELS}"
    )
    detrend: Channels = _preparation(
        False, None, "NAMES", f"take out a straight line, {_IN_CHANNELS}"
    )
    normal_scores: Channels = _preparation(
        False, None, "NAMES", f"fit normal scores, {_IN_CHANNELS}"
    )
    shares: bool = _preparation(
        False, _switch, None, "the channels are parts of a whole: fit log-ratios"
    )
    season: int | None = _preparation(
        None, _whole(2), "ROWS", "take out the means of a cycle this long"
    )
    whiten: bool = _preparation(
        PreparationSettings.whiten, _switch, None, "do not filter each channel first"
    )
    correct: bool = _preparation(True, _switch, None, "take no step that is not asked for")
    disable: Sequence[str] | None = _preparation(
        None, None, "STEPS", f"steps that the fit must not take by itself: {', '.join(STEPS)}"
    )
    sampling_rate: float | None = _preparation(None, positive, "HZ", "give frequencies in Hz")
    band: tuple[float, float] | None = _preparation(
        None, None, "LOW,HIGH", "fit only these frequencies"
    )

    method: str = _solver(
        SolverSettings.method, _among(*METHODS), "NAME", f"{', '.join(METHODS)} (default: admm)"
    )
    tol: float = _solver(
        SolverSettings.tol, positive, "TOL", "gap per channel to certify (default: 1e-5)"
    )
    max_iter: int | None = _solver(None, _whole(1), "COUNT", "most iterations for each solve")
    time_limit: float | None = _solver(
        None, partial(positive, allow_infinite=True), "SECONDS", "most time for each solve"
    )
    n_jobs: int | None = _solver(None, None, "COUNT", "processes; -1 for all cores")

    # The command takes the first three from files, and has no flag for the last.
    required_edges: Any = None
    forbidden_edges: Any = None
    covariates: Sequence[str | int] | None = None
    progress: bool | None = None


DECLARATIONS: dict[str, Declaration] = {
    one.name: one.metadata.get(Declaration, Declaration()) for one in fields(Parameters)
}


def checked_values(parameters: Parameters) -> dict[str, Any]:
    """Each parameter's value, after any check that needs no data."""
    values = {}
    for name, declaration in DECLARATIONS.items():
        value, check = getattr(parameters, name), declaration.check
        is_unset = value is None and getattr(Parameters, name) is None
        values[name] = value if is_unset or not check else check(value, name)
    return values
