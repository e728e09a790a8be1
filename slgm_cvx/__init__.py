"""Sparse plus low-rank graphical models of time series, with a certificate of optimality."""

from importlib import import_module
from typing import TYPE_CHECKING

from slgm_cvx.checks.audit import Audit, Residual, audit
from slgm_cvx.checks.compare import Comparison, compare
from slgm_cvx.checks.verify import Verification, verify
from slgm_cvx.core.lags import sample_lags
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Checkpoint, ConvergenceWarning, Solution, Status
from slgm_cvx.io.store import load, load_answer, save

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "Checkpoint",
    "Comparison",
    "ConvergenceWarning",
    "PaperSettings",
    "Problem",
    "Residual",
    "Solution",
    "Status",
    "Verification",
    "audit",
    "compare",
    "load",
    "load_answer",
    "sample_lags",
    "save",
    "solve",
    "verify",
]

if TYPE_CHECKING:
    from slgm_cvx.solvers.dispatch import solve
    from slgm_cvx.solvers.paper.settings import PaperSettings
else:
    # Solvers load on first use, so that auditing an answer loads none.
    def __getattr__(name: str) -> object:
        if name in ("PaperSettings", "solve"):
            return getattr(import_module("slgm_cvx.solvers.dispatch"), name)
        raise AttributeError(f"module 'slgm_cvx' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
