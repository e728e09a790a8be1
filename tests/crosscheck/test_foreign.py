import json
import shlex
import sys

import pytest

from slgm_cvx.cli.main import main

SOLVERS = """
import os
import warnings
from dataclasses import replace

import numpy as np

from slgm_cvx import solve

warnings.simplefilter("ignore")
print("imported")


def right(problem):
    print("solving")
    return solve(problem)


def blocks(problem):
    solution = solve(problem, tol=1e-7)
    return solution.sparse, solution.low_rank


def transposed(problem):
    return blocks(replace(problem, lags=problem.lags.mT))


def off(problem):
    return blocks(replace(problem, sparse_penalty=1.1 * problem.sparse_penalty))


def scaled(problem):
    return blocks(replace(problem, sparse_penalty=problem.sparse_penalty / problem.period))


def twice(problem):
    return blocks(replace(problem, sparse_penalty=2 * problem.sparse_penalty))


def diagonal(problem):
    shift = problem.sparse_penalty / 2
    lags = problem.lags + shift * np.eye(problem.n_channels)
    return blocks(replace(problem, lags=lags, rank_penalty=problem.rank_penalty + shift))


def other_norm(problem):
    return blocks(replace(problem, sparse_norm="l1"))


def static(problem):
    if problem.order or problem.rank_penalty < np.inf:
        raise NotImplementedError
    return blocks(problem)


def without_drivers(problem):
    return blocks(replace(problem, rank_penalty=np.inf))


def printed(problem):
    from slgm_cvx.models import PrintedDualModel

    return PrintedDualModel(problem).solve()


def early(problem):
    return solve(problem, max_iter=6)


def indefinite(problem):
    sparse, low_rank = map(np.array, blocks(problem))
    sparse[0] -= 0.01 * np.eye(problem.n_channels)
    low_rank[0] -= 0.01 * np.eye(problem.n_channels)
    return sparse, low_rank


def slightly_off(problem):
    return blocks(replace(problem, sparse_penalty=1.05 * problem.sparse_penalty))


def wrong_period(problem):
    return blocks(replace(problem, period=problem.period + 1))


def precision(problem):
    sparse, low_rank = blocks(problem)
    return sparse - low_rank, low_rank


def flipped(problem):
    sparse, low_rank = blocks(problem)
    return sparse, -low_rank


def standardised(problem):
    deviations = np.sqrt(np.diag(problem.lags[0]))
    return blocks(replace(problem, lags=problem.lags / np.outer(deviations, deviations)))


def dense(problem):
    sparse, low_rank = blocks(problem)
    return sparse + 1e-7, low_rank


def hangs(problem):
    sum(range(10**15))


def raises(problem):
    return 1 / 0


def dies(problem):
    os._exit(3)


def nan(problem):
    return problem.lags * np.nan, problem.lags


def shape(problem):
    return problem.lags.T, problem.lags.T


def nothing(problem):
    pass
"""


@pytest.fixture(autouse=True)
def in_a_folder_with_solvers(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOLVERS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


@pytest.mark.slow
def test_a_right_solver_passes_and_leaves_nothing(capfd, tmp_path):
    assert main(["crosscheck", "--solver", "mine:right", "--instances", "22", "--json"]) == 0
    report = json.loads(capfd.readouterr().out)
    assert report["totals"]["passed"] >= 20
    assert not (tmp_path / "crosscheck-findings").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "words"),
    [
        ("transposed", "likely cause: transposed lags"),
        ("off", "likely cause: the answer is optimal for 1.1 times the sparse penalty"),
        ("slightly_off", "optimal for 1.05 times the sparse penalty"),
        ("wrong_period", "likely cause: the wrong period"),
        ("precision", "likely cause: S−L is returned as S"),
        ("flipped", "likely cause: L has the wrong sign"),
        ("standardised", "FAIL gap"),
        ("scaled", "likely cause: the paper's scaling"),
        ("printed", "likely cause: the paper's printed dual"),
        ("without_drivers", "likely cause: L is left out"),
        ("other_norm", "likely cause: h takes the l1 norm"),
        ("early", "may have stopped early"),
        ("indefinite", "FAIL low_rank_semidefinite"),
        ("raises", "raised ZeroDivisionError"),
        ("dies", "ended its process"),
        ("nan", "S must be finite"),
        ("shape", "S must have shape"),
        ("nothing", "must be (S, L) or a Solution"),
    ],
)
def test_a_wrong_solver_is_a_finding_with_its_cause(capfd, solver, words):
    assert main(["crosscheck", "--solver", f"mine:{solver}", "--instances=2", "--jobs=1"]) == 1
    printed = capfd.readouterr().out
    assert words in printed
    assert "(even period)" in printed or "(odd period)" in printed
    assert "Traceback" not in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "words"),
    [("twice", "twice the sparse penalty"), ("diagonal", "the diagonal of S is penalised too")],
)
def test_the_report_ends_with_the_one_cause_that_fits_every_failure(capfd, solver, words):
    flags = ["--families", "order-0,graphical-lasso", "--instances", "6", "--jobs", "1"]
    assert main(["crosscheck", "--solver", f"mine:{solver}", *flags]) == 1
    printed = capfd.readouterr().out
    conclusion = printed.partition("the cause that fits every failure: ")[2].splitlines()[0]
    assert conclusion.startswith(words)
    assert "; or" not in conclusion
    assert "period=2" in printed


@pytest.mark.slow
def test_several_solvers_are_timed_at_one_order_and_their_skips_are_counted(capfd):
    flags = ["--order", "0", "--instances", "16", "--jobs", "1", "--json"]
    assert main(["crosscheck", "--solver", "mine:static", "--solver", "mine:right", *flags]) == 0
    report = json.loads(capfd.readouterr().out)
    assert all("order=0" in record["problem"] for record in report["instances"])
    static, right = report["solvers"].values()
    assert len(right["times"]) == 16 + 1
    assert (
        right["totals"]["skipped"] == 0 < static["totals"]["passed"] < static["totals"]["skipped"]
    )
    assert min(static["times"]["sparse only"].values()) > 0
    assert static["times"]["no latent"]["seconds"] is None


@pytest.mark.slow
def test_a_solver_that_hangs_is_named_and_a_dense_one_is_reported(capfd):
    flags = ["--solver=mine:hangs", "--solver=mine:dense", "--instances=1", "--time-limit=3"]
    assert main(["crosscheck", *flags]) == 1
    printed = capfd.readouterr().out
    assert "mine:hangs on instance 0" in printed
    assert "did not return within the time limit of 3 s" in printed
    assert "mine:dense on" not in printed
    assert "S is dense in 1 answers" in printed


def test_a_run_that_checked_nothing_fails(capfd):
    assert main(["crosscheck", "--solver", "mine:static", "--order=1", "--instances=1"]) == 1
    assert "FAILED: nothing was checked" in capfd.readouterr().out


@pytest.mark.slow
def test_a_finding_is_replayed(capfd):
    assert main(["crosscheck", "--solver", "mine:off", "--instances=1", "--tol=2e-6"]) == 1
    replay = shlex.split(capfd.readouterr().out.partition("replay: slgm")[2].splitlines()[0])
    assert main(replay) == 1
    assert main([word.replace("mine:off", "mine:blocks") for word in replay]) == 0


def test_an_instance_with_no_optimum_is_not_held_against_a_solver(capfd):
    flags = ["--instances", "3", "--seed", "7", "--json"]
    assert main(["crosscheck", "--solver", "mine:blocks", *flags]) == 0
    assert json.loads(capfd.readouterr().out)["totals"]["no optimum"] > 0


@pytest.mark.parametrize(
    "flags",
    [
        "--solver mine",
        "--solver absent:solve",
        "--solver mine:absent",
        "--solver mine:np",
        "--families unknown",
        "--instances 0",
        "--tol -1",
        "--tol 1e-16",
        "--order -1",
        "--order 1 --families order-0",
        "--jobs 0",
    ],
)
def test_misuse_is_no_finding(capfd, flags):
    assert main(["crosscheck", *flags.split()]) == 2
    assert "slgm: error:" in capfd.readouterr().err
