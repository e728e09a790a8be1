"""What holds for every method."""

from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, Problem, Status, sample_lags, solve
from tests.support import METHODS, SMALL, assert_certificate_holds, random_problem, small_problem

pytestmark = pytest.mark.parametrize("how", METHODS)


@pytest.mark.parametrize("index", range(len(SMALL)))
def test_known_optima(how, index):
    solution = solve(small_problem(index), tol=1e-6, **how)
    assert solution.status is Status.OPTIMAL
    assert solution.objective == pytest.approx(SMALL[index]["optimum"], abs=1e-5)
    assert solution.dual_objective == pytest.approx(SMALL[index]["optimum"], abs=1e-5)
    assert solution.edges == solve(small_problem(index), tol=1e-8).edges
    assert_certificate_holds(solution)


@pytest.mark.parametrize("rank_penalty", [0.25, np.inf])
def test_zero_frees_a_pair_and_inf_forbids_it(how, rank_penalty):
    problem = random_problem(1, sparse_penalty=0.05, rank_penalty=rank_penalty)
    penalty = np.full((5, 5), 0.05)
    strongest = max(solve(problem).edges, key=lambda pair: abs(problem.lags[0][pair]))
    free = (0, 1) if strongest != (0, 1) else (0, 2)
    for (p, q), value in ((strongest, np.inf), (free, 0)):
        penalty[p, q] = penalty[q, p] = value
    solution = solve(replace(problem, sparse_penalty=penalty), **how)
    assert strongest not in solution.edges
    assert free in solution.edges
    assert solution.low_rank.any() == (rank_penalty < np.inf)
    assert_certificate_holds(solution)


def test_forbidding_every_pair_leaves_a_factor_model(how):
    solution = solve(random_problem(2, sparse_penalty=np.inf), **how)
    assert solution.edges == []
    assert np.trace(solution.low_rank[0]) > 0.1
    assert_certificate_holds(solution)


def test_a_high_rank_penalty_gives_exactly_no_low_rank_part(how):
    assert not solve(small_problem(4), **how).low_rank.any()


@pytest.mark.parametrize("period", [1, 2, 5])
def test_order_zero_is_real_and_ignores_the_period(how, period):
    solution = solve(random_problem(3, order=0, period=period), **how)
    assert solution.covariance_symbol.dtype == solution.multiplier_symbol.dtype == np.float64
    expected = solve(random_problem(3, order=0, period=1)).objective
    assert solution.objective == pytest.approx(expected, abs=5e-5)
    assert_certificate_holds(solution)


def test_one_channel_has_the_entropy_of_its_ar_model(how):
    problem = Problem([[[1.0]], [[0.5]]], 32, sparse_penalty=1, rank_penalty=1)
    assert solve(problem, **how).objective == pytest.approx(1 + np.log(0.75), abs=1e-5)


def test_an_indefinite_sample_symbol_is_solvable(how):
    lags = np.array([[[1, 0.3], [0.3, 1]], [[0.8, 0.3], [0.2, 0.7]]])
    assert np.linalg.eigvalsh(lags[0] - lags[1] - lags[1].T)[0] < -0.5
    assert_certificate_holds(solve(Problem(lags, 8, sparse_penalty=0.1, rank_penalty=0.5), **how))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_the_data_and_penalties_keeps_the_graph(how, scale):
    problem = small_problem(2)
    scaled = Problem(
        problem.lags * scale**2,
        problem.period,
        sparse_penalty=problem.sparse_penalty * scale**2,
        rank_penalty=problem.rank_penalty * scale**2,
    )
    plain, solution = solve(problem), solve(scaled, **how)
    assert solution.edges == plain.edges != []
    assert solution.objective == pytest.approx(plain.objective + 12 * np.log(scale), abs=6e-5)
    np.testing.assert_allclose(solution.sparse * scale**2, plain.sparse, atol=5e-3)


def copied_channel():
    series = np.random.default_rng(0).standard_normal((100, 2))
    return sample_lags(series[:, [0, 1, 0]], 1)


@pytest.mark.parametrize(
    "problem",
    [
        # On a circle of three, a lag-1 correlation cannot be below −1/2.
        Problem([np.eye(2), -0.8 * np.eye(2)], 3, sparse_penalty=0.1, rank_penalty=1),
        Problem([np.eye(2), 1.5 * np.eye(2)], 8, sparse_penalty=0.1, rank_penalty=np.inf),
        Problem([[[1, 1.5], [1.5, 1]]], sparse_penalty=0.1, rank_penalty=1),
        Problem(copied_channel(), 6, sparse_penalty=0, rank_penalty=1),
    ],
    ids=["short period", "impossible lag", "indefinite", "copied channel"],
)
def test_unbounded_problems_have_their_own_status(how, problem):
    with pytest.warns(ConvergenceWarning, match="unbounded.*Raise the period"):
        solution = solve(problem, **how)
    assert solution.status is Status.UNBOUNDED
    assert solution.gap == np.inf


@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 1e-6}, "time_limit")],
)
def test_an_early_stop_warns_and_returns_a_certified_pair(how, limit, status):
    with pytest.warns(ConvergenceWarning, match=f"Raise {next(iter(limit))}") as caught:
        solution = solve(small_problem(2), **limit, **how)
    assert caught[0].filename == __file__
    assert solution.status == status
    assert solution.dual_objective < SMALL[2]["optimum"] < solution.objective
    assert_certificate_holds(solution)


def test_an_unreachable_tolerance_is_not_called_optimal(how):
    with pytest.warns(ConvergenceWarning, match="Not certified"):
        solution = solve(small_problem(3), tol=1e-18, max_iter=1000, **how)
    assert solution.gap < 1e-4
    assert_certificate_holds(solution)
