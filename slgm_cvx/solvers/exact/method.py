"""`solve_exact_ar`: the choice of a method, and a feasible start."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, diagonals, frozen
from slgm_cvx.core.completion import independent_precision, shrunken_deviation
from slgm_cvx.core.limits import check_bytes
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import ExactSolution, Status
from slgm_cvx.solvers.dispatch import DEFAULT_MAX_ITER, solve_quietly
from slgm_cvx.solvers.exact.admm import solve_by_admm
from slgm_cvx.solvers.exact.certificate import dual_point, entropy, primal_point, ray
from slgm_cvx.solvers.exact.recursion import solve_by_recursion
from slgm_cvx.solvers.paper.settings import PaperSettings
from slgm_cvx.solvers.run import Run, warn_unless_optimal
from slgm_cvx.solvers.threads import workers

_METHODS = ("admm", "cvxpy", "paper")
_BYTES_PER_ENTRY = 200
# Below this size, one BLAS thread is faster than several.
_THREADED_SIZE = 400
_ADVICE = {
    "cvxpy": "The solver could do no better: loosen tol, or use method='admm'.",
    "paper": "The paper's stopping rule ended the run: use method='admm'.",
}


def solve_exact_ar(
    lags: ArrayLike,
    sparse_penalty: ArrayLike,
    rank_penalty: ArrayLike,
    tol: float = 1e-5,
    *,
    method: str = "admm",
    max_iter: int | None = None,
    time_limit: float | None = None,
    solver: str | None = None,
    settings: PaperSettings | None = None,
    sparse_norm: str = "max",
) -> ExactSolution:
    """Solve the exact AR problem, which is the limit of `Problem` as its period grows.

    Parameters
    ----------
    lags, sparse_penalty, rank_penalty, sparse_norm
        As in `Problem`.
    tol
        The duality gap per channel to certify.
    method
        "admm", "cvxpy" for small sizes, or "paper" for the ADMM with the paper's growing ρ.
    max_iter, time_limit
        As in `solve`.
    solver
        CVXPY: the name of a solver, as in `solve`.
    settings
        Paper: the algorithm's constants.

    Returns
    -------
    ExactSolution
        Unless its status is "optimal", a `ConvergenceWarning` is given.
    """
    problem = Problem(
        lags,
        sparse_penalty=sparse_penalty,
        rank_penalty=rank_penalty,
        exact=True,
        sparse_norm=sparse_norm,
    )
    _check_options(method, solver, settings)
    if max_iter is None and method != "cvxpy":
        max_iter = DEFAULT_MAX_ITER
    solution = solve_exact(Run(problem, method, tol, max_iter, time_limit), solver, settings)
    warn_unless_optimal(solution)
    return solution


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
        return _result(run)


def _check_options(method: str, solver: str | None, settings: PaperSettings | None) -> None:
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    for name, value, owner in (("solver", solver, "cvxpy"), ("settings", settings, "paper")):
        if value is not None and method != owner:
            raise ValueError(f"method {method!r} takes no {name}")
    if settings is not None and not isinstance(settings, PaperSettings):
        raise TypeError(f"settings must be PaperSettings, not {type(settings).__name__}")


def feasible_start(run: Run) -> Array | None:
    """A Z in 𝒵 for which some process has the lags R + Z. Failing that, it seeks a ray."""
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
    """The band of any dual point of the reciprocal problem will do, and so may its ray."""
    form = run.form
    fine = replace(form.problem, period=4 * form.problem.period, exact=False)
    solution = solve_quietly(fine, tol=0.1, max_iter=1000, time_limit=run.time_limit)
    if solution.status is Status.UNBOUNDED:
        # Its ray is positive on the grid only, and a little more on the diagonal fills the rest.
        direction = (solution.sparse - solution.low_rank) * form.units
        diagonals(direction)[0] += 0.02 * np.diag(direction[0]).max()
        run.keep(primal_point(form, direction, 0 * direction, run.tol))
    if not np.isfinite(solution.dual_objective):
        return None
    band: Array = StandardForm(fine).grid.band(solution.covariance_symbol) / form.units
    return form.pairs.scatter(form.pairs.gather(band - form.lags))


def _result(run: Run) -> ExactSolution:
    form, status = run.form, run.status or Status.INACCURATE
    if status is not Status.UNBOUNDED and not (run.primal and run.dual):
        independent = independent_precision(form)
        run.keep(primal_point(form, independent, 0 * independent, run.tol))
        run.keep(dual_point(form, shrunken_deviation(form)) or dual_point(form, 0 * independent))
    run.record()
    if run.status in (Status.OPTIMAL, Status.UNBOUNDED):
        status = run.status
    solution = run.solution(
        status, _ADVICE.get(run.method) if status is Status.INACCURATE else None
    )
    deviation = run.dual.deviation * form.units if run.dual else np.nan
    return ExactSolution(**vars(solution), fitted_lags=frozen(form.problem.lags + deviation))
