import re
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info

from slgm_cvx import DataWarning, LatentGraphicalModel
from slgm_cvx.core import workers as threads
from slgm_cvx.estimator import fit
from slgm_cvx.selection.progress import effort_warning, pool
from slgm_cvx.selection.settings import SelectionSettings
from slgm_cvx.simulate import random_model
from tests.support import linked_table

SERIES = random_model(6, 1, n_edges=3, n_latent=1, seed=0).sample(600, 0)


def outcome(n_jobs, criterion="cv"):
    model = LatentGraphicalModel(criterion=criterion, n_folds=2, n_bootstrap=4, max_order=1)
    model.set_params(n_jobs=n_jobs).fit(SERIES)
    return model.candidates_, model.edges_, pd.DataFrame(model.edge_frequency_)


def assert_same(first, second):
    for one, other in zip(first, second, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["auto", "cv"])
def test_the_result_does_not_depend_on_the_workers(criterion):
    assert_same(outcome(None, criterion), outcome(2, criterion))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_result():
    from distributed import Client, LocalCluster

    subjects = [linked_table(100, seed) for seed in range(24)]
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        study = LatentGraphicalModel(n_jobs=-1).fit(subjects)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        remote = outcome(-1)
    assert sum(executed.values()) > 0
    local = LatentGraphicalModel().fit(subjects)
    np.testing.assert_array_equal(study.edge_qvalues_, local.edge_qvalues_)
    assert_same(outcome(None), remote)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_tasks_run_on_one_thread(n_jobs):
    with pool(n_jobs, False) as workers:
        found = workers.run("", [threadpool_info] * 2)
    counts = {lib["num_threads"] for info in found for lib in info if lib["user_api"] == "blas"}
    assert counts == {1}


def test_the_bar_is_shown_on_request(capsys):
    LatentGraphicalModel(progress=True, max_order=1).fit(SERIES)
    assert "1 driver" in capsys.readouterr().err


@pytest.mark.parametrize("progress", [None, False])
def test_off_a_terminal_long_work_writes_plain_lines(capsys, monkeypatch, progress):
    monkeypatch.setattr("slgm_cvx.selection.progress._PROGRESS_SECONDS", 0.01)
    with pool(1, progress) as workers:
        workers.announce("driver 2")
        time.sleep(0.5)
    lines = re.findall(
        r"^slgm: still fitting after \d+ s: driver 2$", capsys.readouterr().err, re.M
    )
    assert bool(lines) == (progress is None)


def test_warnings_about_the_data_come_before_the_search(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "choose_order", interrupted)
    with pytest.warns(DataWarning, match="or wander") as caught, pytest.raises(KeyboardInterrupt):
        LatentGraphicalModel().fit(SERIES.cumsum(axis=0))
    assert caught[0].filename == __file__


def test_a_request_of_hours_says_so_before_the_search(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "choose_order", interrupted)
    with (
        pytest.warns(DataWarning, match=r"may take about \d+ h.*n_bootstrap.*n_jobs"),
        pytest.raises(KeyboardInterrupt),
    ):
        LatentGraphicalModel(n_bootstrap=10**6).fit(SERIES)


def test_only_long_requests_are_warned_of():
    assert effort_warning(400, 2, SelectionSettings(), 1) is None
    assert effort_warning(2000, 0, SelectionSettings(), 1) is None
    assert effort_warning(2000, 2, SelectionSettings(), 1) is None
    assert "max_order" in effort_warning(1000, 12, SelectionSettings(), 1)
    assert "criterion" in effort_warning(400, 4, SelectionSettings(criterion="cv", n_folds=10), 1)
    assert effort_warning(400, 4, SelectionSettings(criterion="cv", n_folds=10), 8) is None


@pytest.mark.slow
def test_a_wide_fit_is_the_same_to_the_last_bit_on_two_threads():
    series = random_model(80, 1, n_edges=40, n_latent=1, seed=0).sample(1500, 0)
    fits = []
    for count in (1, 2):
        with threads.workers(count):
            fits.append(LatentGraphicalModel(order=1, n_latent=1).fit(series).refit_.sparse)
    np.testing.assert_array_equal(*fits)
