"""The terms that the mean gets, and those that it must not get."""

import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx import LatentGraphicalModel, load, save
from slgm_cvx.recording.mean import Terms, fitted_baseline
from slgm_cvx.recording.mean_choice import burg_variances
from tests.support import LINKED, edge_names, linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

TABLE = linked_table(1200)
STEPS = np.arange(1260)[:, None]
PROFILE = np.random.default_rng(0).standard_normal(24)
MEANS = {
    "weekly": ("cycles", np.array([2, 1, 0, 0, 0.5, -1, -2.5])[STEPS % 7], "7 rows"),
    "profile": ("cycles", PROFILE[STEPS % 24], "24 rows"),
    "odd": ("cycles", 2 * np.sin(2 * np.pi * STEPS / 28.8 + np.arange(6)), "28.8 rows"),
    "few": ("cycles", 2 * np.sin(2 * np.pi * STEPS / 450) * [1, -1, 1, 1, -1, 1], "a cycle of 4"),
    "hum": ("cycles", 3 * np.sin(2 * np.pi * STEPS * 50 / 256), "(50 Hz)"),
    "trend": ("trend", STEPS / 800 * [1, 0, 1, 0, 0, 1], "'a', 'c', 'f'"),
}


@pytest.mark.parametrize("kind", MEANS)
def test_a_moving_mean_is_named_taken_out_and_forecast(kind, tmp_path):
    step, mean, words = MEANS[kind]
    model = LatentGraphicalModel(sampling_rate=256).fit(TABLE + mean[:1200])
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
    assert list(model.steps_["step"]) == [step]
    assert words in model.warnings_[0]
    save(model, tmp_path / "model")
    errors = load(tmp_path / "model").forecast(60)[20:] - mean[1220:]
    assert np.sqrt(np.mean(errors**2)) < 0.3


def test_slow_waves_are_drift():
    waves = 2 * np.sin(STEPS[:1200] / np.linspace(60, 200, 6) + np.arange(6))
    model = LatentGraphicalModel().fit(TABLE + waves)
    assert (edge_names(model), list(model.steps_["step"])) == (LINKED, ["drift"])


def test_a_response_that_epochs_share_is_no_driver():
    response = np.exp(-((np.arange(60)[:, None] - 20) ** 2) / 30) * [4, -3, 2, 5, -4, 3]
    model = LatentGraphicalModel().fit(TABLE.to_numpy().reshape(20, 60, 6) + response)
    assert (edge_names(model), model.n_latent_) == ({"01", "23", "34"}, 0)
    assert list(model.steps_["step"]) == ["response"]


@pytest.mark.parametrize("taps", [[1, -0.98], [1, -1.85, 0.95], [1, 0, 0, 0, 0, 0, 0, -0.7]])
def test_slow_or_rhythmic_noise_gets_no_term(taps):
    for seed in range(3):
        series = lfilter([1], taps, linked_table(1200, seed), axis=0)[200:]
        steps = LatentGraphicalModel(order=0, n_latent=0).fit(series).steps_["step"]
        assert not {"trend", "drift", "cycles"} & set(steps)


def test_many_subjects_get_no_drift_from_noise():
    model = LatentGraphicalModel().fit(linked_table(20_000).to_numpy().reshape(100, 200, 6))
    assert (edge_names(model), model.order_ <= 3, model.steps_.empty) == (
        {"01", "23", "34"},
        True,
        True,
    )


def test_a_baseline_is_the_least_squares_fit_of_the_values_that_are_present():
    series = TABLE.to_numpy()[:300, :2].copy()
    series[np.random.default_rng(0).random(series.shape) < 0.3] = np.nan
    steps, terms = np.arange(300), Terms(np.zeros(2, bool), 5, np.array([0.07]))
    design = np.c_[np.eye(5)[steps % 5], np.cos(0.14 * np.pi * steps), np.sin(0.14 * np.pi * steps)]
    for column, found in zip(series.T, fitted_baseline(series, terms).rows(300).T, strict=True):
        present = ~np.isnan(column)
        expected = design @ np.linalg.lstsq(design[present], column[present])[0]
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_burgs_method_from_the_lags_is_burgs_method_on_the_rows():
    trials = np.split(TABLE.cumsum().to_numpy()[:263], [50, 53, 54, 54, 63])
    places = np.concatenate([np.arange(len(trial)) for trial in trials])
    forward = backward = np.concatenate(trials)
    expected = [(forward**2).sum(axis=0)]
    for order in range(1, 9):
        inside = places[order:, None] >= order
        forward, backward = forward[1:] * inside, backward[:-1] * inside
        reflection = 2 * (forward * backward).sum(axis=0) / (forward**2 + backward**2).sum(axis=0)
        forward, backward = forward - reflection * backward, backward - reflection * forward
        expected.append(expected[-1] * (1 - reflection**2))
    np.testing.assert_allclose(burg_variances(trials, 8), expected, rtol=1e-6)
