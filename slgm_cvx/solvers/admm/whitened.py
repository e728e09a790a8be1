"""The problem without a sparse penalty, which is the same in any basis of the channels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slgm_cvx.core.certificate import SINGULAR, feasible_dual, feasible_primal
from slgm_cvx.core.solution import Solution
from slgm_cvx.solvers.run import Run

# Below this condition number of R_0, the ADMM's own metric does as well.
_ILL_CONDITIONED = 1e3


def solve_whitened(run: Run, solver: Callable[[Run], Solution]) -> None:
    """If no pair is penalised and R_0 is ill-conditioned, solve in the basis where R_0 = I."""
    form = run.form
    if run.status or form.radii.any():
        return
    levels, axes = np.linalg.eigh(form.lags[0])
    if not SINGULAR < levels[0] < levels[-1] / _ILL_CONDITIONED:
        return
    whitener, root = axes / np.sqrt(levels), axes * np.sqrt(levels)
    lags = whitener.T @ form.lags @ whitener
    lags[0] = (lags[0] + lags[0].T) / 2
    # With S free, L is of no use.
    problem = replace(form.problem, lags=lags, sparse_penalty=0, rank_penalty=np.inf)
    white = solver(run.nested(problem, run.tol / 2))
    run.iterations += white.iterations
    zeros = np.zeros_like(lags)
    covariance = root @ white.covariance_symbol[: len(form.grid.weights)] @ root.T
    run.keep(feasible_primal(form, whitener @ white.sparse @ whitener.T, zeros))
    run.keep(feasible_dual(form, covariance, np.zeros_like(covariance), zeros))
    run.record()
