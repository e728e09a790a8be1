import json
import shutil

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from slgm_cvx import LatentGraphicalModel, load, save, solve
from slgm_cvx.cli.main import main
from slgm_cvx.testing import assert_certified
from tests.support import DATA


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_problems_go_out_and_answers_come_back(tmp_path, monkeypatch, capsys, suffix):
    monkeypatch.chdir(tmp_path)
    assert main(["instances", "--out", "problems", "--format", suffix, "--instances", "4"]) == 0
    paths = sorted((tmp_path / "problems").iterdir())
    for path in paths:
        assert main(["solve", str(path), "--out", f"answers/{path.name}", "--tol", "1e-7"]) == 0
        assert_certified(load(f"answers/{path.name}"))
    assert main(["verify", "problems", "answers"]) == main(["verify", "answers"]) == 0

    (tmp_path / "answers" / paths[0].name).unlink()
    (tmp_path / "answers" / paths[1].name).unlink()
    wrong = solve(load(paths[1]))
    savemat(f"answers/{paths[1].stem}.mat", {"S": wrong.sparse.T, "L": wrong.low_rank.T})
    capsys.readouterr()
    assert main(["verify", "problems", "answers", "--json"]) == 1
    answers = json.loads(capsys.readouterr().out)["answers"]
    assert [answer["passed"] for answer in answers] == [False, False, True, True]
    assert "no answer named" in answers[0]["notes"][0]
    assert "transposed" in answers[1]["notes"][0]


def test_a_mat_file_has_matlabs_layout(tmp_path):
    solution = load(DATA / "solution-v1.npz")
    save(solution, tmp_path / "solution.mat")
    variables = loadmat(tmp_path / "solution.mat")
    for name, blocks in (
        ("S", solution.sparse),
        ("L", solution.low_rank),
        ("Z", solution.deviation),
    ):
        np.testing.assert_array_equal(variables[name][:, :, 1], blocks[1])
    assert (variables["gap"], variables["period"].dtype) == (solution.gap, float)


def test_an_archive_named_mat_still_loads(tmp_path):
    shutil.copy(DATA / "solution-v1.npz", tmp_path / "old.mat")
    assert load(tmp_path / "old.mat").gap == load(DATA / "solution-v1.npz").gap


def test_a_model_named_mat_loads_whole(tmp_path):
    model = load(DATA / "model-v2.npz")
    save(model, tmp_path / "model.mat")
    loaded = load(tmp_path / "model.mat")
    assert isinstance(loaded, LatentGraphicalModel)
    assert loaded.edges_.equals(model.edges_)
    assert loadmat(tmp_path / "model.mat")["S"].shape[2] == model.order_ + 1


def test_a_solve_cut_short_is_written_and_is_no_success(tmp_path, capsys):
    arguments = ["solve", str(DATA / "solution-v1.npz"), "--out", str(tmp_path / "short.npz")]
    assert main([*arguments, "--max-iter", "1", "--json"]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "iteration_limit"
    assert load(tmp_path / "short.npz").status == "iteration_limit"
    assert main(arguments) == 2
