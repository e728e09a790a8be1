import json
import shlex
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scs

from slgm_cvx import Problem, sample_lags, solve, solve_exact_ar
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.crosscheck import paths
from slgm_cvx.crosscheck.families import FAMILIES, draw
from slgm_cvx.crosscheck.paths import GENERIC, Outcome, objections
from slgm_cvx.simulate import random_model
from tests.support import small_problem
from validation.__main__ import main

GOOD = Outcome(has_edges=True, has_low_rank=True, pairs=40)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(2 * len(FAMILIES)))
def test_two_instances_of_every_family_agree(index, monkeypatch):
    monkeypatch.setattr(paths, "_SCS_ITERATIONS", 3000)
    outcome = paths.check_instance(draw(7, index, list(FAMILIES))[1])
    assert outcome.disagreements == []
    assert outcome.objective_difference <= 1e-6
    assert outcome.kkt_residual <= 1e-5
    if not outcome.nearly_singular:
        for model in ("primal", "dual"):
            assert not {f"{model}/SCS", f"{model}/Clarabel"} <= set(outcome.failures)


def test_a_campaign_passes_and_reports_its_totals(tmp_path):
    flags = ["--instances", "2", "--families", "order-0", "--jobs", "1", "--out", str(tmp_path)]
    assert main(["crosscheck", *flags]) == 0
    totals = json.loads((tmp_path / "crosscheck-seed0.json").read_text())["totals"]
    assert 0 < totals["objective"] <= 1e-6
    assert 0 < totals["KKT"] <= 1e-5
    assert totals["edges and L"] == 2


def sample_levels(problem):
    return np.linalg.eigvalsh(FrequencyGrid(problem.order, problem.period).symbol(problem.lags))


TRAITS = {
    "even period": lambda problem: problem.period % 2 == 0,
    "odd period": lambda problem: problem.period % 2 == 1,
    "least period": lambda problem: problem.period == 2 * problem.order + 1,
    "order 0": lambda problem: problem.order == 0,
    "empty graph": lambda problem: not solve(problem).edges,
    "full graph": lambda problem: (
        solve(problem).adjacency.sum(axis=0).min() == problem.n_channels - 1
    ),
    "L = 0": lambda problem: not solve(problem).low_rank.any(),
    "zero penalties": lambda problem: problem.sparse_penalty[0, 1] == 0,
    "infinite penalties": lambda problem: np.isinf(problem.sparse_penalty).any(),
    "indefinite symbol": lambda problem: sample_levels(problem).min() < 0,
    "near-unit root": lambda problem: (
        np.abs(np.diag(problem.lags[1]) / np.diag(problem.lags[0])).max() > 0.94
    ),
}


@pytest.mark.parametrize("family", TRAITS)
def test_a_family_is_what_its_name_says(family):
    name, problem = draw(0, list(FAMILIES).index(family))
    assert name == family
    assert TRAITS[family](problem)


@pytest.mark.parametrize("order", [0, 1, 2, 7, 13])
def test_every_family_that_is_drawn_has_the_order_that_was_asked_for(order):
    drawn = [draw(0, index, list(FAMILIES), order=order) for index in range(len(FAMILIES))]
    assert {problem.order for _, problem in drawn} == {order}
    assert len(dict(drawn)) >= 17


@pytest.mark.slow
def test_a_disagreement_fails_the_run_and_can_be_replayed(tmp_path, monkeypatch, capsys):
    def transposing(problem, **options):
        return replace(solve(replace(problem, lags=problem.lags.mT), **options), problem=problem)

    with monkeypatch.context() as patch:
        patch.setattr(paths, "solve", transposing)
        assert main(["crosscheck", "--instances", "1", "--jobs", "1", "--out", str(tmp_path)]) == 1
        printed = capsys.readouterr().out
        assert "DISAGREEMENT admm: FAIL penalty_ball" in printed
        replay = shlex.split(printed.partition("replay: python -m validation")[2].splitlines()[0])
        assert main([*replay, "--out", str(tmp_path)]) == 1
    assert main([*replay, "--out", str(tmp_path)]) == 0


def test_an_exact_optimum_that_is_not_the_limit_is_a_disagreement(monkeypatch):
    _, problem = draw(0, list(FAMILIES).index("exact AR limit"))
    monkeypatch.setattr(paths, "GENERIC", {})
    assert paths.check_instance(problem).disagreements == []

    def with_a_wrong_penalty(lags, sparse_penalty, *rest, **options):
        return solve_exact_ar(lags, 1.01 * sparse_penalty, *rest, **options)

    monkeypatch.setattr(paths, "solve_exact_ar", with_a_wrong_penalty)
    assert "but the limit is" in paths.check_instance(problem).disagreements[0]


def test_a_solvers_own_failure_is_no_disagreement(monkeypatch):
    def failing(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(scs, "solve", failing)
    outcome = paths.check_instance(small_problem(3))
    assert (outcome.disagreements, set(outcome.failures)) == ([], {"primal/SCS", "dual/SCS"})


@pytest.mark.parametrize(
    ("bad", "count", "objection"),
    [
        (replace(GOOD, failures={"dual/SCS": ""}), 2, None),
        (replace(GOOD, failures={"dual/SCS": ""}), 3, "dual/SCS failed on 3 of 20"),
        (replace(GOOD, failures=dict.fromkeys(GENERIC, "")), 1, "every generic solver failed"),
        (replace(GOOD, undecided=16), 1, "16 of 800 pairs are undecided"),
        (replace(GOOD, has_low_rank=False), 15, "only 5 of 20"),
    ],
)
def test_what_fails_a_campaign(bad, count, objection):
    found = objections([bad] * count + [GOOD] * (20 - count))
    assert objection in found[0] if objection else not found


@pytest.mark.slow
@pytest.mark.parametrize(("order", "is_compared"), [(0, True), (1, False)])
def test_a_wide_instance_counts_as_compared_only_if_two_solvers_answered(order, is_compared):
    series = random_model(64, order, n_edges=30, n_latent=1, seed=0).sample(2000, seed=0)
    problem = Problem(sample_lags(series, order), 4, sparse_penalty=0.2, rank_penalty=0.3)
    outcome = paths.check_instance(problem)
    assert (outcome.disagreements, outcome.pairs > 0) == ([], is_compared)
