"""Sparse plus low-rank graphical models of time series, with a certificate of optimality."""

from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Checkpoint, ConvergenceWarning, Solution, Status
from slgm_cvx.solvers.dispatch import solve

__version__ = "0.1.0"
__all__ = [
    "Checkpoint",
    "ConvergenceWarning",
    "Problem",
    "Solution",
    "Status",
    "sample_lags",
    "solve",
]
