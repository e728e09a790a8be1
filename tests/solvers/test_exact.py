import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, PaperSettings, Problem, sample_lags, solve, solve_exact_ar
from tests.support import (
    SMALL,
    dense,
    dense_objective,
    fmri_problem,
    pair_penalties,
    random_problem,
)

METHODS = [
    pytest.param({}, id="admm"),
    pytest.param({"method": "paper"}, id="paper"),
    pytest.param({"method": "cvxpy"}, id="SCS"),
    pytest.param({"method": "cvxpy", "solver": "CLARABEL"}, id="Clarabel"),
]
PROBLEM = random_problem(0, channels=4, order=2)


def exact(problem, **options):
    return solve_exact_ar(problem.lags, problem.sparse_penalty, problem.rank_penalty, **options)


def toeplitz(lags):
    steps = range(len(lags))
    return np.block([[lags[j - i] if j >= i else lags[i - j].T for j in steps] for i in steps])


def assert_certificate_holds(problem, solution, period=151):
    """From the definitions, with the integral as a mean over a long period."""
    long = Problem(
        problem.lags,
        period,
        sparse_penalty=problem.sparse_penalty,
        rank_penalty=problem.rank_penalty,
    )
    upper = dense_objective(long, solution.sparse, solution.low_rank)
    assert upper - 1e-9 <= solution.objective <= upper + solution.tol / 10
    assert np.linalg.eigvalsh(dense(solution.low_rank, period))[0] >= -1e-12

    deviation, channels = solution.fitted_lags - problem.lags, problem.n_channels
    assert np.abs(np.diagonal(deviation, axis1=1, axis2=2)).max() < 1e-12
    for (p, q), penalty in pair_penalties(problem).items():
        assert (
            np.abs(deviation[:, p, q]).sum() + np.abs(deviation[:, q, p]).sum() <= penalty + 1e-12
        )
    assert np.linalg.eigvalsh(toeplitz(deviation))[0] >= -problem.rank_penalty - 1e-12
    assert np.linalg.eigvalsh(toeplitz(solution.fitted_lags))[0] > 0
    corner = np.linalg.inv(toeplitz(solution.fitted_lags))[:channels, :channels]
    assert solution.dual_objective == pytest.approx(channels - np.linalg.slogdet(corner)[1])
    assert solution.gap == pytest.approx(solution.objective - solution.dual_objective, abs=1e-12)
    assert (solution.status == "optimal") == (solution.gap / channels <= solution.tol)


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize("instance", SMALL, ids=range(len(SMALL)))
def test_the_reference_optima(instance, options):
    keys = ("lags", "sparse_penalty", "rank_penalty")
    solution = solve_exact_ar(*(instance[key] for key in keys), tol=1e-6, **options)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(instance["exact_ar_optimum"], abs=1e-5)


WEIGHTS = np.array([[0, 0, np.inf, 0.1], [0, 0, 0.3, 0.2], [np.inf, 0.3, 0, 1], [0.1, 0.2, 1, 0]])
UNITS = np.outer([3, 1, 0.5, 1], [3, 1, 0.5, 1])
CASES = {
    "plain": PROBLEM,
    "order 0": random_problem(1, order=0),
    "one channel": Problem(PROBLEM.lags[:, :1, :1], sparse_penalty=0.1, rank_penalty=0.1),
    "sparse only": Problem(PROBLEM.lags, sparse_penalty=0.2, rank_penalty=np.inf),
    "free and forbidden pairs": Problem(PROBLEM.lags, sparse_penalty=WEIGHTS, rank_penalty=0.25),
    "unequal variances": Problem(PROBLEM.lags * UNITS, sparse_penalty=0.3, rank_penalty=0.3),
}


@pytest.mark.parametrize("options", METHODS[::2])
@pytest.mark.parametrize("name", CASES)
def test_the_certificate_holds_and_the_reciprocal_problem_agrees(name, options):
    problem = CASES[name]
    solution = exact(problem, tol=1e-7, **options)
    assert_certificate_holds(problem, solution)
    keys = {"sparse_penalty": problem.sparse_penalty, "rank_penalty": problem.rank_penalty}
    reciprocal = solve(Problem(problem.lags, 128, **keys), tol=1e-7)
    assert solution.objective == pytest.approx(reciprocal.objective, abs=1e-5)
    assert solution.edges == reciprocal.edges


def test_the_answer_follows_the_units():
    plain, scaled = (solve_exact_ar(PROBLEM.lags * u, 0.2 * u, 0.25 * u) for u in (1, 1e-12))
    assert scaled.objective == pytest.approx(plain.objective + 4 * np.log(1e-12), abs=1e-4)
    assert scaled.edges == plain.edges


@pytest.mark.slow
def test_a_real_recording_is_certified():
    problem = fmri_problem(9)
    assert exact(problem, tol=1e-4).status == "optimal"


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")],
)
def test_a_run_cut_short_warns_and_still_has_true_bounds(limit, status, options):
    with pytest.warns(ConvergenceWarning, match="Not certified"):
        solution = exact(PROBLEM, tol=1e-8, **limit, **options)
    assert solution.status == status
    assert_certificate_holds(PROBLEM, solution)


def test_the_papers_rule_can_stop_it_early():
    with pytest.warns(ConvergenceWarning, match="stopping rule"):
        solution = exact(PROBLEM, tol=1e-12, method="paper", settings=PaperSettings(max_step=0.1))
    assert solution.status == "inaccurate"


def test_lags_that_no_process_has_are_solved_if_the_penalty_can_mend_them():
    lags = np.array([[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 0.02 * np.eye(3)])
    penalty = np.array([[0, 0, 0], [0, 0, 4], [0, 4, 0]])
    problem = Problem(lags, sparse_penalty=penalty, rank_penalty=np.inf)
    assert exact(problem).objective == pytest.approx(solve(problem).objective, abs=1e-4)


@pytest.mark.parametrize("options", METHODS[:3])
def test_unbounded_problems_are_proved_so(options):
    series = np.random.default_rng(0).standard_normal((50, 2))
    for lags, penalty in (
        (sample_lags(series[:, [0, 1, 1]], 1), 0),
        (np.array([np.eye(2), np.diag([0.5, 1.2])]), 1),
        (np.array([[[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], 0.2 * np.eye(3)]), 0.3),
    ):
        with pytest.warns(ConvergenceWarning, match="unbounded"):
            assert solve_exact_ar(lags, penalty, 1, **options).status == "unbounded"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"solver": "SCS"}, "takes no solver"),
        ({"settings": PaperSettings()}, "takes no settings"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        exact(PROBLEM, **options)


def test_sizes_that_would_not_fit_are_refused():
    lags = np.eye(100) * (np.arange(101) == 0)[:, None, None]
    with pytest.raises(ValueError, match=r"size 10100.*GB"):
        solve_exact_ar(lags, 1, 1)
    with pytest.raises(ValueError, match="too large for CVXPY"):
        solve_exact_ar(lags[:11], 1, 1, method="cvxpy")
