import numpy as np
import pytest
from nilearn.connectome import ConnectivityMeasure
from scipy.linalg import solve_discrete_lyapunov

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.autoregression import Autoregression, continued
from tests.support import linked_table

LAG = np.diag(np.full(10, 0.5))
LAG[1, 0], LAG[2, 1], LAG[4, 3], LAG[3, 4] = 0.4, -0.3, 0.3, -0.2
DEVIATIONS = np.linspace(0.7, 1.4, 10)
UNITS = 10.0 ** np.arange(-4, 6)


@pytest.mark.slow
@pytest.mark.parametrize(("driver", "whiten"), [(0, False), (0, True), (0.6, True)])
def test_the_directed_coherence_of_a_var_has_its_closed_form(driver, whiten):
    rng, frequencies = np.random.default_rng(0), np.linspace(0, 50, 11)
    shocks = rng.standard_normal((40_000, 10)) * DEVIATIONS + driver * rng.standard_normal(
        (40_000, 1)
    )
    series = continued(Autoregression(LAG[None], np.eye(10)), shocks[:1], shocks) * UNITS
    model = LatentGraphicalModel(sampling_rate=100, whiten=whiten).fit(series)
    response = np.eye(10) - LAG * np.exp(-2j * np.pi * frequencies / 100)[:, None, None]
    sizes = np.abs(response) / DEVIATIONS[:, None]
    expected = sizes / np.sqrt((sizes**2).sum(axis=1, keepdims=True))
    assert model.n_latent_ == bool(driver)
    np.testing.assert_allclose(model.directed_coherence(frequencies), expected, atol=0.04)


def test_there_is_no_directed_coherence_outside_the_band():
    model = LatentGraphicalModel(band=(0.1, 0.3)).fit(linked_table(2000))
    outside, inside = model.directed_coherence([0.4, 0.2])
    np.testing.assert_array_equal(outside, np.eye(6))
    assert inside[1, 0] > 0.2 > inside[0, 1]


def test_the_covariance_of_a_slow_var_solves_lyapunovs_equation():
    lag, noise = np.array([[0.995, 0], [0.3, -0.9]]), np.array([[1, 0.5], [0.5, 2]])
    expected = solve_discrete_lyapunov(lag, noise)
    np.testing.assert_allclose(Autoregression(lag[None], noise).covariance, expected, rtol=1e-7)


@pytest.mark.parametrize("order", [0, None])
def test_the_covariance_and_its_inverse_are_in_the_datas_units(order):
    units = np.outer(UNITS[:6], UNITS[:6])
    model = LatentGraphicalModel(order=order).fit((table := linked_table(5000)) * UNITS[:6])
    np.testing.assert_allclose(model.covariance_ / units, table.cov(), atol=0.08)
    product = (model.covariance_ / units) @ (model.precision_ * units)
    np.testing.assert_allclose(product, np.eye(6), atol=1e-9)


def test_nilearn_takes_it_as_a_covariance_estimator():
    subjects = [linked_table(1500, seed).to_numpy() for seed in (0, 1)]
    measure = ConnectivityMeasure(cov_estimator=LatentGraphicalModel(), kind="correlation")
    expected = [np.corrcoef(subject.T) for subject in subjects]
    np.testing.assert_allclose(measure.fit_transform(subjects), expected, atol=0.1)
