"""Confidence intervals for the edges' strengths, by the delta method. docs/fit.md derives them."""

import numpy as np
from scipy.special import stdtrit

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.elimination import entries_at
from slgm_cvx.core.precision import precision_of
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.study import Spread

LEVEL = 0.95


def strength_bounds(model: Structure, length: int, spread: Spread) -> Array:
    """The limits for each edge p < q of the maximum-likelihood `model`, of shape (2, edges).

    They are symmetric on Fisher's z scale, about the strength less what noise adds to it.
    """
    (p, q), grid = np.nonzero(np.triu(model.adjacency)), model.grid
    sparse = precision_of(grid.phases, model.sparse)
    own = sparse.diagonal
    squares = np.abs(entries_at(grid.phases, model.sparse, p, q)) ** 2 / (own[:, p] * own[:, q])
    squares = squares.clip(1e-12, 1 - 1e-9)
    a, b = _clique_precisions(model.adjacency, sparse.covariance, p, q) / [own[:, p], own[:, q]]
    # T times the variance of the coherence at each frequency. In a full graph a = b = 1.
    within = squares / (a * b)
    noise = a * b + squares * (2 - 2 * (a + b) + within * (a * a + b * b + a * b - a - b))
    noise = noise.clip(min=0) * _driver_inflation(model, p, q) / length

    # Each lag's share of the edge weights that lag's inflation by missing values and by subjects.
    inflation = spread.inflation[np.arange(model.order + 1).clip(max=len(spread.inflation) - 1)]
    shares, by_lag = (np.r_[one[:, p, q], one[1:, q, p]] for one in (model.sparse**2, inflation))
    along = ((shares + 1e-12) * by_lag).sum(axis=0) / (shares + 1e-12).sum(axis=0)
    variances = grid.weights @ (squares * noise) / (grid.weights @ squares) * along
    # All but one of the 2n+1 coefficients add only their noise to the square.
    excess = grid.weights @ noise * (by_lag.sum(axis=0) - along)
    centre = np.sqrt(np.maximum(grid.weights @ squares - excess, 0))
    reach = stdtrit(spread.freedom, (1 + LEVEL) / 2) * np.sqrt(variances) / (1 - centre**2)
    bounds: Array = np.tanh(np.arctanh(centre) + np.array([-reach, reach])).clip(min=0)
    return bounds


def _clique_precisions(graph: Array, covariance: Array, p: Array, q: Array) -> Array:
    """For both ends of each edge, by frequency: its precision among the channels of its clique.

    The clique has the two ends, and the neighbours that share a cycle of three or four with them.
    """
    precisions = np.empty((2, len(covariance), len(p)))
    for edge, ends in enumerate(np.c_[p, q]):
        others = graph[ends]
        others[:, ends] = False
        reached = others | [graph[one].any(axis=0) for one in others]
        clique = np.r_[ends, np.flatnonzero((others & reached[::-1]).any(axis=0))]
        inverse = np.linalg.inv(covariance[:, clique[:, None], clique])
        precisions[:, :, edge] = diagonals(inverse).real[:, :2].T
    return precisions


def _driver_inflation(model: Structure, p: Array, q: Array) -> Array:
    """By how much the estimation of the loadings raises the variance of each edge.

    A channel's loadings are learned from its non-neighbours alone. Their error passes to an edge in
    proportion to the other end's leverage: its squared loadings over those of the non-neighbours.
    """
    if not model.n_latent:
        return np.ones(len(p))
    precision = model.precision()
    response = precision.response / np.sqrt(precision.diagonal)[:, :, None]
    squares = response.conj()[..., None] * response[:, :, None]
    known = np.einsum("pq,kqrs->kprs", 1.0 * ~model.support, squares, optimize=True)
    known += 1e-9 * np.eye(model.n_latent)
    leverages = np.zeros((2, len(response), len(p)))
    for leverage, (one, other) in zip(leverages, ((p, q), (q, p)), strict=True):
        row = response[:, other, None]
        leverage[:] = (row @ np.linalg.solve(known[:, one], adjoint(row)))[..., 0, 0].real
    # The drivers are read from the same channels, and take about k/m of the information.
    inflation: Array = (1 + model.grid.weights @ leverages).prod(axis=0)
    return inflation / (1 - model.n_latent / len(model.adjacency))
