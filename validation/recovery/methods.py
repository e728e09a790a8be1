"""Each method takes a series to a graph and a number of hidden drivers."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.covariance import GraphicalLassoCV

from slgm_cvx import LatentGraphicalModel, solve
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.graph import adjacency

Answer = tuple[Array, int | None]


def estimator(series: Array, **parameters: Any) -> Answer:
    model = LatentGraphicalModel(progress=False, **parameters).fit(series)
    return model.adjacency_, model.n_latent_


def penalised(series: Array, reweightings: int) -> Answer:
    """The support at the noise-level penalties, or after those of its edges are lowered."""
    solution = LatentGraphicalModel(n_penalties=1, progress=False).fit(series).solution_
    problem = solution.problem
    for _ in range(reweightings):
        sizes = np.abs(solution.sparse).max(axis=0)
        sizes = np.maximum(sizes, sizes.T)
        penalty = problem.sparse_penalty / (1 + sizes * np.sqrt(len(series)))
        solution = solve(replace(problem, sparse_penalty=penalty), warm_start=solution, threads=1)
    return solution.adjacency, None


def graphical_lasso(series: Array) -> Answer:
    precision = GraphicalLassoCV().fit(_standard(series)).precision_
    return adjacency(precision[None]), None


def gglasso(series: Array) -> Answer:
    from gglasso.problem import glasso_problem

    standard = _standard(series)
    with contextlib.redirect_stdout(io.StringIO()):
        problem = glasso_problem(standard.T @ standard / len(series), len(series), latent=True)
        grid = {"lambda1_range": np.geomspace(1, 0.01, 9), "mu1_range": np.geomspace(4, 0.1, 6)}
        problem.model_selection(grid, method="eBIC", gamma=0.1)
    found = problem.solution
    return found.adjacency_ != 0, int(np.linalg.matrix_rank(found.lowrank_, tol=1e-6))


def _standard(series: Array) -> Array:
    standard: Array = (series - series.mean(axis=0)) / series.std(axis=0)
    return standard


DEFAULT = "default"
RIVALS: dict[str, Callable[[Array], Answer]] = {
    "GraphicalLassoCV": graphical_lasso,
    "GGLasso": gglasso,
}
VARIANTS: dict[str, Callable[[Array], Answer]] = {
    "holdout": partial(estimator, criterion="holdout"),
    "cv": partial(estimator, criterion="cv", n_folds=3),
    "no whitening": partial(estimator, whiten=False),
    "penalised": partial(penalised, reweightings=0),
    "reweighted": partial(penalised, reweightings=2),
}
METHODS = {DEFAULT: estimator, **RIVALS, **VARIANTS}
