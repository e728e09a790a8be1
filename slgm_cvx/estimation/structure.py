"""The edges and the hidden drivers in a solution, with their strengths."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.solution import Solution


@dataclass(frozen=True)
class Edge:
    """`strength` is the root mean square, over frequencies, of the partial coherence in S."""

    first: int
    second: int
    strength: float


@dataclass(frozen=True, eq=False)
class Driver:
    """`strength` is the share of the variance along its direction that the driver explains.

    `loadings` has unit norm, and says how much each channel takes part in that direction.
    """

    strength: float
    loadings: Array


def ranked_edges(solution: Solution) -> list[Edge]:
    """Strongest first."""
    grid = FrequencyGrid(solution.problem.order, solution.problem.period)
    symbol = grid.symbol(solution.sparse)
    own = diagonals(symbol).real
    coherence = np.abs(symbol) ** 2 / (own[:, :, None] * own[:, None, :])
    strengths = np.sqrt(np.tensordot(grid.weights, coherence, 1))
    edges = [Edge(p, q, float(strengths[p, q])) for p, q in solution.edges]
    return sorted(edges, key=lambda edge: -edge.strength)


def hidden_drivers(solution: Solution, length: int) -> list[Driver]:
    """The components of L that `length` samples can tell from noise, strongest first.

    The rank of L overstates their number. A component counts when deleting it would raise the
    deviance by more than its m(n+1) coefficients would gain by chance.
    """
    problem = solution.problem
    if not solution.low_rank.any():
        return []
    grid = FrequencyGrid(problem.order, problem.period)
    factor = np.linalg.cholesky(grid.symbol(solution.sparse))
    whitener = np.linalg.inv(factor)
    shares, vectors = np.linalg.eigh(whitener @ grid.symbol(solution.low_rank) @ adjoint(whitener))
    shares = np.clip(shares, 0, 1 - 1e-12)
    # Each component's part in the diagonal of L_0, of shape (m, components).
    energy = np.tensordot(grid.weights, np.abs(factor @ vectors) ** 2 * shares[:, None, :], 1)
    # At the optimum the misfit's slope along a component is the rank penalty that it pays.
    curvature = grid.weights @ (shares / (1 - shares) + np.log1p(-shares))
    deviance = length * (problem.rank_penalty * energy.sum(axis=0) + curvature)
    strengths = grid.weights @ shares
    return [
        Driver(float(strengths[index]), np.sqrt(energy[:, index] / energy[:, index].sum()))
        for index in np.flatnonzero(deviance > problem.n_channels * (problem.order + 1))[::-1]
    ]
