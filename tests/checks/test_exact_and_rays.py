from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import Problem, Solution, audit, compare, load, save, solve, solve_exact_ar, verify
from slgm_cvx.testing import assert_certified, instances
from tests.support import DATA

((_, PROBLEM),) = instances(1, 1)
STATED = PROBLEM.lags, PROBLEM.sparse_penalty, PROBLEM.rank_penalty
EXACT = solve_exact_ar(*STATED, 1e-7)
UNBOUNDED = Problem([[[1.0]], [[0.99]]], 3, sparse_penalty=0, rank_penalty=np.inf)


@pytest.mark.parametrize(("name", "problem"), instances(13, 2))
def test_an_exact_solution_passes_every_check(name, problem):
    exact = solve(replace(problem, exact=True), tol=1e-6)
    assert isinstance(exact, Solution)
    assert_certified(exact)
    assert verify(exact.problem, exact.sparse, exact.low_rank, reference=exact)


def test_the_exact_optimum_is_told_from_that_of_a_short_period():
    short, generic = solve(PROBLEM, tol=1e-7), solve_exact_ar(*STATED, method="cvxpy")
    assert compare(EXACT, generic)
    assert not compare(EXACT, short, tol=1e-7)
    assert compare(solve(replace(PROBLEM, period=256)), EXACT)
    assert verify(EXACT.problem, generic.sparse, generic.low_rank)
    assert not verify(EXACT.problem, short.sparse, short.low_rank, tol=1e-7)
    arrays = EXACT.sparse, EXACT.low_rank, EXACT.covariance_symbol, EXACT.multiplier_symbol
    assert audit(EXACT.problem, *arrays)


@pytest.mark.parametrize(
    ("fault", "residual"),
    [
        ({"sparse": 1.01 * EXACT.sparse}, "gap"),
        ({"low_rank": -EXACT.low_rank}, "low_rank_semidefinite"),
        ({"fitted_lags": PROBLEM.lags + 1.1 * EXACT.deviation}, "penalty_ball"),
        ({"fitted_lags": PROBLEM.lags + 1.1 * EXACT.deviation}, "multiplier_semidefinite"),
        ({"fitted_lags": EXACT.fitted_lags * np.nan}, "covariance_definite"),
        ({"objective": EXACT.objective - 1e-6}, "reported_objectives"),
    ],
)
def test_a_fault_in_an_exact_solution_is_found(fault, residual):
    assert not audit(replace(EXACT, **fault)).residuals[residual].passed


@pytest.mark.parametrize("name", ["exact.npz", "exact.mat"])
def test_an_exact_solution_is_saved_and_loaded(tmp_path, name):
    save(EXACT, tmp_path / name)
    loaded = load(tmp_path / name)
    np.testing.assert_array_equal(loaded.fitted_lags, EXACT.fitted_lags)
    assert loaded.problem.exact
    assert_certified(loaded)


def test_the_sample_of_version_3_opens():
    assert assert_certified(load(DATA / "exact-solution-v3.npz")).gap < 1e-5


def test_z_is_the_band_of_the_covariance_less_the_lags():
    solution = solve(PROBLEM, tol=1e-9)
    used = np.abs(solution.deviation).sum(axis=0)
    np.testing.assert_allclose((used + used.T)[solution.adjacency], PROBLEM.sparse_penalty, 1e-4)
    np.testing.assert_allclose(np.diag(used), 0, atol=1e-12)


def test_a_solution_is_held_to_its_own_tolerance():
    loose = solve(PROBLEM, tol=1e-2)
    assert_certified(loose)
    with pytest.raises(AssertionError, match="gap"):
        assert_certified(loose, tol=1e-5)


@pytest.mark.filterwarnings("ignore::slgm_cvx.ConvergenceWarning")
@pytest.mark.parametrize(
    "problem",
    [
        replace(UNBOUNDED, lags=-UNBOUNDED.lags * [[[-1]], [[1]]]),
        replace(UNBOUNDED, lags=[[[1.0]], [[0.9]], [[-0.9]]], period=8, exact=True),
        Problem(np.ones((1, 2, 2)), sparse_penalty=0, rank_penalty=1),
    ],
)
def test_the_ray_behind_unbounded_is_audited(problem):
    solution = solve(problem)
    report = audit(solution)
    assert (solution.status, report.passed, report.unbounded) == ("unbounded", True, True)
    assert not audit(replace(solution, sparse=-solution.sparse))
    assert not audit(replace(solution, sparse=0 * solution.sparse))
    with pytest.raises(AssertionError, match="no optimum"):
        assert_certified(solution)


def test_a_false_claim_of_unboundedness_fails():
    claim = replace(solve(PROBLEM), status=type(EXACT.status).UNBOUNDED)
    assert [residual.name for residual in audit(claim).failures] == ["ray_cost"]


def _dipping(depth):
    """Blocks whose symbol has the eigenvalue −depth at θ = π/32 alone, and one of zero."""
    cos, sin = np.cos(np.pi / 32), np.sin(np.pi / 32)
    rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 0]])
    return rotation, np.array([np.diag([1.0, 1, 0]), -(1 + depth) * rotation / 2])


def test_a_ray_that_is_indefinite_between_the_frequencies_fails():
    rotation, ray = _dipping(3e-3)
    solved = solve_exact_ar([np.eye(3), 0.999 * rotation], 0, np.inf)
    with pytest.warns(UserWarning, match="unbounded"):
        unbounded = solve_exact_ar([np.eye(3), 1.01 * rotation], 0, np.inf)
    assert (solved.status, unbounded.status) == ("optimal", "unbounded")
    report = audit(replace(unbounded, problem=solved.problem, sparse=ray, low_rank=0 * ray))
    assert [one.name for one in report.failures] == ["ray_semidefinite"]


@pytest.mark.parametrize("depth", [0, 1e-7, 1e-3])
def test_an_exact_low_rank_part_is_checked_between_the_frequencies(depth):
    solved, low_rank = solve_exact_ar([np.eye(3), np.zeros((3, 3))], 1, 1), _dipping(depth)[1]
    report = audit(replace(solved, sparse=solved.sparse + low_rank, low_rank=low_rank))
    assert report.residuals["low_rank_semidefinite"].passed == (depth == 0)


def test_a_singular_dual_point_does_not_excuse_a_wrong_answer():
    problem = Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=1.1, rank_penalty=np.inf)
    covariance = np.array([[[1, 1 - 2e-16], [1 - 2e-16, 1]]])
    report = audit(problem, 3 * np.eye(2), np.zeros((2, 2)), covariance, 0 * covariance)
    assert report.verdict == "failed"
