import json
from dataclasses import fields

import numpy as np
import pytest
from scipy.io import savemat

from slgm_cvx import Problem, audit, load, load_answer, save, solve
from tests.support import DATA, SMALL, random_problem, small_problem


def assert_same(first, second):
    assert type(first) is type(second)
    for field in fields(first):
        one, other = getattr(first, field.name), getattr(second, field.name)
        if isinstance(one, Problem):
            assert_same(one, other)
        else:
            np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.filterwarnings("ignore::slgm_cvx.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: small_problem(0, sparse_penalty=np.where(np.eye(5)[::-1], np.inf, 0.1)),
        lambda: solve(small_problem(2)),
        lambda: solve(small_problem(5), "paper"),
        lambda: solve(random_problem(0, order=0, rank_penalty=np.inf)),
        lambda: solve(Problem([[[1, 2], [2, 1]]], sparse_penalty=0, rank_penalty=1)),
    ],
    ids=["problem", "solution", "paper", "static", "unbounded"],
)
def test_round_trip(tmp_path, make):
    item = make()
    save(item, tmp_path / "item")
    assert_same(item, load(tmp_path / "item"))
    assert [path.name for path in tmp_path.iterdir()] == ["item"]


def test_files_of_format_1_still_open():
    assert_same(load(DATA / "problem-v1.npz"), small_problem(3))
    solution = load(DATA / "solution-v1.npz")
    assert solution.objective == pytest.approx(SMALL[3]["optimum"], abs=1e-4)
    assert (solution.status, solution.history[-1].gap) == ("optimal", solution.gap)
    assert audit(solution)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    save(small_problem(0), tmp_path / "p.npz")

    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save(small_problem(1), tmp_path / "p.npz")
    assert_same(load(tmp_path / "p.npz"), small_problem(0))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("lag_axis", [0, 2])
@pytest.mark.parametrize(("channels", "order"), [(5, 1), (3, 2), (4, 0)])
def test_matlab_files_in_either_layout(tmp_path, lag_axis, channels, order):
    problem = random_problem(0, channels, order, period=8)
    blocks = np.moveaxis(problem.lags, 0, lag_axis).squeeze()
    numbers = {"period": 8.0, "sparse_penalty": 0.2, "rank_penalty": 0.25}
    savemat(tmp_path / "p.mat", {"lags": blocks, "S": 2 * blocks, "L": blocks, **numbers})
    assert_same(load(tmp_path / "p.mat"), problem)
    np.testing.assert_array_equal(load_answer(tmp_path / "p.mat"), [2 * problem.lags, problem.lags])


def changed(path, **changes):
    with np.load(DATA / "solution-v1.npz") as archive:
        arrays = {
            name: value for name, value in (dict(archive) | changes).items() if value is not None
        }
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes((DATA / "solution-v1.npz").read_bytes()[:900]), "damaged"),
        (lambda path: path.write_text("a,b\n1,2\n"), "neither a .npz"),
        (lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file"), "-v7"),
        (lambda path: path.write_bytes(b"MATLAB 5.0 MAT-file"), "cannot be read"),
        (lambda path: changed(path, sparse=np.array([{}], dtype=object)), "allow_pickle"),
        (
            lambda path: changed(path, header=json.dumps({"format": "slgm-cvx", "version": 99})),
            "upgrade",
        ),
        (lambda path: changed(path, header="{"), "bad.npz"),
        (lambda path: changed(path, low_rank=None), "lacks 'low_rank'"),
        (lambda path: changed(path, sparse=np.eye(2)), "sparse has shape"),
        (lambda path: changed(path, period=2), "period must exceed"),
    ],
)
def test_bad_files_are_explained(tmp_path, write, message):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "bad.npz")


def test_an_answers_two_names_need_not_match(tmp_path):
    np.savez(tmp_path / "answer.npz", S=2, low_rank=1)
    assert load_answer(tmp_path / "answer.npz") == (2, 1)
