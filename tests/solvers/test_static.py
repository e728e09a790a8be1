"""The descent that opens a solve at order 0."""

from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, Problem, solve
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.admm import method
from slgm_cvx.solvers.static.reduced import Reduced
from slgm_cvx.solvers.threads import Workers
from tests.support import assert_certificate_holds, fmri_problem, random_problem


def static_problem(seed=0, channels=12, **changes):
    return replace(random_problem(seed, channels=channels, order=0, period=1), **changes)


def test_the_gradient_is_that_of_the_reduced_objective():
    reduced = Reduced(StandardForm(static_problem()), Workers(1))
    point = reduced.vector(2 * np.eye(12) + 0.1)
    here = reduced.evaluate(point)
    assert here.factor.shape[1] > 0
    step = 1e-6 * np.random.default_rng(0).standard_normal(len(point))
    change = reduced.evaluate(point + step).value - reduced.evaluate(point - step).value
    assert change == pytest.approx(2 * reduced.gradient(here) @ step, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_descent_alone_reaches_the_optimum_of_the_admm_alone(seed, monkeypatch):
    weights = np.triu(np.random.default_rng(seed).choice([0, 0.2, 0.3, np.inf], (30, 30)), 1)
    problem = static_problem(seed, 30, sparse_penalty=weights + weights.T, rank_penalty=0.8)
    with monkeypatch.context() as patch:
        patch.setattr(method, "_Stages", None)
        descended = solve(problem)
    monkeypatch.setattr(method, "descend", lambda *_: None)
    assert_certificate_holds(descended)
    assert descended.objective == pytest.approx(solve(problem, tol=1e-8).objective, abs=30e-5)


def test_an_ill_conditioned_covariance_is_certified():
    problem = Problem(fmri_problem().lags[:1], sparse_penalty=0.002, rank_penalty=0.005)
    assert_certificate_holds(solve(problem, tol=1e-8))


def test_a_descent_cut_short_is_not_called_optimal():
    with pytest.warns(ConvergenceWarning):
        solution = solve(static_problem(), max_iter=2)
    assert (solution.status, solution.iterations) == ("iteration_limit", 2)
    assert_certificate_holds(solution)


def test_a_warm_start_at_the_optimum_takes_no_step():
    problem = static_problem()
    assert solve(problem, warm_start=solve(problem, tol=1e-12)).iterations == 0
