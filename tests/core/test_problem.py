import copy
import dataclasses
import pickle

import numpy as np
import pytest

from slgm_cvx import Problem, sample_lags

LAGS = np.array([[[1.0, 0.2], [0.2, 1.0]], [[0.3, 0.1], [0.0, 0.2]]])


def make(**changes):
    return Problem(**{"lags": LAGS, "sparse_penalty": 0.1, "rank_penalty": 1.0} | changes)


def test_sample_lags_put_the_later_time_on_the_left():
    series = np.array([[1.0, 0], [0, 2], [0, 0], [3, 0]])
    np.testing.assert_allclose(sample_lags(series, 1), [[[2.5, 0], [0, 1]], [[0, 0], [0.5, 0]]])


@pytest.mark.parametrize(
    ("series", "order", "message"),
    [
        (np.ones(9), 1, "shape"),
        (np.ones((1, 3)), 0, "too few samples"),
        (np.ones((3, 2)), 3, "too few samples"),
        ([[1, 2], [3, np.nan]], 0, "nan in row 1, channel 1"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), 0, "masked"),
        (np.ones((4, 2)) * 1j, 0, "complex"),
        (np.full((4, 2), 1e200), 0, "overflow"),
        ([["a", "b"], ["c", "d"]], 0, "real numbers"),
        (np.ones((4, 2)), -1, "order must be an integer"),
        (np.ones((4, 2)), 1.5, "order must be an integer"),
    ],
)
def test_sample_lags_name_what_is_wrong(series, order, message):
    with pytest.raises(ValueError, match=message):
        sample_lags(series, order)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lags": np.eye(2)}, "shape"),
        ({"lags": np.ones((1, 2, 3))}, "shape"),
        ({"lags": LAGS * [1, np.nan]}, r"lags\[0, 0, 1\] is nan"),
        ({"lags": [[[1, 0.5], [0.1, 1]]]}, "symmetric"),
        ({"lags": [[[1, 0], [0, 0]]]}, "channel 1 has variance 0"),
        ({"period": 2}, "at least 3 for order 1"),
        ({"period": 7.5}, "period must be an integer"),
        ({"sparse_penalty": -1}, "zero or more"),
        ({"sparse_penalty": np.nan}, "zero or more"),
        ({"sparse_penalty": None}, "None"),
        ({"sparse_penalty": np.ones(2)}, "2 × 2 matrix"),
        ({"sparse_penalty": [[0, 1], [np.inf, 0]]}, "symmetric"),
        ({"sparse_penalty": [[0, -1], [-1, 0]]}, r"\[0, 1\] is -1"),
        ({"rank_penalty": 0}, "unpenalised"),
        ({"rank_penalty": np.nan}, "positive"),
        ({"rank_penalty": [1, 0]}, "positive"),
    ],
)
def test_problem_names_what_is_wrong(changes, message):
    with pytest.raises(ValueError, match=message):
        make(**changes)


@pytest.mark.parametrize(
    "through", [lambda p: p, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_problem_is_immutable(through):
    lags, penalty = LAGS.copy(), np.ones((2, 2))
    problem = through(make(lags=lags, sparse_penalty=penalty))
    lags[:], penalty[:] = 7, 7
    np.testing.assert_array_equal(problem.lags, LAGS)
    assert problem.sparse_penalty[0, 1] == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.period = 4
    for array in (problem.lags, problem.sparse_penalty):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_replace_checks_its_input():
    assert dataclasses.replace(make(), rank_penalty=2).rank_penalty == 2
    with pytest.raises(ValueError, match="period"):
        dataclasses.replace(make(), period=1)


@pytest.mark.parametrize(("order", "period"), [(0, 1), (1, 16), (8, 32)])
def test_default_period(order, period):
    assert make(lags=np.ones((order + 1, 1, 1))).period == period


def test_the_papers_sparse_penalty_is_divided_by_the_period():
    problem = Problem.from_paper(LAGS, 30, lambda_s=96, lambda_l=5.4)
    assert (problem.sparse_penalty, problem.rank_penalty, problem.period) == (3.2, 5.4, 30)
