from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import multivariate_normal

from slgm_cvx import ConvergenceWarning, Problem, largest_penalties, report, solve, solve_path
from slgm_cvx.testing import assert_certified, instances
from tests.support import dense, random_problem

PROBLEM = random_problem(0)
FAMILIES = ["least-period", "order-0", "badly-scaled", "infinite-penalties", "l1-norm", "l2-norm"]


def test_a_grid_is_walked_row_by_row_and_warm_starts_save_iterations():
    sparse, rank = [0.2, 0.22, 0.21], [0.3, 0.27]
    solutions = solve_path(PROBLEM, sparse, iter(rank), tol=1e-7)
    walked = [(one.problem.sparse_penalty, one.problem.rank_penalty) for one in solutions]
    assert walked == [(a, b) for a in sparse for b in rank]
    for solution in solutions:
        assert_certified(solution, tol=1e-7)
    cold = [solve(one.problem, tol=1e-7).iterations for one in solutions]
    assert sum(one.iterations for one in solutions) < sum(cold)


def test_methods_without_warm_starts_walk_the_path_too():
    for problem, method in ((PROBLEM, "cvxpy-primal"), (replace(PROBLEM, exact=True), "admm")):
        first, second = solve_path(problem, [9, 0.1], method=method)
        assert len(first.edges) == 0 < len(second.edges)
        assert second.problem.rank_penalty == PROBLEM.rank_penalty


@pytest.mark.parametrize("penalties", [0.1, [], "0.1", [0.1, -1]])
def test_bad_penalties_are_refused_before_any_solve(penalties):
    with pytest.raises(ValueError, match="sparse_penalt"):
        solve_path(PROBLEM, penalties, callback=lambda _: pytest.fail("a solve began"))


def test_the_plot_has_a_line_for_each_rank_penalty_and_marks_what_is_not_certified():
    solutions = solve_path(PROBLEM, [0.4, 0.1], [0.2, np.inf])
    with pytest.warns(ConvergenceWarning):
        solutions += solve_path(PROBLEM, [0.2], [0.2], max_iter=2)
    ax = report.plot_path(solutions, Figure().subplots())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["rank penalty 0.2", "rank penalty inf", "with L", "L = 0", "not certified"]
    expected = [[0.1, len(solutions[3].edges)], [0.4, len(solutions[1].edges)]]
    assert ax.lines[1].get_xydata().tolist() == expected
    assert report.plot_path(solutions[:2], Figure().subplots()).get_xlabel() == "rank penalty"


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [problem for _, problem in instances(6, 1, FAMILIES)] + [replace(PROBLEM, exact=True)],
    ids=[*FAMILIES, "exact"],
)
def test_the_largest_penalties_are_right_to_one_percent(problem):
    sparse, rank = largest_penalties(problem)
    below, above = solve_path(problem, [0.99 * sparse, 1.01 * sparse], tol=1e-9)
    assert len(above.edges) == 0 < len(below.edges)
    below, above = solve_path(
        problem, [problem.sparse_penalty], [0.99 * rank, 1.01 * rank], tol=1e-9
    )
    below, above = (np.vdot(problem.lags[0], one.low_rank[0]) for one in (below, above))
    assert above < 1e-6 < 1e-4 < below


def test_the_largest_penalties_are_zero_where_nothing_depends_on_them():
    assert largest_penalties(replace(PROBLEM, sparse_penalty=0))[1] == 0
    assert largest_penalties(Problem([[[2]], [[1]]], sparse_penalty=1, rank_penalty=1)) == (0, 0)
    with pytest.raises(ValueError, match=r"without L was not solved.*unbounded"):
        largest_penalties(Problem(np.ones((1, 2, 2)), sparse_penalty=0, rank_penalty=1))


@pytest.mark.parametrize("exact", [False, True])
def test_an_unpenalised_spectrum_has_the_lags_that_were_fitted(exact):
    problem = replace(PROBLEM, period=64, sparse_penalty=0, rank_penalty=np.inf, exact=exact)
    spectrum = solve(problem, tol=1e-10).spectrum(np.arange(33) / 64)
    np.testing.assert_allclose(np.fft.irfft(spectrum, axis=0)[:2], problem.lags, atol=1e-4)


def test_the_score_is_the_log_density_per_step_of_a_periodic_series():
    solution, rows = solve(PROBLEM), np.random.default_rng(0).standard_normal((PROBLEM.period, 5))
    lags = [rows.T @ np.roll(rows, lag, axis=0) / len(rows) for lag in range(3)]
    covariance = np.linalg.inv(dense(solution.sparse - solution.low_rank, PROBLEM.period))
    density = multivariate_normal(cov=covariance).logpdf(rows.ravel())
    assert solution.score(lags) == pytest.approx(density / len(rows))
    exact, long = (solve(replace(PROBLEM, period=128, exact=e), tol=1e-10) for e in (True, False))
    assert exact.score(lags) == pytest.approx(long.score(lags), abs=1e-4)


def test_what_is_no_model_has_no_spectrum_or_score():
    solution = solve(PROBLEM)
    with pytest.raises(ValueError, match=r"lags must have shape \(2, 5, 5\)"):
        solution.score(PROBLEM.lags[:1])
    with pytest.raises(ValueError, match=r"between -0\.5 and 0\.5"):
        solution.spectrum([np.pi])
    on_the_grid_only = solve(Problem([[[1]], [[-0.45]]], 3, sparse_penalty=0, rank_penalty=1))
    with pytest.raises(ValueError, match=r"not positive definite at the frequency 0\.5"):
        on_the_grid_only.spectrum([0, 0.5])
    with pytest.warns(ConvergenceWarning):
        ray = solve(Problem(np.ones((1, 2, 2)), sparse_penalty=0, rank_penalty=1))
    with pytest.raises(ValueError, match="no model"):
        ray.score(np.eye(2)[None])
