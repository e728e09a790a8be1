"""The "paper" method of `solve`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.certificate import DualPoint, feasible_dual, feasible_primal
from slgm_cvx.core.completion import independent_precision, shrunken_deviation
from slgm_cvx.core.entropy import complete
from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers.paper.recursion import Recursion
from slgm_cvx.solvers.paper.settings import PaperSettings
from slgm_cvx.solvers.shared.run import PRINTED_DUAL_ADVICE, Run

_CHECK_EVERY = 50
BoundSearch = Callable[[Run, float], DualPoint | None]


def solve_paper(run: Run, settings: PaperSettings, first_bound: BoundSearch) -> Solution:
    form, printed = run.form, -np.inf
    # One BLAS thread is the fastest for batches of small matrices.
    with workers(1):
        start = feasible_start(run, first_bound)
        if start is not None:
            recursion = Recursion(form, start, settings)
        stopped = start is None
        while not stopped and not run.status:
            stopped = recursion.advance()
            run.iterations += 1
            if stopped or run.status or run.iterations % _CHECK_EVERY == 0:
                # With a banded V, this point is feasible for the printed dual and the true one.
                dual = feasible_dual(
                    form, recursion.covariance, recursion.banded_multiplier, recursion.deviation
                )
                printed = max(printed, dual.objective + form.offset) if dual else printed
                run.keep(dual)
                # The latest S and L are the algorithm's answer, even if earlier ones scored better.
                run.keep(feasible_primal(form, *recursion.primal()), even_if_worse=True)
                run.record()
        advice = "No feasible start was found." if start is None else PRINTED_DUAL_ADVICE
        return replace(run.finish(advice), printed_objective=printed)


def feasible_start(run: Run, first_bound: BoundSearch) -> Array | None:
    """R + Z ≻ 0 with Z in 𝒵. The paper's Z = 0 will do only if R's symbol is positive definite."""
    form, grid = run.form, run.form.grid
    if run.status is Status.UNBOUNDED:
        return None
    if grid.mean_logdet(sample := grid.symbol(form.lags)) > -np.inf:
        return sample
    for lags in (form.lags, form.lags + shrunken_deviation(form)):
        covariance = complete(grid, lags, independent_precision(form), lambda _: bool(run.status))
        covariance = grid.hermitian(covariance + grid.symbol(lags - grid.band(covariance)))
        if grid.mean_logdet(covariance) > -np.inf:
            return covariance
    bound = first_bound(run, run.time_limit)
    return bound.covariance if bound else None
