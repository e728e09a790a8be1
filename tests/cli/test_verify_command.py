import json
import shutil

import numpy as np
import pytest
from scipy.io import savemat

from slgm_cvx import load
from slgm_cvx.cli.main import main
from tests.support import DATA

PROBLEM, SOLUTION = str(DATA / "problem-v1.npz"), str(DATA / "solution-v1.npz")


def test_a_saved_solution_passes(capsys):
    assert main(["verify", SOLUTION]) == 0
    assert capsys.readouterr().out.endswith("PASSED at tol 1e-05\n")


def test_a_matlab_answer_passes(tmp_path, capsys):
    found = load(SOLUTION)
    blocks = {"S": np.moveaxis(found.sparse, 0, 2), "L": np.moveaxis(found.low_rank, 0, 2)}
    savemat(tmp_path / "answer.mat", blocks)
    assert main(["verify", PROBLEM, str(tmp_path / "answer.mat"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["passed"]
    assert 0 < result["suboptimality"] < 6e-5


def test_a_wrong_answer_fails_and_says_why(tmp_path, capsys):
    found = load(SOLUTION)
    np.savez(tmp_path / "answer.npz", S=found.sparse, L=-found.low_rank)
    assert main(["verify", PROBLEM, str(tmp_path / "answer.npz")]) == 1
    assert "FAILED: low_rank_semidefinite" in capsys.readouterr().out
    assert main(["verify", PROBLEM, str(tmp_path / "answer.npz"), "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["suboptimality"] is None


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"Theta": np.eye(6)}, "no array named S or sparse; it has Theta"),
        ({"S": np.eye(6)}, "(2, 6, 6)"),
    ],
)
def test_a_bad_answer_file_is_explained(tmp_path, capsys, arrays, message):
    np.savez(tmp_path / "answer.npz", **arrays)
    assert main(["verify", PROBLEM, str(tmp_path / "answer.npz")]) == 2
    assert message in capsys.readouterr().err


def test_an_answer_that_cannot_be_opened_fails_alone(tmp_path, capsys):
    for name in ("a.npz", "b.npz", "b.answer.npz"):
        shutil.copy(SOLUTION if "answer" in name else PROBLEM, tmp_path / name)
    (tmp_path / "a.answer.npz").mkdir()
    assert main(["verify", str(tmp_path)]) == 1
    assert "FAILED: 1 of 2 answers" in capsys.readouterr().out
