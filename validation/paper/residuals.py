"""The residuals of the paper's two algorithms, iteration by iteration."""

from dataclasses import astuple
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from slgm_cvx import PaperSettings, Problem
from slgm_cvx.core.arrays import Array
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers import paper as reciprocal
from slgm_cvx.solvers.default import first_bound
from slgm_cvx.solvers.exact import method as exact
from slgm_cvx.solvers.exact.splitting import ExactRecursion
from slgm_cvx.solvers.paper import Recursion
from slgm_cvx.solvers.run import Run
from validation.paper.contest import EXACT_AS_RUN, EXACT_GROWTH, PAPER, Setting

_GROWTHS = (EXACT_GROWTH, 1.007, 1.02, 1.1)
_MOST_ITERATIONS, _QUICK_ITERATIONS = 7000, 200


def residual_curves(problem: Problem, setting: Setting) -> dict[tuple[str, float], Array]:
    """For each algorithm and α, the fields of `Residuals` until the paper's rule stops the run."""
    keys = list(product((PAPER, EXACT_AS_RUN), _GROWTHS[-1:] if setting.quick else _GROWTHS))
    most = _QUICK_ITERATIONS if setting.quick else _MOST_ITERATIONS
    curves = Parallel(setting.jobs)(delayed(_curve)(problem, *key, most) for key in keys)
    return dict(zip(keys, curves, strict=True))


def _curve(problem: Problem, algorithm: str, growth: float, most_iterations: int) -> Array:
    run = Run(problem, "paper", 1e-5)
    rows: list[tuple[float, ...]] = []
    with workers(1):
        is_exact = algorithm == EXACT_AS_RUN
        start = (
            exact.feasible_start(run) if is_exact else reciprocal.feasible_start(run, first_bound)
        )
        if start is None:
            raise ValueError(f"{problem} has no feasible start")
        kind = ExactRecursion if is_exact else Recursion
        recursion, stopped = kind(run.form, start, PaperSettings(growth=growth)), False
        while not stopped and len(rows) < most_iterations:
            stopped = recursion.advance()
            rows.append(astuple(recursion.residuals()))
    return np.array(rows)
