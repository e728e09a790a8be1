import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx.estimation.defaults import noise_penalties, select_order
from slgm_cvx.estimation.fit import fit_series
from slgm_cvx.simulate import random_model
from tests.support import standardised

NAMES = list("abcdefghijkl")


def noise(rows, channels):
    return np.random.default_rng(0).standard_normal((rows, channels))


@pytest.mark.parametrize("n_latent", [0, 1, 2])
def test_the_strongest_edges_and_the_driver_count_are_the_true_ones(n_latent):
    model = random_model(12, 2, n_edges=4, n_latent=n_latent, seed=n_latent)
    fit = fit_series(model.sample(2000, 0), NAMES)
    assert fit.solution.problem.order == 2
    assert sorted((edge.first, edge.second) for edge in fit.edges[:4]) == model.edges
    assert len(fit.drivers) == n_latent
    assert fit.warnings == []


def test_edge_strength_is_the_partial_correlation_at_order_zero():
    series = noise(500, 2) @ [[1, 1], [0, 1]]
    fit = fit_series(series, NAMES[:2], order=0, sparse_penalty=0, rank_penalty=np.inf, tol=1e-10)
    assert fit.edges[0].strength == pytest.approx(np.corrcoef(series.T)[0, 1], abs=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_units_do_not_matter(scale, offset):
    series = random_model(6, 1, n_edges=3, n_latent=0, seed=0).sample(500, 0)
    plain, other = (fit_series(y, NAMES[:6]).solution for y in (series, series * scale + offset))
    assert other.edges == plain.edges != []


def test_order_selection():
    assert select_order(standardised(noise(2000, 5))) == 0
    assert select_order(standardised(lfilter([1], [1, 0, 0, -0.5], noise(2000, 5), axis=0))) == 3
    assert select_order(standardised(lfilter([1], [1, -0.7], noise(40, 60), axis=0))) == 1


def test_noise_penalties_by_hand():
    assert noise_penalties(1000, 20, 8) == pytest.approx((0.7316, 1.1662), abs=1e-4)


def test_suspect_data_is_pointed_out():
    series = noise(300, 4)
    series[:, 0] = series[:, 0].cumsum()
    series[:, 3] = series[:, 1] + series[:, 2]
    dependent, wandering = fit_series(series, NAMES[:4], order=1).warnings
    assert "'b', 'c', 'd' are linearly dependent" in dependent
    assert wandering.startswith("'a' may not be stationary")
    assert "few for 12 channels" in fit_series(noise(8, 12), NAMES).warnings[0]


def test_the_default_period_grows_until_the_lags_have_a_completion():
    tone = np.sin(np.arange(2000) * 2 * np.pi * 2.5 / 16)[:, None] + 0.02 * noise(2000, 2)
    assert fit_series(tone, NAMES[:2], order=2, period=16).solution.status == "unbounded"
    solution = fit_series(tone, NAMES[:2], order=2).solution
    assert (solution.status, solution.problem.period) == ("optimal", 32)
