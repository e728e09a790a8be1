"""What a solution says of its edges, its rank and its boundedness, in any units."""

from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import (
    ConvergenceWarning,
    Problem,
    audit,
    compare,
    load,
    sample_lags,
    save,
    solve,
    solve_path,
)
from slgm_cvx.simulate import random_model
from slgm_cvx.testing import instances
from validation.audits import audited

SERIES = random_model(6, order=1, n_edges=3, n_latent=1, seed=0).sample(500, seed=0)
SERIES /= SERIES.std(axis=0)
PROBLEM = Problem(sample_lags(SERIES, order=1), 8, sparse_penalty=0.1, rank_penalty=0.2)


def test_unstandardised_lags_get_the_edges_and_the_rank_of_the_optimum():
    solution = solve(replace(PROBLEM, lags=300**2 * PROBLEM.lags))
    assert (len(solution.edges), solution.undecided) == (15, [])
    assert solution.estimated_ranks.tolist() == [1] * 5
    assert "estimated rank of L: 1 and 1" in str(compare(solution, solution))


def test_a_loose_solve_counts_its_open_pairs_and_can_go_on_until_there_is_none():
    loose, decided = solve(PROBLEM, tol=1e-3), solve(PROBLEM, tol=1e-3, decide=True)
    assert loose.undecided
    assert f"undecided={len(loose.undecided)}" in repr(loose)
    assert set(loose.undecided) >= set(audit(loose, tol=1e-3).undecided)
    assert (decided.undecided, decided.edges) == ([], solve(PROBLEM, tol=1e-12).edges)
    with pytest.raises(ValueError, match="takes no decide"):
        solve(PROBLEM, "paper", decide=True)


def test_a_pair_on_the_boundary_stays_open_when_rounding_ends_the_solve():
    solution = solve(
        Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=1, rank_penalty=np.inf), decide=True
    )
    assert (solution.status, solution.undecided) == ("optimal", [(0, 1)])


@pytest.mark.slow
def test_a_path_has_the_edges_of_each_optimum():
    path = solve_path(PROBLEM, np.geomspace(0.5, 0.02, 25))
    wrong = [set(one.edges) ^ set(solve(one.problem, tol=1e-11).edges) for one in path]
    assert all(pairs <= set(one.undecided) for pairs, one in zip(wrong, path, strict=True))
    assert sum(map(bool, wrong)) <= 1


def test_no_claim_on_scaled_instances_is_false_and_nearly_all_have_the_optimal_edges():
    results = [audited(0, index)[1] for index in (0, 3, 5, 9, 10, 12)]
    assert set(results) <= {"same edges", "other edges"}
    assert results.count("other edges") <= 1


@pytest.mark.parametrize("scale", [1e6, 1e9])
def test_any_penalty_bounds_a_collinear_problem(scale):
    parts = np.random.default_rng(0).standard_normal((500, 3))
    lags = sample_lags(scale * np.c_[parts, parts.sum(axis=1)], 0)
    problem = Problem(lags, sparse_penalty=0.1, rank_penalty=np.inf)
    with pytest.warns(ConvergenceWarning, match="too ill-conditioned to decide"):
        assert solve(problem).status == "inaccurate"
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        ray = solve(replace(problem, sparse_penalty=0))
    assert (ray.objective, "edges" in repr(ray), bool(audit(ray))) == (-np.inf, False, True)
    assert not audit(replace(ray, problem=problem))


def test_the_history_has_the_residuals_and_keeps_them_when_saved(tmp_path):
    solution = solve(PROBLEM, tol=1e-8)
    first, last = solution.history[0], solution.history[-1]
    assert 0 < last.primal_residual < 1e-2 * first.primal_residual
    assert 0 < last.dual_residual < 1e-2 * first.dual_residual
    save(solution, tmp_path / "solution.npz")
    assert load(tmp_path / "solution.npz").history == solution.history


def test_instances_have_their_own_units_and_the_channels_that_are_asked_for():
    for _, problem in instances(22, channels=5):
        assert problem.n_channels == 5
        assert np.ptp(np.log(np.diag(problem.lags[0]))) > 0.05
