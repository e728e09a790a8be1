"""Each method takes a series to a graph and a number of hidden drivers."""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform
from scipy.stats import f, false_discovery_control, norm
from sklearn.covariance import GraphicalLassoCV

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import adjacency

Answer = tuple[Array, int | None]
# The rivals that test hypotheses use this false discovery rate, and this many lags.
_RATE = 0.05
_LAGS = 3


def estimator(series: Array, **parameters: Any) -> Answer:
    model = LatentGraphicalModel(progress=False, **parameters).fit(series)
    return model.adjacency_, model.n_latent_


def partial_correlation(series: Array) -> Answer:
    """Fisher's test of each pair given all the other channels, at lag 0."""
    length, channels = series.shape
    precision = np.linalg.inv(np.corrcoef(series.T))
    scale = np.sqrt(np.diag(precision))
    correlations = squareform(precision / np.outer(scale, scale), checks=False)
    scores = np.arctanh(correlations) * np.sqrt(length - channels - 1)
    return squareform(false_discovery_control(2 * norm.sf(np.abs(scores))) <= _RATE), None


def granger(series: Array) -> Answer:
    """F tests of each channel's past in each equation of a full VAR."""
    centred, channels = _standard(series), series.shape[1]
    past = np.hstack([centred[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)])
    inverse, freedom = np.linalg.inv(past.T @ past), len(past) - past.shape[1]
    coefficients = inverse @ past.T @ centred[_LAGS:]
    noise = ((centred[_LAGS:] - past @ coefficients) ** 2).sum(axis=0) / freedom
    gains = np.empty((channels, channels))
    for source in range(channels):
        own = slice(source, None, channels)
        weighted = np.linalg.solve(inverse[own, own], coefficients[own])
        gains[source] = (coefficients[own] * weighted).sum(axis=0)
    others, found = ~np.eye(channels, dtype=bool), np.zeros((channels, channels), bool)
    p_values = f.sf(gains / noise / _LAGS, _LAGS, freedom)
    found[others] = false_discovery_control(p_values[others]) <= _RATE
    return found | found.T, None


def pcmci_plus(series: Array) -> Answer:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    search = PCMCI(DataFrame(_standard(series)), ParCorr())
    links = search.run_pcmciplus(tau_max=_LAGS, pc_alpha=0.01)["graph"]
    return adjacency(np.moveaxis(links != "", 2, 0)), None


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
    "partial correlation": partial_correlation,
    "Granger": granger,
    "GraphicalLassoCV": graphical_lasso,
    "PCMCI+": pcmci_plus,
}
VARIANTS: dict[str, Callable[[Array], Answer]] = {
    "holdout": partial(estimator, criterion="holdout"),
    "cv": partial(estimator, criterion="cv", n_folds=3),
    "no whitening": partial(estimator, whiten=False),
    "no drivers": partial(estimator, n_latent=0),
}
METHODS = {DEFAULT: estimator, **RIVALS, "GGLasso": gglasso, **VARIANTS}
