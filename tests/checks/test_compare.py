from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import Problem, compare, solve
from slgm_cvx.testing import assert_agree, assert_certified
from tests.support import small_problem


@pytest.fixture(scope="module")
def solution():
    return solve(small_problem(2), tol=1e-9)


def test_the_two_paths_agree_on_every_pair(solution):
    other = solve(small_problem(2), "cvxpy-dual", 1e-7, solver="CLARABEL")
    report = assert_agree(solution, other, tol=1e-6, max_undecided=0)
    assert report.edges == tuple(solution.edges)
    assert len(report.non_edges) == 15 - len(solution.edges)
    assert report.ranks == ((2, 2), (2, 2))


def test_an_answer_without_exact_zeros_has_the_same_support(solution):
    report = compare(solution, replace(solution, sparse=solution.sparse + 1e-8))
    assert report
    assert report.edges == tuple(solution.edges)


def test_a_spurious_edge_is_a_conflict(solution):
    p, q = compare(solution, solution).non_edges[0]
    sparse = solution.sparse.copy()
    sparse[1, q, p] = 0.05
    for pair in (
        (solution, replace(solution, sparse=sparse)),
        (replace(solution, sparse=sparse), solution),
    ):
        assert compare(*pair).conflicts == ((p, q),)


def test_a_low_rank_part_of_too_high_a_rank_is_caught(solution):
    lift = 0.05 * np.eye(6) * [[[1]], [[0]], [[0]]]
    lifted = replace(solution, sparse=solution.sparse + lift, low_rank=solution.low_rank + lift)
    assert {one.name for one in compare(solution, lifted).failures} == {"objective", "rank"}


def test_a_pair_that_the_optimum_leaves_open_is_undecided():
    # With a = 2b, the link between two channels costs the same in S as in L.
    lags = [[[1, 0.6], [0.6, 1]]]
    in_sparse = solve(Problem(lags, sparse_penalty=0.2, rank_penalty=0.1), tol=1e-9)
    precision = in_sparse.sparse - in_sparse.low_rank
    link = np.full((1, 2, 2), -precision[0, 0, 1])
    in_low_rank = replace(in_sparse, sparse=precision + link, low_rank=link)
    report = assert_agree(replace(in_sparse, sparse=precision, low_rank=0 * link), in_low_rank)
    assert report.undecided == ((0, 1),)
    assert "1 undecided: (0,1)" in str(report)
    with pytest.raises(AssertionError, match="more than 0 pairs are undecided"):
        assert_agree(in_sparse, in_low_rank, max_undecided=0)


def test_assertions_show_the_residual_that_failed(solution):
    other = solve(small_problem(2, sparse_penalty=0.15))
    with pytest.raises(AssertionError, match=r"disagree: objective [\d.e-]+ > 1e-05, precision"):
        assert_agree(solution, other)
    assert_certified(other)
    with pytest.raises(AssertionError, match=r"fails its audit: .*gap [\d.e-]+ > 1e-09"):
        assert_certified(other, tol=1e-9)


def test_an_infeasible_answer_agrees_with_nothing(solution):
    tilt = np.diag([5, -5, 0, 0, 0, 0]) * [[[1]], [[0]], [[0]]]
    tilted = replace(solution, sparse=solution.sparse + tilt, low_rank=solution.low_rank + tilt)
    assert not compare(solution, tilted).residuals["feasibility"].passed


def test_an_answer_within_tol_is_in_conflict_with_nothing():
    # The link is barely cheaper in L, so moving some of it into S costs less than tol.
    best = solve(Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.401, rank_penalty=0.2), tol=1e-12)
    near = replace(best, sparse=best.sparse - 0.018, low_rank=best.low_rank - 0.018)
    assert assert_agree(best, near).undecided == ((0, 1),)
