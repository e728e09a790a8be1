"""The places where a library does other than one would assume."""

import bz2
import html
import re
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import joblib
import matplotlib as mpl
import networkx as nx
import numpy as np
import pytest
from scipy.io import savemat
from sklearn import exceptions

from slgm_cvx import ConvergenceWarning, LatentGraphicalModel, load, read_series
from slgm_cvx.io.exports import graphml
from slgm_cvx.report import html_report
from tests.support import linked_table

TABLE = linked_table(300)
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_joblibs_multiprocessing_backend_gives_the_same_result():
    model = LatentGraphicalModel(n_bootstrap=3, n_jobs=2, order=1)
    with joblib.parallel_config(backend="multiprocessing"):
        frequency = model.fit(TABLE).edge_frequency_
    np.testing.assert_array_equal(frequency, model.set_params(n_jobs=1).fit(TABLE).edge_frequency_)


@pytest.mark.slow
def test_threads_leave_matplotlibs_settings_and_the_warning_filters_as_they_were():
    def work(_):
        return html_report(LatentGraphicalModel(order=1).fit(TABLE.to_numpy()))

    with mpl.rc_context({"font.size": 17}), ThreadPoolExecutor(3) as pool:
        settings = dict(mpl.rcParams)
        assert all("The graph" in page for page in pool.map(work, range(4)))
        assert dict(mpl.rcParams) == settings
    assert not [
        one for one in warnings.filters if one[0] == "ignore" and one[2] is ConvergenceWarning
    ]


@pytest.mark.parametrize("kind", [ConvergenceWarning, exceptions.ConvergenceWarning])
def test_either_filter_catches_a_fit_that_is_not_certified(kind):
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", kind)
        with pytest.raises(kind):
            LatentGraphicalModel(max_iter=1).fit(TABLE)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_is_read_at_any_level(tmp_path, level):
    (tmp_path / "data").write_bytes(bz2.compress(TABLE.to_csv(index=False).encode(), level))
    np.testing.assert_array_equal(read_series(tmp_path / "data").trials[0], TABLE)


def test_matlab_version_4_is_read(tmp_path):
    savemat(tmp_path / "series.mat", {"y": TABLE.to_numpy(), "fs": 10}, format="4")
    np.testing.assert_array_equal(read_series(tmp_path / "series.mat", quiet=True).trials[0], TABLE)
    problem = {"lags": np.eye(3), "period": 1, "sparse_penalty": 0.1, "rank_penalty": 0.2}
    savemat(tmp_path / "problem.mat", problem, format="4")
    assert load(tmp_path / "problem.mat").rank_penalty == 0.2


def test_matlab_version_7_3_is_read_with_cells_and_labels(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:

        def cell(name, items, kind):
            parts = [file.create_dataset(f"#refs#/{name}{n}", data=x) for n, x in enumerate(items)]
            for part in parts:
                part.attrs["MATLAB_class"] = np.bytes_(kind)
            file.create_dataset(name, data=[[part.ref] for part in parts], dtype=h5py.ref_dtype)

        cell("trial", [TABLE[:100].T, TABLE[100:].T], "double")
        cell("label", [np.array([[ord(n)], [ord("é")]], np.uint16) for n in TABLE], "char")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    series = read_series(tmp_path / "a.mat", quiet=True)
    assert series.channels == [f"{name}é" for name in TABLE]
    np.testing.assert_array_equal(series.trials[1], TABLE[100:])


def test_names_that_clean_to_the_same_text_stay_two_nodes():
    graph = nx.Graph([("a\x01", "a\\x01"), (1, "1")])
    graph.edges[1, "1"]["leader"] = 1
    written = nx.parse_graphml(graphml(graph))
    assert (len(written), written.edges["1", "1 (2)"]["leader"]) == (4, "1 (2)")


@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome")
def test_in_a_browser_flags_are_code_and_names_are_text(tmp_path):
    name = "<i>--a</i>"
    model = LatentGraphicalModel().fit(TABLE.rename(columns={"a": name}))
    (tmp_path / "page.html").write_text(html_report(model, warnings=["use --log-returns"]), "utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path}", (tmp_path / "page.html").as_uri()]
    page = subprocess.run(command, capture_output=True, timeout=120).stdout.decode()
    shown = html.unescape(re.sub("<[^>]*>", "", page))
    assert "<code>--log-returns</code>" in page
    assert (name in shown, "<code>" in shown, "<i>" in page) == (True, False, False)
