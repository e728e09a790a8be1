import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from slgm_cvx import ConvergenceWarning, Problem, sample_lags, solve
from slgm_cvx.core.workers import workers
from slgm_cvx.solvers.admm.method import Bounds
from slgm_cvx.solvers.dispatch import solve_quietly
from tests.support import assert_certificate_holds, fmri_problem, random_problem, small_problem


def blas_threads():
    return [lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"]


def test_a_real_spectrum_is_certified_on_any_number_of_threads():
    one, three = (solve(fmri_problem(), threads=count) for count in (1, 3))
    assert_certificate_holds(three)
    assert one.iterations < 400
    np.testing.assert_array_equal(one.sparse, three.sparse)


def test_blas_is_held_to_one_thread_during_a_solve_from_any_thread():
    before, seen = blas_threads(), []

    def watched():
        solve(small_problem(0), callback=lambda _: seen.append(max(blas_threads())))

    watched()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(watched).result()
    assert set(seen) == {1}
    assert blas_threads() == before


def test_blas_is_released_when_the_first_of_two_solves_ends_first():
    before = blas_threads()
    first, second = workers(None), workers(None)
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        other_thread.submit(second.__exit__, None, None, None).result()
    assert blas_threads() == before


def test_a_blas_that_is_loaded_after_the_first_solve_is_held_too():
    code = """
from threadpoolctl import threadpool_info
from slgm_cvx.core.workers import workers
with workers(1):
    import scipy.linalg
with workers(1):
    assert {library["num_threads"] for library in threadpool_info()} == {1}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_single_threaded_blas_of_scs_hides_no_other():
    code = """
import scipy.linalg, scs
from threadpoolctl import threadpool_info, threadpool_limits
from slgm_cvx.core.workers import workers
with threadpool_limits(2), workers(None) as pool:
    assert pool.count == 2
    assert {library["num_threads"] for library in threadpool_info()} == {1}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_default_thread_count_follows_the_blas_limit():
    with threadpool_limits(1), workers(None) as pool:
        assert pool.count == 1


def test_an_error_in_a_task_reaches_the_caller():
    with workers(2) as pool, pytest.raises(ZeroDivisionError):
        pool.run([lambda: 1, lambda: 1 / 0, lambda: 3])


def test_a_task_that_shares_its_work_does_not_wait_for_a_busy_thread():
    started, finished = threading.Event(), threading.Event()

    def task():
        if threading.current_thread().name.startswith("slgm"):
            started.set()
            return finished.wait(10)
        started.wait(10)
        shared = pool.run([lambda: 1, lambda: 2])
        finished.set()
        return shared == [1, 2]

    with workers(2) as pool:
        assert pool.run([task, task]) == [True, True]


@pytest.mark.parametrize("seed", range(6))
def test_permuting_channels_permutes_the_answer(seed):
    problem = random_problem(seed, channels=7, order=seed % 3, period=7 + seed)
    shuffle = np.random.default_rng(seed).permutation(7)

    def shuffled(blocks):
        return blocks[..., shuffle, :][..., shuffle]

    plain = solve(problem, tol=1e-8)
    other = solve(replace(problem, lags=shuffled(problem.lags)), tol=1e-8)
    assert other.objective == pytest.approx(plain.objective, abs=1e-7)
    np.testing.assert_array_equal(other.adjacency, shuffled(plain.adjacency))
    precision = shuffled(plain.sparse - plain.low_rank)
    np.testing.assert_allclose(other.sparse - other.low_rank, precision, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_scaling_each_channel_keeps_the_sparse_only_graph(seed):
    problem = random_problem(seed, channels=7, order=seed % 3, period=8, rank_penalty=np.inf)
    scales = 10 ** np.random.default_rng(seed).uniform(-8, 8, 7)
    units = np.outer(scales, scales)
    plain = solve(problem, tol=1e-8)
    other = solve(replace(problem, lags=problem.lags * units, sparse_penalty=0.2 * units), tol=1e-8)
    assert other.edges == plain.edges != []
    assert other.objective == pytest.approx(plain.objective + 2 * np.log(scales).sum(), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_channels_of_unequal_scale_under_one_penalty(seed):
    problem = random_problem(seed, channels=7, order=2, period=8)
    scales = 10 ** np.random.default_rng(seed).uniform(-1.5, 1.5, 7)
    assert_certificate_holds(solve(replace(problem, lags=problem.lags * np.outer(scales, scales))))


@pytest.mark.parametrize("seed", range(6))
def test_a_solution_needs_no_more_iterations(seed):
    problem = random_problem(seed, channels=8, order=2, period=16)
    assert solve(problem, warm_start=solve(problem)).iterations == 0


def test_a_warm_start_saves_iterations():
    problem = random_problem(0, channels=12, order=2, period=16)
    first = solve(problem)
    assert solve(problem, warm_start=first).iterations == 0
    nearby = replace(problem, sparse_penalty=0.19)
    warm, cold = solve(nearby, warm_start=first), solve(nearby)
    assert warm.iterations < cold.iterations
    assert_certificate_holds(warm)


def test_a_warm_start_that_misleads_costs_about_one_stage():
    problem = fmri_problem()
    far = solve(replace(problem, sparse_penalty=5, rank_penalty=0.01), tol=1e-3)
    warm = solve(problem, warm_start=far)
    assert warm.iterations <= solve(problem).iterations + 30
    assert_certificate_holds(warm)


@pytest.mark.parametrize(
    "changes",
    [
        {"rank_penalty": np.inf},
        {"rank_penalty": 50},
        {"sparse_penalty": np.inf},
        {"sparse_penalty": 0},
    ],
)
def test_warm_starts_between_unlike_problems(changes):
    one, other = small_problem(2), small_problem(2, **changes)
    assert_certificate_holds(solve(one, warm_start=solve(other)))
    assert_certificate_holds(solve(other, warm_start=solve(one)))


def test_the_callback_sees_the_history_and_can_stop_the_run():
    seen = []
    solution = solve(small_problem(1), callback=seen.append)
    assert tuple(seen) == solution.history
    assert [point.gap for point in seen] == sorted((point.gap for point in seen), reverse=True)
    assert (seen[-1].gap, seen[-1].iteration) == (solution.gap, solution.iterations)
    with pytest.warns(ConvergenceWarning, match="callback"):
        stopped = solve(small_problem(1), callback=lambda _: True)
    assert (stopped.status, stopped.iterations) == ("stopped", seen[0].iteration)
    assert solve(small_problem(1), warm_start=stopped).status == "optimal"


@pytest.mark.parametrize("max_iter", [1, 5, 30])
def test_an_early_stop_on_a_real_spectrum_is_still_certified(max_iter):
    with pytest.warns(ConvergenceWarning):
        solution = solve(fmri_problem(), max_iter=max_iter)
    assert solution.iterations == max_iter
    assert_certificate_holds(solution)


def test_a_longer_period_mends_an_unbounded_problem():
    lags = [np.eye(2), -0.8 * np.eye(2)]
    assert_certificate_holds(solve(Problem(lags, 15, sparse_penalty=0.1, rank_penalty=1)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "newton"}, ValueError, "method must be one of admm"),
        ({"tol": 0}, ValueError, "tol must be a positive"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"threads": 0}, ValueError, "threads"),
        ({"solver": "SCS"}, ValueError, "'admm' takes no solver"),
        ({"method": "cvxpy-dual", "threads": 2}, ValueError, "takes no threads"),
        (
            {"method": "cvxpy-dual", "solver": "OSQP"},
            ValueError,
            "OSQP lacks the semidefinite cone",
        ),
        ({"callback": 3}, TypeError, "callable"),
        ({"warm_start": np.eye(5)}, TypeError, "must be a Solution"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        solve(small_problem(0), **options)


def test_a_warm_start_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="channels, order and period"):
        solve(small_problem(0), warm_start=solve(small_problem(1)))


def test_a_tolerance_below_rounding_is_never_certified():
    with pytest.warns(ConvergenceWarning):
        solve(Problem([np.eye(2)], sparse_penalty=1, rank_penalty=1), tol=1e-18, max_iter=50)


@pytest.mark.parametrize(("order", "period"), [(0, 1), (1, 4), (1, 5)])
@pytest.mark.parametrize("seed", range(3))
def test_single_precision_inside_does_not_limit_the_accuracy(order, period, seed):
    problem = random_problem(seed, channels=12, order=order, period=period, sparse_penalty=0.4)
    assert solve(problem, tol=1e-11, max_iter=2000).status == "optimal"


def test_strong_edges_that_pay_little_do_not_hold_the_iteration_back():
    walk = np.random.default_rng(0).standard_normal((3000, 30)).cumsum(axis=1)
    walk[1:] += 0.5 * walk[:-1]
    chain = np.eye(30, k=1, dtype=bool) | np.eye(30, k=-1, dtype=bool)
    lags, penalty = sample_lags(walk / walk.std(axis=0), 2), np.where(chain, 1e-3, np.inf)
    solution = solve(Problem(lags, sparse_penalty=penalty, rank_penalty=np.inf))
    assert_certificate_holds(solution)
    assert solution.iterations < 100


def test_dominant_drivers_do_not_hold_back_a_fit_on_a_graph():
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((2001, 3))
    series = (shocks[1:] + 0.5 * shocks[:-1]) @ rng.standard_normal((3, 16))
    series += 0.1 * rng.standard_normal(series.shape)
    near = np.abs(np.subtract.outer(range(16), range(16))) <= 3
    lags, penalty = sample_lags(series / series.std(axis=0), 1), np.where(near, 1e-3, np.inf)
    solution = solve_quietly(Problem(lags, sparse_penalty=penalty, rank_penalty=0.05), tol=1e-3)
    assert_certificate_holds(solution)
    assert solution.iterations < 65


def test_a_loose_solve_does_not_depend_on_the_order_of_the_channels():
    problem = fmri_problem()
    backward = replace(problem, lags=problem.lags[:, ::-1, ::-1])
    first, second = (solve(one, tol=1e-3) for one in (problem, backward))
    np.testing.assert_allclose(second.sparse[:, ::-1, ::-1], first.sparse, rtol=0, atol=1e-10)


def weighted_problems():
    problem, rng = fmri_problem(), np.random.default_rng(0)
    weights = [sample_lags(rng.standard_normal((300, 31)), problem.order) for _ in range(2)]
    return [replace(problem, rank_penalty=weight) for weight in weights]


def test_a_warm_start_under_other_weights_does_not_depend_on_the_order_of_the_channels():
    def backward(one):
        return replace(
            one, lags=one.lags[:, ::-1, ::-1], rank_penalty=one.rank_penalty[:, ::-1, ::-1]
        )

    problems = weighted_problems()
    first, second = (
        solve(other, tol=1e-3, warm_start=solve(one, tol=1e-3))
        for one, other in (problems, map(backward, problems))
    )
    np.testing.assert_allclose(second.sparse[:, ::-1, ::-1], first.sparse, rtol=0, atol=1e-8)


def test_a_warm_start_follows_a_change_of_the_rank_penalty_that_is_within_the_tolerance():
    problem = small_problem(0)
    start = solve(problem, tol=1e-8)
    cheaper = replace(problem, rank_penalty=0.98 * problem.rank_penalty)
    sizes = [
        np.trace(one.low_rank[0])
        for one in (start, solve(cheaper, tol=1e-3, warm_start=start), solve(cheaper, tol=1e-8))
    ]
    assert sizes[1] - sizes[0] > (sizes[2] - sizes[0]) / 2 > 0


def test_few_certificates_are_sought_and_the_callback_still_hears_of_each_stage(monkeypatch):
    sought, certify = [], Bounds.certify
    monkeypatch.setattr(Bounds, "certify", lambda *given: sought.append(1) or certify(*given))
    solution = solve(fmri_problem())
    assert len(sought) < solution.iterations / 15
    assert np.diff([0, *(point.iteration for point in solution.history)]).max() <= 30


def test_the_step_for_l_follows_the_bound_that_lags(monkeypatch):
    led = solve(fmri_problem()).iterations
    monkeypatch.setattr(Bounds, "imbalance", lambda *_: 1)
    assert led < solve(fmri_problem()).iterations
