import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

from slgm_cvx import Problem, audit, load, save, solve, solve_exact_ar, verify
from slgm_cvx.checks.answer import PairNorm
from slgm_cvx.testing import assert_certified, instances
from tests.support import (
    DATA,
    EXPONENTS,
    METHODS,
    assert_certificate_holds,
    random_problem,
    small_problem,
)

BASE = random_problem(0, channels=4, sparse_penalty=0.12)
each_norm = pytest.mark.parametrize("norm", ["l2", "l1"])


@each_norm
@pytest.mark.parametrize("method", METHODS)
def test_each_method_certifies_the_problem_as_defined(norm, method):
    solution = solve(replace(BASE, sparse_norm=norm), **method)
    assert solution.edges
    assert_certificate_holds(solution)
    assert_certified(solution)


def test_the_checks_tell_the_norms_apart():
    solutions = {norm: solve(replace(BASE, sparse_norm=norm), tol=1e-8) for norm in EXPONENTS}
    assert solutions["max"].objective < solutions["l2"].objective < solutions["l1"].objective
    for norm, own in solutions.items():
        for other, solution in solutions.items():
            assert audit(replace(solution, problem=own.problem)).passed == (other == norm)
            report = verify(own.problem, solution.sparse, solution.low_rank, reference=own)
            assert report.passed == (other == norm)


def test_an_edge_has_zeros_at_some_lags_under_l1_but_not_under_l2():
    for norm, has_zeros in (("l1", True), ("l2", False)):
        solution = solve(replace(BASE, sparse_norm=norm))
        assert (solution.sparse[:, solution.adjacency] == 0).any() == has_zeros


@each_norm
@pytest.mark.parametrize("method", ["admm", "cvxpy"])
def test_the_exact_problem_is_the_limit_of_long_periods(norm, method):
    stated = BASE.lags, BASE.sparse_penalty, BASE.rank_penalty
    exact = solve_exact_ar(*stated, 1e-7, method=method, sparse_norm=norm)
    assert_certified(exact)
    limit = solve(replace(BASE, period=256, sparse_norm=norm), tol=1e-7)
    assert exact.objective == pytest.approx(limit.objective, abs=2e-6)


@each_norm
@pytest.mark.parametrize("exact", [False, True])
def test_nearly_singular_problems_are_certified(norm, exact):
    for _, problem in instances(2, 1, ["nearly-singular"], order=1):
        solution = solve(replace(problem, sparse_norm=norm, exact=exact), max_iter=1000)
        assert audit(solution).verdict != "failed"


@pytest.mark.parametrize(
    ("norm", "size", "length"), [("max", 2, 2**0.5), ("l2", 17**0.5, 1), ("l1", 9, 1)]
)
def test_the_constants_behind_the_proofs_of_support_at_order_two(norm, size, length):
    stated = PairNorm(replace(random_problem(0, order=2), sparse_norm=norm))
    assert (stated.largest_size, stated.largest_length) == pytest.approx((size, length))


@pytest.mark.parametrize("norm", EXPONENTS)
def test_an_error_where_the_inverse_spectrum_peaks_is_no_proven_edge(norm):
    own = np.array([1, 0.72, 0.54, 0.36, 0.18])
    symbol = np.fft.fft(np.r_[own, np.zeros(23), own[:0:-1]]).real
    lags = np.fft.ifft(1 / symbol).real[:5, None, None] * np.eye(3)
    problem = Problem(lags, 32, sparse_penalty=1e-6, rank_penalty=np.inf, sparse_norm=norm)
    best, sparse = solve(problem, tol=1e-12), own[:, None, None] * np.eye(3)
    cheapest = 1e-3 * np.linalg.eigh(toeplitz(np.fft.ifft(symbol**-2).real[:9]))[1][:, 0]
    sparse[:, 0, 1], sparse[:, 1, 0] = cheapest[4:], cheapest[4::-1]
    assert audit(replace(best, sparse=sparse)).edges == ()


@pytest.mark.parametrize("name", ["problem.npz", "problem.mat"])
def test_the_norm_is_saved(tmp_path, name):
    problem = replace(BASE, sparse_norm="l1")
    save(problem, tmp_path / name)
    assert load(tmp_path / name).sparse_norm == pickle.loads(pickle.dumps(problem)).sparse_norm
    assert "sparse_norm='l1'" in repr(load(tmp_path / name))


def test_the_sample_of_version_5_opens():
    solution = load(DATA / "solution-v5.npz")
    assert solution.problem.sparse_norm == "l2"
    assert_certified(solution)


@pytest.mark.parametrize("norm", ["L2", 2, None, ["l1"]])
def test_an_unknown_norm_is_refused(norm):
    with pytest.raises(ValueError, match="sparse_norm must be one of max, l2, l1"):
        small_problem(0, sparse_norm=norm)
