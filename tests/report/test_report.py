import base64
import csv
import re
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from itertools import combinations
from types import SimpleNamespace
from unittest.mock import patch
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from slgm_cvx import LatentGraphicalModel, report
from slgm_cvx.selection.stability import Stability
from slgm_cvx.simulate import random_model

NAMES = ["<script>x</script>", "=1+1", "$\\bad{$", "_a & b", "@気温", "-x", '+"q",', "bell\a"]
SHOWN = [*NAMES[:-1], "bell\\x07"]
SERIES = random_model(8, 1, n_edges=7, n_latent=1, seed=1).sample(4000, 0)
PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]
for other in (report.plot_path, report.plot_changes, report.plot_differences):
    PLOTS.remove(other)  # it takes no model


@pytest.fixture(scope="module")
def model():
    return LatentGraphicalModel(order=1, sampling_rate=100).fit(pd.DataFrame(SERIES, columns=NAMES))


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    report.write_results(model, folder, title="<i>", notes=["a <b>note"], warnings=["a doubt"])
    return folder


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_page_is_whole_in_itself_and_names_stay_text(model, folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "link", "i"}
    assert all(link.startswith(("data:image/svg+xml", "#")) for link in page.links)
    for words in ("<script>x</script>", "a <b>note", "a doubt", "Certified.", "Hz"):
        assert words in page.text
    images = [base64.b64decode(link.partition(",")[2]) for link in page.links if link[0] != "#"]
    assert not re.search(rb'href="(?!#|data:)', b"".join(images))
    named = [set(SHOWN) <= set(ElementTree.fromstring(one).itertext()) for one in images]
    assert sum(named) == 3  # the matrix, the loadings and the recording
    graph = re.search("<svg.*?</svg>", (folder / "report.html").read_text("utf-8"), re.S)[0]
    assert set(SHOWN) <= set(ElementTree.fromstring(graph).itertext())
    assert len(re.findall(r"<title>[^<]*, strength 0\.\d\d \(0", graph)) == len(model.edges_)


def test_the_top_says_how_far_to_trust_the_graph_before_it_says_certified(model):
    unstable = replace(model.result, stability=Stability(0.5, "the graph is not stable: it moves"))
    with patch.object(model, "_fitted", unstable):
        text = Page(report.html_report(model, notes=["a note"])).text
    places = [text.index(words) for words in ("Not stable.", "A good fit.", "a note", "Certified.")]
    assert places == sorted(places)
    assert "haemodynamics" not in text


@pytest.mark.parametrize(
    ("channels", "crowded"), [(9, False), (60, False), (60, True), (200, False)]
)
def test_no_name_in_the_graph_covers_another(channels, crowded):
    rng = np.random.default_rng(0)
    p, q = np.arange(channels - 5), rng.integers(channels - 5, channels, channels - 5) // 2
    names = np.array([f"Wide name {number}" for number in range(channels)], object)
    edges = {"source": names[p], "target": names[q], "strength": rng.random(len(p)), "sign": 1}
    fitted = SimpleNamespace(
        channels_=list(names),
        edges_=pd.DataFrame(edges | {"leader": None, "delay": 0})[p != q],
        loadings_=np.zeros((channels, 0)),
        n_latent_=0,
        sampling_rate_=None,
    )
    ax = report.plot_graph(fitted, positions=rng.normal(size=(channels, 2)) if crowded else None)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    plt.close(ax.figure)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert len(boxes) >= (15 if crowded or channels > 150 else channels)


def test_channels_are_drawn_where_they_are_said_to_be(model):
    places = pd.DataFrame({"x": np.arange(8) % 3, "y": np.arange(8) // 3}, NAMES)
    ax = report.plot_graph(model, Figure((9, 9)).subplots(), positions=places[::-1])
    drawn = {text.get_text(): text.get_position() for text in ax.texts}
    moves = np.array([drawn[name] for name in SHOWN]) - drawn[SHOWN[0]]
    np.testing.assert_allclose(moves / moves[1, 0], places, atol=1e-9)
    with pytest.raises(ValueError, match="no x and y for '=1"):
        report.plot_graph(model, positions=places.drop("=1+1"))


def test_names_stay_text_for_other_programs(model, folder):
    assert list(nx.read_graphml(folder / "graph.graphml")) == SHOWN
    with (folder / "edges.csv").open(encoding="utf-8-sig", newline="") as file:
        names = {row[end] for row in csv.DictReader(file) for end in ("source", "target")}
    assert {"'=1+1", "'@気温", "'-x", '\'+"q",'} <= names
    assert not any(name.startswith(tuple("=+-@")) for name in names)


@pytest.mark.parametrize("plot", PLOTS, ids=lambda plot: plot.__name__)
def test_a_plot_takes_and_returns_axes(plot, model):
    ax = Figure().subplots()
    assert plot(model, ax) is ax
    assert ax.has_data()
    own = plot(model)
    plt.close(own.figure)
    assert own.has_data()


def test_the_plots_show_the_models_numbers(model):
    edges, (left, middle, right, last) = model.edges_, Figure().subplots(1, 4)
    image = report.plot_strengths(model, left).images[0].get_array()
    labels = [label.get_text() for label in left.get_xticklabels()]
    p, q = (NAMES.index(edges[end][0]) for end in ("source", "target"))
    assert (
        image[labels.index(SHOWN[p]), labels.index(SHOWN[q])]
        == (edges["sign"] * edges["strength"])[0]
    )
    assert image.count() == 2 * len(edges)

    hertz, curve = report.plot_coherence(model, middle).lines[0].get_data()
    np.testing.assert_allclose(curve, model.partial_coherence(hertz)[:, p, q])
    dotted = next(line for line in middle.lines if line.get_linestyle() == ":").get_ydata()
    directed = model.directed_coherence(hertz)
    stronger = max(directed[:, p, q], directed[:, q, p], key=np.linalg.norm)
    np.testing.assert_allclose(dotted, stronger, atol=1e-12)
    assert hertz[-1] == 50

    bars = [bar.get_height() for bar in report.plot_loadings(model, right).patches]
    drawn = np.array([bars[labels.index(name)] for name in SHOWN])
    np.testing.assert_allclose(drawn / drawn[0], model.loadings_[:, 0] / model.loadings_[0, 0])

    (star,) = report.plot_selection(model, last).collections[-1].get_offsets().tolist()
    assert star == [model.candidates_["selected"].argmax(), 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "parameters", "words"),
    [
        (np.random.default_rng(0).normal(size=(300, 2)), {}, "No pair of channels"),
        (SERIES, {"order": 1, "max_iter": 1, "sparse_penalty": 0.05}, "Not certified."),
        (SERIES[:4], {"order": 0, "sparse_penalty": 0}, "unbounded"),
        (
            SERIES,
            {"order": 0, "sparse_penalty": np.full((8, 8), 0.1), "n_bootstrap": 2},
            "in resamples",
        ),
    ],
    ids=["empty", "unconverged", "unbounded", "fixed"],
)
def test_any_model_has_a_report(series, parameters, words):
    with warnings.catch_warnings(action="ignore"):
        fitted = LatentGraphicalModel(**parameters).fit(series)
    text = Page(report.html_report(fitted)).text
    assert words in text
    assert ("Certified." in text) == fitted.converged_


def test_a_flag_in_a_warning_is_code_and_the_rest_stays_text(model):
    page = report.html_report(model, warnings=["use --log-returns on <b>"])
    assert "use <code>--log-returns</code> on &lt;b&gt;" in page


def test_every_export_has_the_q_values(model, folder):
    table, graph = pd.read_csv(folder / "edges.csv"), nx.read_graphml(folder / "graph.graphml")
    expected = sorted(model.edge_qvalues_[np.triu(model.adjacency_)])
    assert sorted(table["q_value"]) == pytest.approx(expected, rel=1e-9, abs=0)
    assert sorted(q for *_, q in graph.edges(data="q_value")) == expected
    assert ">q-value<" in (folder / "report.html").read_text(encoding="utf-8")
