from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import Problem, solve, verify
from slgm_cvx.testing import assert_optimal
from tests.support import SMALL, dense, dense_objective, random_problem, small_problem


@pytest.fixture(scope="module")
def exact():
    return solve(small_problem(2), tol=1e-10)


def test_a_right_answer_passes_and_is_left_unchanged(exact):
    found = solve(exact.problem)
    sparse, low_rank = found.sparse.copy(), found.low_rank - 1e-8 * np.eye(6)
    report = assert_optimal(exact.problem, sparse, low_rank)
    assert report.lower_bound == pytest.approx(SMALL[2]["optimum"], abs=2e-6)
    assert report.edges == tuple(exact.edges)
    np.testing.assert_array_equal(sparse, found.sparse)


@pytest.mark.parametrize("size", [1e-6, 1e-4, 1e-2, 0.2])
def test_the_bounds_hold_and_are_tight(exact, size):
    problem, sparse = exact.problem, exact.sparse.copy()
    sparse[0] += size * np.diag(np.random.default_rng(0).random(6))
    report = verify(problem, sparse, exact.low_rank)
    excess = dense_objective(problem, sparse, exact.low_rank) - exact.objective
    assert excess <= report.suboptimality <= excess + 1e-6
    ratio = np.linalg.solve(*(dense(s - exact.low_rank, 12) for s in (sparse, exact.sparse)))
    error = np.sqrt(np.mean((np.linalg.eigvals(ratio).real - 1) ** 2))
    assert error <= report.distance <= error + 1e-3
    assert report.passed == (excess / 6 < 1e-5)


def test_a_slightly_indefinite_low_rank_part_cannot_beat_the_optimum(exact):
    dip = 5e-7 * np.eye(6) * [[[1]], [[0]], [[0]]]
    report = verify(exact.problem, exact.sparse - dip, exact.low_rank - dip, reference=exact)
    assert report.objective < report.lower_bound
    assert report.passed
    assert report.residuals["gap"].value < 1e-9


def test_an_infeasible_answer_gets_no_bound(exact):
    report = verify(exact.problem, -exact.sparse, exact.low_rank)
    assert (report.feasible, report.suboptimality) == (False, np.inf)
    with pytest.raises(AssertionError, match="precision_definite inf"):
        assert_optimal(exact.problem, -exact.sparse, exact.low_rank)


def test_order_zero_takes_plain_matrices_and_no_low_rank_part():
    problem = random_problem(0, order=0, period=1, rank_penalty=np.inf)
    assert verify(problem, solve(problem).sparse[0])


def test_a_reference_is_not_trusted(exact):
    inflated = replace(exact, covariance_symbol=1.1 * exact.covariance_symbol)
    with pytest.raises(ValueError, match=r"no bound.*lag_diagonal"):
        verify(exact.problem, exact.sparse, exact.low_rank, reference=inflated)


def test_a_coarse_reference_is_owned_up_to(exact):
    report = verify(
        exact.problem, exact.sparse, exact.low_rank, reference=solve(exact.problem, tol=1e-2)
    )
    assert not report
    assert "too coarse" in report.notes[0]


def test_an_unbounded_problem_has_no_right_answer():
    with pytest.raises(ValueError, match="unbounded"):
        verify(Problem([[[1, 1.5], [1.5, 1]]], sparse_penalty=0.1, rank_penalty=1), np.eye(2))


def test_the_bounds_are_of_the_answer_as_given():
    best = solve(
        Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.2, rank_penalty=np.inf), tol=1e-12
    )
    report = verify(
        best.problem, best.sparse, 0.05 * np.eye(2), feasibility_tol=0.1, reference=best
    )
    assert not report
    assert report.suboptimality >= report.objective - best.objective > 1e-3
    assert report.distance > 0.05
