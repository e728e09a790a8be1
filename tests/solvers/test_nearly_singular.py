from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, Problem, audit, sample_lags, solve, solve_exact_ar, verify
from slgm_cvx.core.certificate import feasible_dual, feasible_primal
from slgm_cvx.extension import maximum_entropy
from slgm_cvx.solvers.run import Run
from slgm_cvx.testing import assert_certified


def lags_of(noise, order, seed=0, channels=5):
    series = np.random.default_rng(seed).standard_normal((300, channels))
    series[:, 3] = series[:, 0] + series[:, 1] + noise * series[:, 3]
    return sample_lags(series, order)


def penalty(within, elsewhere):
    matrix = np.full((5, 5), float(elsewhere))
    matrix[np.ix_([0, 1, 3], [0, 1, 3])] = within
    return matrix


@pytest.mark.parametrize("seed", range(8))
def test_without_penalties_the_answer_is_the_inverse(seed):
    lags = lags_of(1e-4, 0, seed)
    problem, inverse = Problem(lags, sparse_penalty=0, rank_penalty=np.inf), np.linalg.inv(lags)
    solution = solve(problem)
    assert_certified(solution)
    for found in (solution.sparse, maximum_entropy(lags).precision):
        np.testing.assert_allclose(np.linalg.eigvals(found[0] @ lags[0]), 1, atol=1e-4)
    assert verify(problem, inverse)
    assert verify(problem, 1.02 * inverse).verdict == "failed"


def test_many_channels_without_penalties_are_completed():
    assert_certified(maximum_entropy(lags_of(1e-4, 1, channels=40), 8).solution)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-3, 1e-4])
@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("rank_penalty", [0.15, np.inf])
@pytest.mark.parametrize("penalties", [(0, 0), (0, 0.1), (1e-8, 0.1), (1e-8, 1e-8), (0, np.inf)])
def test_both_problems_are_certified(noise, order, rank_penalty, penalties):
    lags, matrix = lags_of(noise, order, seed=1), penalty(*penalties)
    assert_certified(solve(Problem(lags, 8, sparse_penalty=matrix, rank_penalty=rank_penalty)))
    assert_certified(solve_exact_ar(lags, matrix, rank_penalty))


def test_the_admm_goes_on_when_a_graph_turns_out_too_ill_conditioned_for_its_basis():
    problem = Problem(
        lags_of(1e-3, 2, 1), 8, sparse_penalty=penalty(0, np.inf), rank_penalty=np.inf
    )
    before_newton = [point.gap for point in solve(problem).history if point.iteration < 100]
    assert min(before_newton) < 0.1


def test_a_pair_far_from_the_optimum_reports_the_gap_that_it_has():
    problem = Problem(lags_of(3e-4, 2), 9, sparse_penalty=0, rank_penalty=np.inf)
    run, best = Run(problem, "admm", 1e-7), solve(problem)
    form = run.form
    twisted = best.sparse * form.units + np.array([20, 0, 0])[:, None, None] * np.eye(5)
    run.keep(feasible_primal(form, twisted, 0 * twisted))
    covariance = best.covariance_symbol / form.units
    run.keep(feasible_dual(form, covariance, 0 * covariance, 0 * twisted))
    run.record()
    assert audit(run.finish()).residuals["reported_objectives"].passed


def test_what_rounding_hides_is_undecided():
    problem = Problem(lags_of(2e-5, 1), 8, sparse_penalty=penalty(1e-10, 0.1), rank_penalty=0.15)
    with pytest.warns(ConvergenceWarning, match="undecided"):
        solution = solve(problem, tol=1e-9)
    assert solution.iterations < 1000
    assert audit(solution, tol=0.99 * solution.gap / 5).verdict == "undecided"
    assert audit(replace(solution, sparse=1.1 * solution.sparse)).verdict == "failed"


def test_a_coarse_reference_proves_no_answer_wrong():
    problem = Problem(lags_of(1, 1), 8, sparse_penalty=0.1, rank_penalty=0.15)
    right = solve(problem, tol=1e-8)
    report = verify(problem, right.sparse, right.low_rank, reference=solve(problem, tol=0.01))
    assert (report.passed, report.verdict) == (False, "undecided")
