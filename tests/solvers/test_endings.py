from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, solve
from slgm_cvx.solvers.run import Run
from slgm_cvx.testing import assert_certified
from tests.support import random_problem

PROBLEM = random_problem(0, channels=4)


@pytest.mark.parametrize("changes", [{}, {"exact": True}, {"rank_penalty": np.inf}])
def test_a_tolerance_below_rounding_ends_early_and_says_so(changes):
    with pytest.warns(ConvergenceWarning, match="below what rounding allows"):
        solution = solve(replace(PROBLEM, **changes), tol=1e-17)
    assert (solution.status, solution.iterations < 500) == ("inaccurate", True)
    assert solution.gap < 1e-10


def test_bounds_that_cross_are_no_small_gap(monkeypatch):
    keep = Run.keep

    def with_a_false_lower_bound(run, point):
        if hasattr(point, "covariance"):
            point = replace(point, objective=point.objective + 1e-6)
        keep(run, point)

    start = solve(PROBLEM, tol=1e-10)
    monkeypatch.setattr(Run, "keep", with_a_false_lower_bound)
    with pytest.warns(ConvergenceWarning, match="above the upper one"):
        solution = solve(PROBLEM, warm_start=start)
    assert (solution.status, solution.gap) == ("inaccurate", np.inf)


@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("mine", "must be one of CVXPY's, such as .*SCS"),
        ("NAG", "NAG is not installed"),
        ("osqp", "OSQP lacks the semidefinite cone and the exponential cone"),
    ],
)
def test_a_solver_that_cannot_be_used_gets_the_reason(solver, words):
    with pytest.raises(ValueError, match=words):
        solve(PROBLEM, "cvxpy-primal", solver=solver)


@pytest.mark.parametrize("method", ["cvxpy-primal", "cvxpy-dual"])
def test_any_installed_solver_with_the_cones_is_certified(method):
    assert_certified(solve(PROBLEM, method, 1e-3, solver="diffcp", time_limit=60))
