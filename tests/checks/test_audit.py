from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import Problem, audit, solve
from tests.support import dense_objective, random_problem, small_problem

KKT = ("stationarity", "complementarity", "subgradient")


@pytest.fixture(scope="module")
def solution():
    return solve(small_problem(2), tol=1e-10)


def failed(report):
    return {residual.name for residual in report.failures}


@pytest.mark.parametrize(("order", "period"), [(0, 1), (0, 4), (1, 5), (2, 8)])
@pytest.mark.parametrize("rank_penalty", [0.25, np.inf])
def test_a_certified_solution_passes_with_the_dense_objective(order, period, rank_penalty):
    problem = random_problem(0, order=order, period=period, rank_penalty=rank_penalty)
    found = solve(problem)
    arrays = (found.sparse, found.low_rank, found.covariance_symbol, found.multiplier_symbol)
    for report in (audit(found), audit(problem, *arrays)):
        assert report, str(report)
        assert report.objective == pytest.approx(dense_objective(problem, *arrays[:2]), abs=1e-12)
        assert report.gap == pytest.approx(found.gap, abs=1e-12)


def test_the_gap_is_the_sum_of_its_three_parts():
    values = {
        name: one.value for name, one in audit(solve(small_problem(2), tol=1e-4)).residuals.items()
    }
    parts = values["stationarity"] ** 2 / 2 + values["complementarity"] + values["subgradient"]
    assert parts == pytest.approx(values["gap"], rel=1e-3)


@pytest.mark.parametrize("scale", [1e-16, 1e16])
def test_residuals_do_not_depend_on_the_units(scale):
    found = solve(small_problem(2), tol=1e-3)
    scaled = Problem(
        found.problem.lags * scale, 12, sparse_penalty=0.3 * scale, rank_penalty=0.45 * scale
    )
    report = audit(
        scaled,
        found.sparse / scale,
        found.low_rank / scale,
        found.covariance_symbol * scale,
        found.multiplier_symbol * scale,
        tol=1e-3,
    )
    assert report
    for name in (*KKT, "gap"):
        assert report.residuals[name].value == pytest.approx(
            audit(found).residuals[name].value, rel=1e-5
        )


def bump(array, index, amount):
    changed = array.copy()
    changed[index] += amount
    return changed


EVERY = slice(None)
CORRUPTIONS = {
    "primal_symmetry": ("sparse", (0, 0, 1), 1e-6),
    "precision_definite": ("sparse", (0, 0, 0), -50),
    "low_rank_semidefinite": ("low_rank", 0, -1e-6 * np.eye(6)),
    "dual_symmetry": ("covariance_symbol", -1, 1e-6j * (np.tri(6) - np.tri(6).T)),
    "covariance_definite": ("covariance_symbol", (3, 0, 0), -50),
    "lag_diagonal": ("covariance_symbol", (EVERY, 2, 2), 1e-6),
    "penalty_ball": ("covariance_symbol", EVERY, 0.2 * (1 - np.eye(6))),
    "multiplier_semidefinite": ("multiplier_symbol", 2, -1e-3 * np.eye(6)),
    "multiplier_band": ("multiplier_symbol", EVERY, 1e-6 * np.eye(6)),
    "stationarity": ("sparse", (0, 1, 1), 0.1),
    "complementarity": ("low_rank", 0, 1e-3 * np.eye(6)),
    "subgradient": ("sparse", 1, 1e-3 * (1 - np.eye(6))),
}


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_each_residual_can_fail(solution, name):
    field, index, amount = CORRUPTIONS[name]
    report = audit(replace(solution, **{field: bump(getattr(solution, field), index, amount)}))
    assert not report
    assert name in failed(report)
    assert f"FAIL {name}" in str(report)


@pytest.mark.parametrize("penalty", ["sparse_penalty", "rank_penalty"])
def test_an_infinite_penalty_must_be_respected(solution, penalty):
    report = audit(replace(solution, problem=small_problem(2, **{penalty: np.inf})))
    assert "forbidden_entries" in failed(report)


@pytest.mark.parametrize("field", ["objective", "dual_objective", "gap"])
@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_false_report_is_caught(solution, field, value):
    assert failed(audit(replace(solution, **{field: value}))) == {"reported_objectives"}


def test_a_missing_dual_point_fails_and_decides_nothing(solution):
    report = audit(replace(solution, covariance_symbol=solution.covariance_symbol * np.nan))
    assert (report.primal_feasible, report.dual_feasible, report.gap) == (True, False, np.inf)
    assert len(report.undecided) == 15


def test_kkt_tol_is_stricter_than_the_gap_implies():
    found = solve(small_problem(4), tol=1e-3)
    assert audit(found, tol=1e-3)
    assert "stationarity" in failed(audit(found, tol=1e-3, kkt_tol=1e-9))


@pytest.mark.parametrize("seed", range(9))
def test_what_a_coarse_solution_decides_is_true_of_the_optimum(seed):
    rank_penalty = np.inf if seed % 2 else 0.25
    problem = random_problem(seed, channels=8, order=seed % 3, period=8, rank_penalty=rank_penalty)
    exact = solve(problem, tol=1e-10)
    assert audit(exact).edges == tuple(exact.edges)
    assert audit(exact).undecided == ()
    for tol in (1e-2, 1e-4, 1e-6):
        report = audit(solve(problem, tol=tol), tol=tol)
        assert set(report.edges) <= set(exact.edges)
        assert not set(report.non_edges) & set(exact.edges)
        assert len(report.edges + report.non_edges + report.undecided) == 28
    assert report.non_edges


def test_wrong_arguments_are_named(solution):
    with pytest.raises(TypeError, match="use verify"):
        audit(solution.problem, solution.sparse, solution.low_rank)
    with pytest.raises(ValueError, match=r"low_rank must have shape \(3, 6, 6\)"):
        audit(replace(solution, low_rank=solution.low_rank[:2]))
    with pytest.raises(ValueError, match="sparse must be finite"):
        audit(replace(solution, sparse=solution.sparse * np.nan))


def test_a_tiny_infeasibility_cannot_hide_a_large_error():
    tiny = 1e-9
    lags = np.kron(np.eye(2), [[1, 1 - tiny], [1 - tiny, 1]])[None]
    covariance = lags + np.diag(np.repeat([tiny / 1.4 - tiny, tiny / 0.6 - tiny], 2))
    precision = np.linalg.inv(covariance)
    problem = Problem(lags, sparse_penalty=0, rank_penalty=np.inf)
    report = audit(problem, (precision + precision.mT) / 2, 0 * lags, covariance, 0 * lags)
    assert failed(report) == {"subgradient"}
