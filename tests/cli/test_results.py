"""`slgm simulate`, and `slgm fit --out` on what it writes."""

import os
import signal

import networkx as nx
import pandas as pd
import pytest

from slgm_cvx import load
from slgm_cvx.cli.main import main

FILES = ["edges.csv", "effects.csv", "graph.graphml", "model.npz", "report.html"]
QUICK = ["--order", "1", "--sparse-penalty", "0.3"]


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("truth")
    assert main(["simulate", "--out", str(folder), "--channels", "8", "--order", "1"]) == 0
    return folder


@pytest.fixture
def fit(truth, tmp_path, monkeypatch):
    def run(*flags, drawn=False):
        if not drawn:
            monkeypatch.setattr("slgm_cvx.report.page.image", lambda *_: ("", (1, 1)))
        return main(["fit", str(truth / "series.csv"), "--out", str(tmp_path / "out"), *flags])

    return run


def pairs(edges):
    return {frozenset(edge) for edge in edges}


def test_a_simulated_series_gives_back_its_graph_in_every_file(fit, truth, tmp_path):
    assert fit(drawn=True) == 0
    out, true_graph = tmp_path / "out", nx.read_graphml(truth / "true_graph.graphml")
    assert sorted(path.name for path in out.iterdir()) == FILES
    model, graph = load(out / "model.npz"), nx.read_graphml(out / "graph.graphml")
    assert len(true_graph.edges) == 4
    true_edges, edges = (
        pd.read_csv(path)[["source", "target"]].to_numpy()
        for path in (truth / "true_edges.csv", out / "edges.csv")
    )
    assert pairs(true_edges) == pairs(true_graph.edges) == pairs(edges[:4])
    assert pairs(graph.edges) == pairs(edges) == pairs(model.edges_[["source", "target"]].values)
    assert graph.graph["n_latent"] == true_graph.graph["n_latent"] == 1
    assert "series.csv" in (out / "report.html").read_text(encoding="utf-8")


def test_results_are_replaced_only_when_asked(fit, truth, tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (edges := tmp_path / "out" / "edges.csv").write_text("mine")
    assert fit(*QUICK) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (edges.read_text(), len(list(edges.parent.iterdir()))) == ("mine", 1)
    assert fit(*QUICK, "--overwrite") == 0
    assert edges.read_text().startswith("source,target,strength")
    assert main(["simulate", "--out", str(truth)]) == 2


def test_the_input_is_never_overwritten(tmp_path, capsys):
    (path := tmp_path / "edges.csv").write_text("a,b\n1,2\n")
    assert main(["fit", str(path), "--out", str(tmp_path), "--overwrite"]) == 2
    assert "would replace the input" in capsys.readouterr().err


def test_a_failed_write_leaves_no_file_and_still_prints_the_result(
    fit, tmp_path, monkeypatch, capsys
):
    calls = []

    def full_at_the_third(_):
        calls.append(0)
        if len(calls) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_third)
    assert fit(*QUICK) == 2
    out, err = capsys.readouterr()
    assert "Certificate: optimal" in out
    assert "effects.csv: No space left" in err
    assert list((tmp_path / "out").iterdir()) == []


def test_ctrl_c_while_writing_leaves_every_file_whole(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert fit(*QUICK) == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == FILES
    assert load(tmp_path / "out" / "model.npz").converged_


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--samples", "10000000000"], "GB of memory"),
        (["--channels", "100000"], "limit on channels"),
        (["--edges", "99"], "45 pairs"),
        (["--seed", "-1"], "--seed"),
    ],
)
def test_a_simulation_that_cannot_be(flags, message, tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path / "new"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
