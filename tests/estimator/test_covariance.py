"""The covariance and the spectrum describe the recording, whatever was done to choose the graph."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfiltfilt

from slgm_cvx import DataWarning, LatentGraphicalModel, load, save
from slgm_cvx.recording.band import Band
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.recording.whitening import band_filters, whitening_filters
from tests.support import DATA, LINKED, edge_names, linked_table, sample_of

pytestmark = pytest.mark.filterwarnings("ignore:the graph is not stable")


def band_passed(series):
    return sosfiltfilt(butter(5, [0.03, 0.23], "bandpass", fs=1, output="sos"), series, axis=0)


def test_a_portfolios_risk_includes_the_large_shocks(tmp_path):
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random((600, 1)) < 0.1, 3.0, 1.0)
    returns = sizes * rng.standard_normal((600, 12)) + sizes**1.5 * rng.standard_normal((600, 1))
    with pytest.warns(DataWarning, match="less weight"):
        model = LatentGraphicalModel().fit(returns)
    assert model.covariance_.sum() ** 0.5 == pytest.approx(returns.sum(axis=1).std(), rel=0.02)
    save(model, tmp_path / "model.npz")
    np.testing.assert_array_equal(load(tmp_path / "model.npz").covariance_, model.covariance_)


def test_a_short_band_passed_recording_keeps_its_correlations():
    rng = np.random.default_rng(0)
    pairs = np.repeat(rng.standard_normal((400, 8)), 2, axis=1)
    series = band_passed(1.2 * pairs + rng.standard_normal((400, 16)) + rng.normal(size=(400, 1)))
    with pytest.warns(DataWarning, match="seems filtered"):
        model = LatentGraphicalModel().fit(series[130:270])
    deviations = np.sqrt(model.covariance_.diagonal())
    modelled = np.diagonal(model.covariance_ / np.outer(deviations, deviations), 1)[::2]
    observed = np.diagonal(np.corrcoef(series[130:270].T), 1)[::2]
    assert modelled.mean() == pytest.approx(observed.mean(), abs=0.05)


@pytest.mark.parametrize("memories", [(0.3, 0.3), (-0.6, 0.9)])
def test_channels_share_a_filter_in_a_band_unless_their_spectra_differ(memories):
    noise = np.random.default_rng(0).standard_normal((2, 2000))
    series = np.transpose([lfilter([1], [1, -a], x) for a, x in zip(memories, noise, strict=True)])
    sample, settings = sample_of(band_passed(series)), PreparationSettings()
    filters = band_filters(sample, whitening_filters(sample, settings), Band(0.03, 0.23), settings)
    assert np.array_equal(filters[:, 0], filters[:, 1]) == (memories[0] == memories[1])


def test_the_spectrum_of_a_model_that_fits_keeps_the_zeros_of_its_graph():
    model = LatentGraphicalModel().fit(linked_table())
    inverse = np.abs(np.linalg.inv(model.spectrum([0.1])[0]))
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
    assert inverse[~model.adjacency_ & ~np.eye(6, dtype=bool)].max() < 1e-6


def test_the_spectrum_outside_a_given_band_has_the_recordings_power():
    table = linked_table(3000)
    model = LatentGraphicalModel(band=(0.1, 0.2)).fit(table)
    np.testing.assert_allclose(model.covariance_.diagonal(), table.var(), rtol=0.1)
    assert model.covariance_[2, 3] == pytest.approx(table.cov().loc["c", "d"], rel=0.1)


@pytest.mark.parametrize("name", ["shocks", "off_band"])
def test_a_saved_covariance_that_is_not_definite_is_refused(tmp_path, name):
    arrays = dict(np.load(DATA / "model-v7.npz"))
    arrays[f"model/{name}"] *= -1
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(ValueError, match=f"damaged: {name} is no covariance"):
        load(tmp_path / "model.npz")
