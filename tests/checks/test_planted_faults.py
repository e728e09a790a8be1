"""Each fault is planted where it would really occur, and the check meant for it must name it."""

from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, Problem, audit, compare, solve, verify
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.core.scaling import Pairs
from slgm_cvx.crosscheck.paths import check_instance
from slgm_cvx.solvers.conic import model, primal
from slgm_cvx.solvers.conic.symbols import pair_norms
from tests.support import small_problem

PROBLEM = small_problem(2)


@pytest.fixture(scope="module")
def right():
    return solve(PROBLEM, tol=1e-9)


def failed(report):
    return {residual.name for residual in report.failures}


def after_init(monkeypatch, kind, spoil):
    original = kind.__init__

    def init(self, *arguments):
        original(self, *arguments)
        spoil(self)

    monkeypatch.setattr(kind, "__init__", init)


def test_without_a_fault_nothing_is_found(right):
    assert audit(right)
    assert verify(PROBLEM, right.sparse, right.low_rank)
    assert check_instance(PROBLEM).disagreements == []


def test_a_lost_factor_2_in_h(monkeypatch):
    # The fault is in the ADMM and its certificate alike, so the solver is sure of itself.
    monkeypatch.setattr(Pairs, "norms", lambda self, rows: np.abs(rows).max(axis=1))
    after_init(monkeypatch, Pairs, lambda pairs: pairs.dual_weights.fill(2))
    wrong = solve(PROBLEM)
    assert wrong.status == "optimal"
    assert {"subgradient", "reported_objectives"} <= failed(audit(wrong))


def test_transposed_lags(right):
    wrong = solve(replace(PROBLEM, lags=PROBLEM.lags.mT))
    assert wrong.objective == pytest.approx(right.objective, abs=1e-4)  # the value hides it
    assert "precision" in failed(compare(right, wrong))
    report = verify(PROBLEM, wrong.sparse, wrong.low_rank)
    assert "stationarity" in failed(report)
    assert "transposed" in report.notes[0]


@pytest.mark.filterwarnings("ignore::slgm_cvx.ConvergenceWarning")
def test_a_wrong_nyquist_weight_in_the_admm(monkeypatch):
    after_init(
        monkeypatch, FrequencyGrid, lambda grid: grid.weights.__setitem__(-1, 2 / grid.period)
    )
    wrong = solve(PROBLEM, max_iter=200)
    assert "reported_objectives" in failed(audit(wrong))
    assert not audit(wrong).dual_feasible


@pytest.mark.slow
def test_a_wrong_nyquist_weight_in_cvxpy(monkeypatch):
    original = model.frequencies

    def frequencies(order, period):
        *rest, nyquist = original(order, period)
        return [*rest, replace(nyquist, weight=2 * nyquist.weight)]

    monkeypatch.setattr(model, "frequencies", frequencies)
    found = check_instance(small_problem(0)).disagreements
    assert {text.split(":")[0] for text in found if "model_value" in text} >= {
        "primal/SCS",
        "dual/SCS",
    }


@pytest.mark.slow
def test_a_lost_factor_2_in_the_cvxpy_primal(monkeypatch):
    def halved(name, blocks, p, q):
        return pair_norms(name, [blocks[0], *(block / 2 for block in blocks[1:])], p, q)

    with monkeypatch.context() as patch:
        patch.setattr(primal, "pair_norms", halved)
        found = check_instance(small_problem(3)).disagreements
    assert found
    assert all(text.startswith("primal/") and "model_value" in text for text in found)


def test_lambda_s_not_divided_by_the_period():
    problem = Problem.from_paper(PROBLEM.lags, 12, lambda_s=3.6, lambda_l=0.45)
    wrong = solve(replace(problem, sparse_penalty=3.6))
    assert "penalty_ball" in failed(audit(replace(wrong, problem=problem)))
    assert {"gap", "support"} <= failed(verify(problem, wrong.sparse, wrong.low_rank))


def test_the_printed_dual():
    with pytest.warns(ConvergenceWarning):
        wrong = solve(PROBLEM, "paper")
    report = audit(wrong)
    assert (report.primal_feasible, report.dual_feasible) == (True, True)
    assert {"gap", "complementarity"} <= failed(report)


def test_an_indefinite_low_rank_part(right):
    dip = 0.01 * np.eye(6) * [[[1]], [[0]], [[0]]]
    report = verify(PROBLEM, right.sparse - dip, right.low_rank - dip)
    assert report.objective < right.dual_objective  # it looks better than the optimum
    assert not report.feasible
    assert "low_rank_semidefinite" in failed(report)


def test_a_dropped_edge(right):
    p, q = max(right.edges, key=lambda pair: np.abs(right.sparse[:, *pair]).max())
    sparse = right.sparse.copy()
    sparse[:, p, q] = sparse[:, q, p] = 0
    for report in (
        compare(right, replace(right, sparse=sparse)),
        verify(PROBLEM, sparse, right.low_rank),
    ):
        assert "support" in failed(report)
        assert report.conflicts == ((p, q),)


def test_an_early_stop():
    with pytest.warns(ConvergenceWarning):
        early = solve(PROBLEM, max_iter=20)
    report = audit(replace(early, status="optimal"))
    assert (report.primal_feasible, report.dual_feasible) == (True, True)
    assert "gap" in failed(report)
    assert "reported_objectives" in failed(audit(replace(early, gap=1e-7)))
