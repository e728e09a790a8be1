import numpy as np
import pytest

from slgm_cvx import sample_lags
from slgm_cvx.core.autoregression import (
    continued,
    factorise,
    innovations,
    levinson,
    precision_blocks,
)
from slgm_cvx.core.circulant import phases_at, symbol_at
from slgm_cvx.core.lags import block_toeplitz, pooled_lags
from slgm_cvx.simulate import random_model

TRUTH = random_model(4, 3, n_edges=3, n_latent=1, seed=0)
SERIES = TRUTH.sample(300, 0)


def test_levinson_solves_the_normal_equations_of_the_padded_series():
    padded = np.pad(SERIES, ((3, 3), (0, 0)))
    past = np.hstack([padded[3 - lag : -lag] for lag in (1, 2, 3)])
    solution = np.linalg.lstsq(past, padded[3:])[0]
    errors = padded[3:] - past @ solution
    model = levinson(sample_lags(SERIES, 3))
    np.testing.assert_allclose(np.hstack(model.coefficients), solution.T, atol=1e-12)
    np.testing.assert_allclose(model.noise_covariance, errors.T @ errors / 300, atol=1e-12)
    window = np.hstack([padded[lag : lag + 303] for lag in range(4)])
    np.testing.assert_allclose(block_toeplitz(sample_lags(SERIES, 3)), window.T @ window / 300)


def test_levinson_refuses_lags_that_no_process_has():
    with pytest.raises(np.linalg.LinAlgError):
        levinson(np.array([1, 0.9, -0.9])[:, None, None])


def test_factorisation_has_the_given_inverse_spectrum_everywhere():
    precision, frequencies = TRUTH.sparse - TRUTH.low_rank, np.array([0, 0.123, 0.377])
    model, exact = factorise(precision, 7)
    assert exact
    np.testing.assert_allclose(precision_blocks(model), precision, atol=1e-8)
    inverse = np.linalg.inv(symbol_at(phases_at(frequencies, 3), precision))
    np.testing.assert_allclose(model.spectrum(frequencies), inverse, atol=1e-6)


def test_a_symbol_that_dips_between_its_frequencies_is_flagged_and_still_stable():
    model, exact = factorise(np.array([1, 0.6])[:, None, None], 3)
    assert not exact
    assert abs(model.coefficients.item()) < 1


def test_innovations_and_continuation_are_inverses():
    model = levinson(sample_lags(SERIES, 3))
    np.testing.assert_allclose(continued(model, SERIES[:3], innovations(model, SERIES)), SERIES[3:])


def test_no_lag_is_taken_across_a_boundary():
    lags = pooled_lags([np.array([[1.0], [2]]), np.array([[3.0]]), np.array([[4.0], [5], [6]])], 2)
    assert lags.ravel() * 6 == pytest.approx([91, 2 + 20 + 30, 24])
