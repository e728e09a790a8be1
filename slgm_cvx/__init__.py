"""Sparse plus low-rank graphical models of time series, with a certificate of optimality."""

from importlib import import_module
from typing import TYPE_CHECKING

from slgm_cvx.checks.audit import Audit, Residual, audit
from slgm_cvx.checks.compare import Comparison, compare
from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.core import __version__ as __version__
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.messages import DataWarning
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Checkpoint, ConvergenceWarning, ExactSolution, Solution, Status
from slgm_cvx.io.store import load, load_answer, save

__all__ = [
    "Audit",
    "Changes",
    "Checkpoint",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "Differences",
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
    "changes",
    "compare",
    "differences",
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
    from slgm_cvx.estimator.estimator import LatentGraphicalModel
    from slgm_cvx.inference.changes import Changes, changes
    from slgm_cvx.inference.differences import Differences, differences
    from slgm_cvx.reading.series import TimeSeries, read_series
    from slgm_cvx.solvers.dispatch import solve, solve_exact_ar
    from slgm_cvx.solvers.paper import PaperSettings
    from slgm_cvx.solvers.path import largest_penalties, solve_path
else:
    # These load on first use, so that auditing loads no solver, and solving no scikit-learn.
    _LAZY = {
        "Changes": "inference.changes",
        "Differences": "inference.differences",
        "LatentGraphicalModel": "estimator.estimator",
        "PaperSettings": "solvers.paper",
        "TimeSeries": "reading.series",
        "changes": "inference.changes",
        "differences": "inference.differences",
        "largest_penalties": "solvers.path",
        "read_series": "reading.series",
        "solve": "solvers.dispatch",
        "solve_exact_ar": "solvers.dispatch",
        "solve_path": "solvers.path",
    }

    def __getattr__(name: str) -> object:
        if name in _LAZY:
            return getattr(import_module(f"slgm_cvx.{_LAZY[name]}"), name)
        raise AttributeError(f"module 'slgm_cvx' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
