"""Runs the chosen solver for the exact autoregressive problem, from a dual feasible start."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals, frozen
from slgm_cvx.core.completion import independent_precision, shrunken_deviation
from slgm_cvx.core.limits import check_bytes
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import ExactSolution, Status
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers.default import solve_default
from slgm_cvx.solvers.exact.certificate import dual_point, entropy, primal_point, ray
from slgm_cvx.solvers.exact.splitting import solve_by_admm, solve_by_recursion
from slgm_cvx.solvers.paper import PaperSettings
from slgm_cvx.solvers.run import Run

_BYTES_PER_ENTRY = 200
# Below this size, one BLAS thread is faster than several.
_THREADED_SIZE = 400
_ADVICE = {
    "cvxpy": "The solver could do no better: loosen tol, or use method='admm'.",
    "paper": "The paper's stopping rule ended the run: use method='admm'.",
}


def solve_exact(run: Run, solver: str | None, settings: PaperSettings | None) -> ExactSolution:
    problem, method = run.form.problem, run.method
    size = problem.n_channels * (problem.order + 1)
    what = f"the exact problem, with matrices of size {size},"
    check_bytes(_BYTES_PER_ENTRY * float(size) ** 2, what, "use solve instead")
    with workers(1) if size < _THREADED_SIZE else nullcontext():
        start = feasible_start(run)
        if method == "cvxpy" and not run.status:
            # Imported here, because CVXPY takes about a second to load.
            from slgm_cvx.solvers.exact.conic import solve_by_cvxpy

            solve_by_cvxpy(run, solver)
        elif start is not None and method == "paper" and run.form.has_low_rank:
            solve_by_recursion(run, start, settings or PaperSettings())
        elif start is not None:
            solve_by_admm(run, start)
        run.record()
        solution = run.finish(None if run.status else _ADVICE.get(method), _keep_simple_points)
    deviation = run.dual.deviation * run.form.units if run.dual else np.nan
    return ExactSolution(**vars(solution), fitted_lags=frozen(problem.lags + deviation))


def feasible_start(run: Run) -> Array | None:
    """A dual feasible Z that makes the autocovariances R + Z valid, or None if none is found."""
    form, shrunken = run.form, shrunken_deviation(run.form)
    if run.status is Status.UNBOUNDED:
        return None
    starts = [z for z in (0 * shrunken, shrunken) if entropy(form.lags + z) > -np.inf]
    start = max(starts, key=lambda z: entropy(form.lags + z), default=None)
    if start is None:
        for lags in (form.lags * np.eye(form.channels), form.lags + shrunken, form.lags):
            run.keep(ray(form, lags))
        start = None if run.status else _from_reciprocal(run)
    return start


def _from_reciprocal(run: Run) -> Array | None:
    """Get a feasible Z, or a proof of unboundedness, from the block-circulant approximation."""
    form = run.form
    fine = replace(form.problem, period=4 * form.problem.period, exact=False)
    solution = solve_default(Run(fine, "admm", 0.1, 1000, run.time_limit), None, None)
    if solution.status is Status.UNBOUNDED:
        # Its ray is semidefinite only on the frequency grid. Add to the diagonal for the other θ.
        direction = (solution.sparse - solution.low_rank) * form.units
        diagonals(direction)[0] += 0.02 * np.diag(direction[0]).max()
        run.keep(primal_point(form, direction, 0 * direction, run.tol))
    if not np.isfinite(solution.dual_objective):
        return None
    band: Array = StandardForm(fine).grid.band(solution.covariance_symbol) / form.units
    return form.pairs.scatter(form.pairs.gather(band - form.lags))


def _keep_simple_points(run: Run) -> None:
    form, independent = run.form, independent_precision(run.form)
    run.keep(primal_point(form, independent, 0 * independent, run.tol))
    run.keep(dual_point(form, shrunken_deviation(form)) or dual_point(form, 0 * independent))
