"""The memory limit holds for every kind of file, and its estimates are near the truth."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from slgm_cvx import Problem, load, read_series
from slgm_cvx.core.limits import solve_bytes
from slgm_cvx.solvers.conic.program import estimated_memory

ZEROS = np.zeros((200_000, 10), np.uint8)
PROBLEM = {"lags": np.eye(2), "period": 1, "sparse_penalty": 0.1, "rank_penalty": 0.1}


@pytest.fixture
def limit_of_20_mb(monkeypatch):
    monkeypatch.setenv("SLGM_MEMORY_LIMIT_GB", "0.02")


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        (
            "a.mat",
            lambda p: savemat(p, {"s": {"y": 1.0 * ZEROS}}, do_compression=True),
            read_series,
        ),
        ("b.mat", lambda p: savemat(p, {"s": {"y": ZEROS}}, do_compression=True), read_series),
        (
            "c.mat",
            lambda p: savemat(p, {"s": {"y": 1.0 * ZEROS}, **PROBLEM}, do_compression=True),
            load,
        ),
        ("d.mat", lambda p: savemat(p, PROBLEM | {"lags": csc_array((9000, 9000))}), load),
        ("a.npz", lambda p: np.savez_compressed(p, y=ZEROS, **PROBLEM), load),
        ("b.npz", lambda p: np.savez_compressed(p, y=ZEROS), read_series),
        ("a.csv", lambda p: p.write_text("1,2\n3,1\n" * 150_000), read_series),
    ],
)
@pytest.mark.usefixtures("limit_of_20_mb")
def test_a_small_file_that_needs_much_memory_is_refused(tmp_path, name, write, read):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=r"would need about .* raise SLGM_MEMORY_LIMIT_GB"):
        read(tmp_path / name)


@pytest.mark.usefixtures("limit_of_20_mb")
def test_a_sparse_matrix_counts_for_what_it_holds(tmp_path):
    series, graph = np.random.default_rng(0).normal(size=(50, 3)), csc_array((90_000, 90_000))
    savemat(tmp_path / "beside.mat", {"y": series, "graph": graph})
    savemat(tmp_path / "alone.mat", {"y": csc_array(series)})
    savemat(tmp_path / "problem.mat", PROBLEM | {"graph": graph})
    for name in ("beside.mat", "alone.mat"):
        np.testing.assert_array_equal(read_series(tmp_path / name, quiet=True).trials[0], series)
    assert load(tmp_path / "problem.mat").n_channels == 2


def test_the_estimates_count_the_cost_of_high_orders():
    """The figures are peaks that `validation benchmark --suites memory` measured."""
    assert 0.5 < solve_bytes(2, 1000, 4000) / 656e6 < 2
    problem = Problem(
        np.r_[np.eye(2)[None], np.zeros((40, 2, 2))], sparse_penalty=1, rank_penalty=1
    )
    assert 0.5 < estimated_memory(problem, "SCS") / 523e6 < 2
