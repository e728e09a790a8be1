"""Whatever goes into a repair, what comes out is feasible and bounds the optimum."""

import numpy as np
import pytest

from slgm_cvx import solve
from slgm_cvx.core.certificate import feasible_dual, feasible_primal
from slgm_cvx.solvers.run import Run
from tests.support import assert_certificate_holds, random_problem


@pytest.mark.parametrize("seed", range(12))
def test_weak_duality_for_repaired_noise(seed):
    rng = np.random.default_rng(seed)
    order = seed % 3
    problem = random_problem(seed, order=order, period=2 * order + 2 + seed % 4)
    best = solve(problem, tol=1e-7)
    run = Run(problem, "noise", 1e-5)
    form, count = run.form, len(run.form.grid.weights)

    def shaken(array, size):
        return array + size * rng.standard_normal(array.shape)

    size = 10 ** rng.uniform(-4, 0.5)
    run.keep(feasible_primal(form, shaken(best.sparse, size), shaken(best.low_rank, size)))
    covariance, multiplier = best.covariance_symbol[:count], best.multiplier_symbol[:count]
    deviation = shaken(form.grid.band(covariance) - form.lags, 0.02)
    run.keep(feasible_dual(form, shaken(covariance, 0.02), shaken(multiplier, size), deviation))
    assert run.primal
    assert run.dual
    run.record()
    rough = run.finish()
    assert_certificate_holds(rough)
    assert rough.dual_objective <= best.objective
    assert best.dual_objective <= rough.objective


def test_values_that_are_not_finite_give_no_point():
    form = Run(random_problem(0), "noise", 1e-5).form
    blocks = np.full_like(form.lags, np.nan)
    assert feasible_primal(form, blocks, blocks) is None
    assert feasible_dual(form, form.grid.symbol(blocks), form.grid.symbol(blocks), blocks) is None
