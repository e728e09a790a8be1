"""Sparse plus low-rank graphical models of time series, with a certificate of optimality."""

from importlib import import_module
from typing import TYPE_CHECKING

from slgm_cvx.checks.audit import Audit, Residual, audit
from slgm_cvx.checks.compare import Comparison, compare
from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import (
    Checkpoint,
    ConvergenceWarning,
    DataWarning,
    ExactSolution,
    Solution,
    Status,
)
from slgm_cvx.io.store import load, load_answer, save

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "Checkpoint",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "ExactSolution",
    "LatentGraphicalModel",
    "PaperSettings",
    "Problem",
    "Residual",
    "Solution",
    "Status",
    "TimeSeries",
    "Verification",
    "audit",
    "compare",
    "largest_penalties",
    "load",
    "load_answer",
    "read_series",
    "sample_lags",
    "save",
    "solve",
    "solve_exact_ar",
    "solve_path",
    "verify",
]

if TYPE_CHECKING:
    from slgm_cvx.estimation.estimator import LatentGraphicalModel
    from slgm_cvx.io.reading.series import TimeSeries, read_series
    from slgm_cvx.solvers.dispatch import solve
    from slgm_cvx.solvers.exact.method import solve_exact_ar
    from slgm_cvx.solvers.paper.settings import PaperSettings
    from slgm_cvx.solvers.path import largest_penalties, solve_path
else:
    # These load on first use, so that auditing loads no solver, and solving no scikit-learn.
    _LAZY = {
        "LatentGraphicalModel": "estimation.estimator",
        "PaperSettings": "solvers.dispatch",
        "TimeSeries": "io.reading.series",
        "largest_penalties": "solvers.path",
        "read_series": "io.reading.series",
        "solve": "solvers.dispatch",
        "solve_exact_ar": "solvers.exact.method",
        "solve_path": "solvers.path",
    }

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return getattr(import_module(f"slgm_cvx.{_LAZY[name]}"), name)
        raise AttributeError(f"module 'slgm_cvx' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
