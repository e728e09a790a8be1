"""A fitted estimator as JSON and plain arrays, and back."""

from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, frozen, integer, positive
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.problem import checked_sparse_penalty
from slgm_cvx.core.solution import Solution
from slgm_cvx.estimation.estimator import LatentGraphicalModel
from slgm_cvx.estimation.model import FittedModel
from slgm_cvx.estimation.preparation.baseline import Baseline
from slgm_cvx.estimation.preparation.transform import Origin, Steps, Transform
from slgm_cvx.estimation.refit.certified import Refit
from slgm_cvx.estimation.refit.structure import Structure

_PLAIN = ("channels", "n_samples", "sampling_rate", "dispersion", "warnings", "failures")
_OPTIONAL = ("mean", "q_values", "edge_frequency", "shrunken_sparse", "shrunken_factor")
_FLAGS = ("log", "difference", "detrend", "adjacency")


def model_contents(estimator: Any) -> tuple[dict[str, Any], dict[str, Array]]:
    """Everything but the penalised solution."""
    if not isinstance(estimator, LatentGraphicalModel):
        raise TypeError(
            "only a Problem, a Solution or a LatentGraphicalModel can be saved, "
            f"not {type(estimator).__name__}"
        )
    model, parameters = estimator._model, estimator.get_params()
    steps, origin, refit = model.transform.steps, model.origin, model.refit
    arrays = {
        "log": steps.log,
        "difference": steps.difference,
        "detrend": steps.detrend,
        "mean": model.transform.mean,
        "scale": model.transform.scale,
        "filters": model.filters,
        "missing_share": model.missing_share,
        "recent": origin.recent,
        "last_levels": origin.levels,
        "baseline_levels": origin.baseline.levels,
        "baseline_slope": origin.baseline.slope,
        "adjacency": refit.adjacency,
        "sparse_penalty": model.sparse_penalty,
        "shrinkage": refit.shrinkage,
        "q_values": model.q_values,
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
    described["parameters"] = {name: _plain(value) for name, value in parameters.items()}
    return described, {
        f"model/{name}": np.asarray(a) for name, a in arrays.items() if a is not None
    }


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def restored_model(
    described: dict[str, Any], entries: dict[str, Array], solution: Solution, version: int
) -> LatentGraphicalModel:
    arrays = _under("model/", entries)
    if version == 1:
        # Its refit had no shrinkage, and one penalty served all pairs unless the user gave more.
        arrays["shrinkage"] = np.zeros(solution.sparse.shape)
        arrays["sparse_penalty"] = np.asarray(solution.problem.sparse_penalty)
    period = integer(described["period"], "period", 1)
    _check(described, arrays, solution, period)
    steps = Steps(
        arrays["log"], arrays["difference"], arrays["detrend"], len(arrays["baseline_levels"])
    )
    baseline = Baseline(arrays["baseline_levels"], arrays["baseline_slope"])
    sparse, factor, shrinkage, symbol = (
        frozen(arrays[name]) for name in ("sparse", "factor", "shrinkage", "covariance_symbol")
    )
    graph, (objective, gap) = arrays["adjacency"], arrays["bounds"].tolist()
    converged = gap <= solution.tol * len(graph)
    refit = Refit(
        graph, sparse, factor, period, shrinkage, symbol, objective, gap, converged=converged
    )
    grid = FrequencyGrid(len(sparse) - 1, period)
    estimate: Structure = refit
    if "shrunken_sparse" in arrays:
        estimate = Structure(graph, arrays["shrunken_sparse"], arrays["shrunken_factor"], period)
    for fit in (refit, estimate):
        if grid.mean_logdet(grid.symbol(fit.sparse - fit.low_rank)) == -np.inf:
            raise ValueError("the model is damaged: its inverse spectrum is not positive definite")
    numbers = _under("parameters/", arrays)
    given: dict[str, Any] = {
        name: value if value.ndim else value.item() for name, value in numbers.items()
    }
    estimator = LatentGraphicalModel(**described["parameters"], **given)
    estimator._fitted = FittedModel(
        missing_share=arrays["missing_share"],
        transform=Transform(steps, arrays.get("mean"), arrays["scale"]),
        filters=arrays["filters"],
        origin=Origin(arrays["recent"], arrays["last_levels"], baseline),
        sparse_penalty=checked_sparse_penalty(arrays["sparse_penalty"], len(graph)),
        q_values=arrays.get("q_values"),
        solution=solution,
        refit=refit,
        estimate=estimate,
        candidates=_under("candidates/", arrays),
        edge_frequency=arrays.get("edge_frequency"),
        **{name: described[name] for name in _PLAIN},
    )
    estimator.n_features_in_ = len(described["channels"])
    if described["named"]:
        estimator.feature_names_in_ = np.array(described["channels"], object)
    return estimator


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def _check(
    described: dict[str, Any], arrays: dict[str, Array], solution: Solution, period: int
) -> None:
    lags, count, _ = solution.sparse.shape
    if len(described["channels"]) != count:
        raise ValueError(
            f"the model is damaged: it names {len(described['channels'])} of {count} channels"
        )
    if described["sampling_rate"] is not None:
        positive(described["sampling_rate"], "sampling_rate")
    vectors = ("log", "difference", "detrend", "mean", "scale", "missing_share", "last_levels")
    # None stands for any length.
    shapes: dict[str, tuple[int | None, ...]] = dict.fromkeys(
        (*vectors, "baseline_slope"), (count,)
    )
    shapes |= dict.fromkeys(("adjacency", "q_values", "edge_frequency"), (count, count))
    shapes |= dict.fromkeys(("filters", "baseline_levels"), (None, count))
    shapes |= {"sparse": (lags, count, count), "factor": (lags, count, None), "bounds": (2,)}
    shapes |= {"shrunken_sparse": arrays["sparse"].shape, "shrunken_factor": arrays["factor"].shape}
    shapes |= {"shrinkage": solution.sparse.shape}
    shapes |= {"covariance_symbol": (period // 2 + 1, count, count)}
    shapes |= {"recent": (lags + len(arrays["filters"]) - 2, count)}
    for name, shape in shapes.items():
        if name in _OPTIONAL and name not in arrays:
            continue
        array = arrays[name]
        fits = array.ndim == len(shape) and array.dtype.kind in ("b" if name in _FLAGS else "fc")
        if not fits or any(
            size not in (None, found) for size, found in zip(shape, array.shape, strict=True)
        ):
            raise ValueError(
                f"the model is damaged: {name} is {array.dtype} of shape {array.shape}"
            )
