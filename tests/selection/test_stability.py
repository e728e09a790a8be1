"""The graph follows from the data alone, and says where it nearly is another."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, lfilter, sosfiltfilt

from slgm_cvx import DataWarning, LatentGraphicalModel, load, save
from slgm_cvx.cli.main import main
from slgm_cvx.datasets import load_example
from slgm_cvx.recording.band import occupied_band
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.recording.whitening import whitening_filters
from slgm_cvx.report import html_report
from slgm_cvx.simulate import random_model
from tests.support import sample_of

RECORDINGS = {
    "fMRI": lambda: load_example("fmri").to_numpy()[:, 3:17],
    "faint edges": lambda: random_model(10, 1, n_edges=12, n_latent=0, seed=0).sample(300, 0),
    "two drivers": lambda: random_model(12, 2, n_edges=10, n_latent=2, seed=2).sample(800, 0),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
@pytest.mark.parametrize("name", RECORDINGS)
def test_the_channels_order_units_signs_and_rounding_do_not_matter(name):
    series = RECORDINGS[name]()
    channels = series.shape[1]
    order, units = (
        np.random.default_rng(0).permutation(channels),
        np.resize([-3, 0.01, 5], channels),
    )
    changed = (series * units)[:, order].astype(np.float32)
    first, second = (LatentGraphicalModel().fit(y) for y in (series, changed))
    assert (second.order_, second.n_latent_) == (first.order_, first.n_latent_)
    pairs = np.ix_(order, order)
    np.testing.assert_array_equal(second.adjacency_, first.adjacency_[pairs])
    np.testing.assert_allclose(second.edge_qvalues_, first.edge_qvalues_[pairs], atol=2e-3)
    np.testing.assert_allclose(second.edges_["strength"], first.edges_["strength"], atol=5e-3)
    np.testing.assert_allclose(second.driver_strength_, first.driver_strength_, atol=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
def test_rounding_does_not_decide_between_the_dense_graphs_of_the_fmri_example():
    series = load_example("fmri").to_numpy()
    first, second = (LatentGraphicalModel().fit(y) for y in (series, series.astype(np.float32)))
    np.testing.assert_array_equal(second.adjacency_, first.adjacency_)


def test_a_whitening_filter_does_not_jump_where_its_order_rises():
    shocks = np.random.default_rng(0).standard_normal((400, 2))
    taps = []
    for memory in np.linspace(0, 0.3, 61):
        filters = whitening_filters(
            sample_of(lfilter([1], [1, -0.6, memory], shocks, axis=0)),
            PreparationSettings(band=(0, 0.5)),
        )
        taps.append(filters[2, 0] if len(filters) > 2 else 0)
    assert (min(np.abs(taps)), taps[-1] > 0.2) == (0, True)
    assert np.abs(np.diff(taps)).max() < 0.04


def test_a_few_rows_fewer_hardly_move_a_band():
    shocks = np.random.default_rng(0).standard_normal((300, 20))
    series = sosfiltfilt(butter(4, [0.04, 0.2], "bandpass", fs=1, output="sos"), shocks, axis=0)
    bands = [occupied_band([series[:rows]], PreparationSettings()) for rows in range(295, 301)]
    ends = np.array([(band.low, band.high) for band in bands])
    np.testing.assert_allclose(ends[0], [0.04, 0.2], atol=0.03)
    assert np.ptp(ends, axis=0).max() < 0.5 / 300


def with_a_driver_of(size):
    own = random_model(12, 1, n_edges=3, n_latent=0, seed=0).sample(500, 0)
    series = own / own.std(axis=0) + size * np.random.default_rng(1).standard_normal((500, 1))
    return pd.DataFrame(series).add_prefix("x")


@pytest.fixture(scope="module")
def tied():
    """The recording whose driver is just strong enough to be reported."""
    low, high = 0.1, 1.0
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for _ in range(8):
            middle = (low + high) / 2
            found = LatentGraphicalModel(order=1).fit(with_a_driver_of(middle)).n_latent_
            low, high = (low, middle) if found else (middle, high)
    return with_a_driver_of(high)


@pytest.mark.slow
def test_a_near_tie_names_the_edges_that_depend_on_it(tied, tmp_path):
    with pytest.warns(DataWarning, match="not stable: it is a near tie with .* 0 hidden drivers"):
        model = LatentGraphicalModel(order=1).fit(tied)
    (tie,) = model.near_ties_.to_dict("records")
    rival = LatentGraphicalModel(order=1, n_latent=0).fit(tied)
    chosen, other = (
        {*zip(m.edges_["source"], m.edges_["target"], strict=True)} for m in (model, rival)
    )
    assert (tie["order"], tie["n_latent"], model.n_latent_) == (1, 0, 1)
    assert ({*tie["lost"]}, {*tie["gained"]}) == (chosen - other, other - chosen)
    assert " -- ".join(tie["gained"][0]) in html_report(model)
    save(model, tmp_path / "model.npz")
    pd.testing.assert_frame_equal(load(tmp_path / "model.npz").near_ties_, model.near_ties_)


def test_the_command_tells_a_near_tie_and_no_penalty_that_it_chose(tied, tmp_path, capsys):
    tied.to_csv(tmp_path / "tied.csv", index=False)
    command = ["fit", str(tmp_path / "tied.csv"), "--order", "1"]
    assert main(command) == 0
    text = capsys.readouterr().out
    assert "Near ties:\n  order 1 with 0 hidden drivers " in text
    assert "penalty" not in text
    assert main([*command, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["near_ties"][0]["n_latent"] == 0
    assert main([*command, "--sparse-penalty", "0.2", "--rank-penalty", "0.3"]) == 0
    assert "sparse penalty 0.2, rank penalty 0.3" in capsys.readouterr().out


def test_a_clear_driver_is_no_near_tie():
    model = LatentGraphicalModel(order=1).fit(with_a_driver_of(1.5))
    assert (model.n_latent_, len(model.near_ties_), model.warnings_) == (1, 0, [])


@pytest.mark.filterwarnings("ignore:the graph is not stable")
def test_an_order_that_is_barely_needed_is_a_near_tie():
    shocks = np.random.default_rng(0).standard_normal((2000, 5))

    def fitted(weight):
        series = shocks.copy()
        series[3:, 1] += weight * shocks[:-3, 0]
        return LatentGraphicalModel().fit(series)

    low, high = 0, 0.3
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (low, middle) if fitted(middle).order_ else (middle, high)
    assert [fitted(weight).near_ties_["order"].tolist() for weight in (low, high)] == [[3], [0]]
    assert fitted(0.3).near_ties_.empty


def test_a_graph_that_a_few_rows_would_change_is_not_firm():
    with pytest.warns(
        DataWarning, match=r"not stable: leaving out the (first|last) 1% of the rows"
    ):
        LatentGraphicalModel(order=2, n_latent=0).fit(load_example("fmri").iloc[:150, 3:])
