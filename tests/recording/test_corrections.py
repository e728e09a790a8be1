import warnings

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfiltfilt, welch

from slgm_cvx import DataWarning, LatentGraphicalModel, load, save
from slgm_cvx.report import html_report
from tests.support import LINKED, edge_names, linked_table
from validation.recovery.troubles import TROUBLES, troubled

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

TABLE = linked_table(3000)
FILTERED = TABLE.apply(lambda column: sosfiltfilt(butter(5, 25, fs=100, output="sos"), column))
REFERENCED = TABLE.sub(TABLE.mean(axis=1), axis=0)

# These have tests of their own too, so fewer draws will do.
QUICKER = list(TROUBLES)[list(TROUBLES).index("daily profile") :]


def spiked():
    table = TABLE[:700].copy()
    table.iloc[[100, 400]] += 15 * np.random.default_rng(0).standard_normal((2, 6))
    return table


@pytest.mark.slow
@pytest.mark.parametrize("name", TROUBLES)
def test_most_draws_give_exactly_the_true_graph(name):
    right, seeds = 0, range(100, 105 if name in QUICKER else 110)
    for seed in seeds:
        case = troubled(name, seed)
        model = LatentGraphicalModel().fit(case.series)
        right += (model.adjacency_ == case.adjacency).all() and model.n_latent_ == case.n_latent
        assert model.converged_
        assert name != "none" or not model.warnings_
    assert right >= 0.8 * len(seeds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "words"),
    [
        (FILTERED, "filtered to 0 to"),
        (spiked(), "row 100, row 400"),
        (REFERENCED, "add up to a constant"),
    ],
    ids=["band", "spikes", "reference"],
)
def test_a_correction_is_told_saved_and_can_be_turned_off(tmp_path, table, words):
    with pytest.warns(DataWarning, match=f"{words}.*disable=") as caught:
        model = LatentGraphicalModel().fit(table)
    assert (len(caught), edge_names(model), model.n_latent_) == (1, LINKED, 0)
    save(model, tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert loaded.edges_.equals(model.edges_)
    np.testing.assert_array_equal(loaded.forecast(3), model.forecast(3, table))
    np.testing.assert_allclose(loaded.strengths(table).iloc[0], model.edges_["strength"], atol=0.04)
    assert words in html_report(loaded)
    with warnings.catch_warnings(action="ignore"):
        plain = LatentGraphicalModel(correct=False, order=1, n_latent=0, max_iter=50).fit(table)
    assert not any(words in warning for warning in plain.warnings_)


@pytest.mark.slow
@pytest.mark.parametrize("table", [FILTERED, REFERENCED], ids=["band", "reference"])
def test_spectra_and_forecasts_are_in_the_recordings_own_units(table):
    table = table * 1000 + 5
    model = LatentGraphicalModel(sampling_rate=100).fit(table[:2500])
    frequencies, power = welch(table.to_numpy(), 100, nperseg=50, axis=0)
    own = np.einsum("kpp->kp", model.spectrum(frequencies[2:10]).real)
    np.testing.assert_allclose(2 * own, power[2:10], rtol=0.35)
    ahead = np.concatenate([model.forecast(1, table[:row]) for row in range(2500, 2600)])
    assert np.mean((ahead - table[2500:2600].to_numpy()) ** 2) < 0.8 * table.var().mean()
    assert model.edges_["peak_frequency"].max() <= model.band_[1]
    np.testing.assert_allclose(model.simulate(4000, 0).std(axis=0), table.std(), rtol=0.15)


@pytest.mark.slow
def test_the_reference_is_no_driver_and_a_real_driver_is_one():
    rng = np.random.default_rng(1)
    driver = lfilter([1], [1, -0.5], rng.standard_normal(3000))
    weights = np.tile([1.0, -1.0], 6) * rng.uniform(0.6, 1, 12)
    series = rng.standard_normal((3000, 12)) + np.outer(driver, weights)
    series -= series.mean(axis=1, keepdims=True)
    model = LatentGraphicalModel().fit(series)
    assert (model.n_latent_, model.loadings_.shape) == (1, (12, 1))
    assert abs(np.corrcoef(model.driver_series(series)[:, 0], driver)[0, 1]) > 0.9
    np.testing.assert_allclose(model.simulate(5, 0).sum(axis=1), 0, atol=0.01)
    assert LatentGraphicalModel(n_latent=0, order=1).fit(series).n_latent_ == 0


def test_log_shares_have_the_graph_of_the_amounts():
    amounts = np.exp(TABLE / 3)
    logs = np.log(amounts.div(amounts.sum(axis=1), axis=0))
    model = LatentGraphicalModel().fit(logs.sub(logs.mean(axis=1), axis=0))
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)


def test_a_band_has_its_own_graph():
    series = np.random.default_rng(0).standard_normal((6000, 4))
    for source, band in ((0, (5, 15)), (2, (30, 40))):
        sections = butter(6, band, "bandpass", fs=100, output="sos")
        series[:, source + 1] += sosfiltfilt(sections, series[:, source])
    for band, edge in (((7, 13), "01"), ((32, 38), "23")):
        model = LatentGraphicalModel(band=band, sampling_rate=100).fit(series)
        assert (edge_names(model), model.warnings_) == ({edge}, [])
        assert model.band_ == pytest.approx(band)
        inside, outside = model.partial_coherence([np.mean(band), 22])[:, *map(int, edge)]
        assert (inside, outside) == (pytest.approx(0.5**0.5, abs=0.06), 0)


@pytest.mark.parametrize(
    ("band", "words"), [((8, 12), "sampling_rate"), ((0.3, 0.1), "low < high"), (0.2, "low, high")]
)
def test_a_bad_band_is_explained(band, words):
    with pytest.raises(ValueError, match=words):
        LatentGraphicalModel(band=band).fit(TABLE)


def test_heavy_tails_in_single_channels_and_strong_colour_are_left_alone():
    rng = np.random.default_rng(0)
    for series in (rng.standard_t(3, (1500, 8)), lfilter([1], [1, -1.8, 0.82], TABLE, axis=0)):
        assert LatentGraphicalModel().fit(series).steps_.empty
