import numpy as np
import pandas as pd
import pytest
from scipy.signal import csd, lfilter
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from slgm_cvx import LatentGraphicalModel, sample_lags
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.simulate import random_model

RATE = 50
UNITS = 10.0 ** np.arange(-3, 5)
WEIGHTS = np.array([1, 1.5, -1, 1, 2, 1, -1.5, 1])


def recording(rows, seed):
    """Channel 'a' feeds 'b' around 10 Hz, and one slow driver moves all eight."""
    rng = np.random.default_rng(seed)
    own, driver = (
        rng.standard_normal((rows, 8)),
        lfilter([0.8], [1, -0.6], rng.standard_normal(rows)),
    )
    own[:, 1] += lfilter([0, 0.5, 0.15, -0.4], [1], own[:, 0])
    values = (own + driver[:, None] * WEIGHTS + 7) * UNITS
    return pd.DataFrame(values, columns=list("abcdefgh")), driver


FRAME, DRIVER = recording(6000, 0)


@pytest.fixture(scope="module")
def model():
    return LatentGraphicalModel(sampling_rate=RATE).fit(FRAME)


@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
@parametrize_with_checks([LatentGraphicalModel(max_order=1, n_penalties=2)])
def test_scikit_learns_checks(estimator, check):
    assert check(estimator) is None


def test_it_works_in_a_grid_search():
    search = GridSearchCV(
        LatentGraphicalModel(n_penalties=1), {"order": [0, 3]}, cv=TimeSeriesSplit(2)
    )
    assert search.fit(FRAME[:1500]).best_params_ == {"order": 3}


def test_an_unfitted_or_failed_estimator_has_no_result():
    estimator = LatentGraphicalModel(order=0).fit(FRAME[:100])
    with pytest.raises(ValueError, match="constant"):
        estimator.fit(FRAME[["a", "b"]].assign(a=1))
    with pytest.raises(NotFittedError):
        estimator.forecast(1)
    assert not hasattr(estimator, "adjacency_")


def test_the_edge_has_its_names_strength_and_peak(model):
    (edge,) = model.edges_.to_dict("records")
    frequencies = np.linspace(0, RATE / 2, 501)
    gain = np.abs(np.polyval([-0.4, 0.15, 0.5], np.exp(-2j * np.pi * frequencies / RATE))) ** 2
    assert (edge["source"], edge["target"]) == ("a", "b")
    assert edge["strength"] == pytest.approx(np.sqrt(np.mean(gain / (1 + gain))), abs=0.03)
    assert edge["peak_frequency"] == pytest.approx(frequencies[gain.argmax()], abs=2)
    coherence = model.partial_coherence(frequencies)
    assert coherence[:, 0, 1].max() == pytest.approx(edge["peak_coherence"], abs=1e-3)
    assert not coherence[:, 2, 3].any()
    assert model.partial_coherence(frequencies, given_drivers=False)[:, 2, 3].min() > 0
    assert list(model.feature_names_in_) == model.channels_ == list(FRAME)
    graph = model.to_networkx()
    assert (list(graph), list(graph.edges(data="weight"))) == (
        list(FRAME),
        [("a", "b", edge["strength"])],
    )


def test_the_spectrum_is_in_the_datas_units_per_hertz(model):
    values = (recording(200_000, 1)[0] / UNITS - 7).to_numpy()
    frequencies, welch = csd(
        values[:, None], values[:, :, None], RATE, nperseg=64, axis=0, detrend=False
    )
    spectrum = model.spectrum(frequencies[1:-1]) / np.outer(UNITS, UNITS)
    errors = np.linalg.norm(2 * spectrum - welch[1:-1], axis=(1, 2))
    assert (errors / np.linalg.norm(welch[1:-1], axis=(1, 2))).max() < 0.15
    with pytest.raises(ValueError, match="between -25 and 25 Hz"):
        model.spectrum([30])


def test_the_driver_is_recovered(model):
    variances = (FRAME / UNITS).var().to_numpy()
    assert model.n_latent_ == 1
    assert model.driver_strength_[0] == pytest.approx(np.mean(WEIGHTS**2 / variances), abs=0.03)
    np.testing.assert_allclose(model.loadings_[:, 0], WEIGHTS / np.sqrt(variances), atol=0.05)
    assert np.corrcoef(model.driver_series(FRAME)[:, 0], DRIVER)[0, 1] > 0.95
    assert [len(course) for course in model.driver_series([FRAME[:50], FRAME[:70]])] == [50, 70]
    loadings = model.driver_loadings([1, 5])
    np.testing.assert_allclose(loadings[0, :, 0] / UNITS, WEIGHTS * 1.94 / RATE**0.5, atol=0.06)
    # What the drivers leave has the graph's zeros in its inverse.
    inverse = np.linalg.inv(
        (model.spectrum([1, 5]) - loadings @ loadings.conj().mT) / np.outer(UNITS, UNITS)
    )
    assert np.abs(inverse[:, ~model.adjacency_ & ~np.eye(8, dtype=bool)]).max() < 1e-5


def test_the_var_is_stable_and_is_what_scores_and_forecasts(model):
    coefficients, noise = model.var_coefficients_, model.noise_covariance_
    order, values = len(coefficients), (FRAME - FRAME.mean()).to_numpy()
    companion = np.vstack([np.hstack(coefficients), np.eye(8 * (order - 1), 8 * order)])
    assert np.abs(np.linalg.eigvals(companion)).max() < 1
    predicted = sum(values[order - j : 6001 - j] @ a.T for j, a in enumerate(coefficients, start=1))
    np.testing.assert_allclose(model.forecast(2)[0], predicted[-1] + FRAME.mean())
    np.testing.assert_allclose(model.forecast(1, FRAME[:-1])[0], predicted[-2] + FRAME.mean())
    errors = values[order:] - predicted[:-1]
    squares = np.mean(np.sum(errors * np.linalg.solve(noise, errors.T).T, axis=1))
    assert model.score(FRAME) == pytest.approx(
        -(squares + np.linalg.slogdet(2 * np.pi * noise)[1]) / 2
    )
    for method in (model.score, lambda rows: model.forecast(1, rows)):
        with pytest.raises(ValueError, match="too few samples"):
            method(FRAME[:1])


def test_simulation_has_the_datas_mean_and_lags(model):
    drawn, values = model.simulate(40_000, random_state=0) / UNITS - 7, FRAME / UNITS - 7
    np.testing.assert_allclose(sample_lags(drawn, 3), sample_lags(values, 3), atol=0.15)
    np.testing.assert_array_equal(model.simulate(5, 1), model.simulate(5, 1))


def test_shrinkage_brings_the_spectrum_nearer_the_truth_and_leaves_the_graph_alone():
    truth = random_model(10, 2, n_edges=4, n_latent=1, own_dynamics=0.1, seed=0)
    series, cycles = truth.sample(600, 0), np.arange(17) / 32
    true = np.linalg.inv(FrequencyGrid(2, 32).symbol(truth.sparse - truth.low_rank))
    plain, shrunk = (LatentGraphicalModel(order=4, shrink=s).fit(series) for s in (False, True))
    errors = [np.linalg.norm(model.spectrum(cycles) - true) ** 2 for model in (plain, shrunk)]
    assert errors[1] < 0.85 * errors[0]
    np.testing.assert_array_equal(shrunk.adjacency_, plain.adjacency_)
    assert (shrunk.refit_.shrinkage.any(), plain.refit_.shrinkage.any()) == (True, False)
    assert shrunk.converged_


def test_the_spectrum_is_that_of_the_certified_refit():
    series = random_model(6, 1, n_edges=3, n_latent=1, seed=0).sample(2000, 0)
    model = LatentGraphicalModel(whiten=False).fit(series)
    refit, scale = model.refit_, series.std(axis=0)
    inverse = FrequencyGrid(model.order_, 8).symbol(refit.sparse - refit.low_rank)
    spectrum = model.spectrum(np.arange(5) / 8) / np.outer(scale, scale)
    np.testing.assert_allclose(spectrum, np.linalg.inv(inverse), atol=1e-6)
