"""Missing values: their expectation, and the graph that follows from it."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

from slgm_cvx import DataWarning, LatentGraphicalModel, sample_lags
from slgm_cvx.core.autoregression import Autoregression, levinson
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.recording.missing import completed, conditional
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.simulate import random_model
from tests.support import LINKED, edge_names, linked_table

TRUTH = random_model(6, 1, n_edges=3, n_latent=0, seed=0, own_dynamics=0.1)
FRAME = pd.DataFrame(TRUTH.sample(1200, 1), columns=list("abcdef"))


def fit(data, **parameters):
    return LatentGraphicalModel(**parameters).fit(data)


def assert_true_graph(model):
    np.testing.assert_array_equal(model.adjacency_, TRUTH.adjacency)
    assert model.n_latent_ == 0


@pytest.mark.parametrize("kind", ["one", "scattered", "rows", "block"])
def test_missing_values_are_estimated_and_reported(kind):
    gaps, draws = np.zeros(FRAME.shape, bool), np.random.default_rng(0).random(FRAME.shape)
    where = {
        "one": (5, 2),
        "scattered": draws < 0.15,
        "rows": draws[:, 0] < 0.2,
        "block": np.s_[:500, 1],
    }
    gaps[where[kind]] = True
    with pytest.warns(DataWarning, match=r"[\d.]+% of the values are missing"):
        model = fit(FRAME.mask(gaps))
    assert_true_graph(model)
    np.testing.assert_allclose(model.missing_share_, gaps.mean(axis=0))
    assert np.isfinite(model.forecast(3, FRAME.mask(gaps))).all()


def test_lags_survive_gaps_that_would_halve_them_if_filled_with_zeros():
    rng = np.random.default_rng(0)
    series = lfilter([0.6], [1, -0.8], rng.standard_normal((6000, 2)), axis=0) @ [
        [1, 0.99],
        [0, 0.14],
    ]
    gappy = np.where(rng.random(series.shape) < 0.4, np.nan, series)
    lags = completed([gappy], PreparationSettings()).lags(2)
    np.testing.assert_allclose(lags, sample_lags(series, 2), atol=0.03)
    assert np.linalg.eigvalsh(lags[0])[0] == pytest.approx(0.0098, rel=0.15)


def test_the_conditional_and_the_score_are_those_of_the_dense_gaussian():
    model = fit(FRAME, order=2, whiten=False)
    process, rows = model.result.process, FRAME[:9].copy()
    rows.iloc[3, :], rows.iloc[4, 1], rows.iloc[8, 2:4] = np.nan, np.nan, np.nan
    lags = np.fft.irfft(model.spectrum(np.arange(129) / 256), axis=0)[:9]
    joint, values = block_toeplitz(lags), (rows - FRAME.mean()).to_numpy().ravel()
    seen = ~np.isnan(values)
    given = joint[np.ix_(seen, seen)]
    mean = joint[np.ix_(~seen, seen)] @ np.linalg.solve(given, values[seen])
    scale = FRAME.std(ddof=0).to_numpy()
    found = conditional(process, values.reshape(9, 6) / scale).mean * scale
    np.testing.assert_allclose(found.ravel()[~seen], mean, atol=1e-8)
    total = multivariate_normal(cov=given).logpdf(values[seen])
    total -= multivariate_normal(cov=joint[:12, :12]).logpdf(values[:12])
    assert model.score(rows) == pytest.approx(total / ((seen.sum() - 12) / 6))
    np.testing.assert_allclose(levinson(lags[:3]).coefficients, model.var_coefficients_, atol=1e-8)


def test_the_lags_of_the_conditional_covariance_are_those_of_its_dense_form():
    rng = np.random.default_rng(0)
    model = Autoregression(0.2 * rng.standard_normal((2, 3, 3)), np.eye(3) + 0.3)
    series = np.where(rng.random((120, 3)) < 0.6, np.nan, 0.0)
    given = conditional(model, series)
    width, count = given.root.shape
    root = sum(np.diag(given.root[-1 - k, k:], k) for k in range(width))
    joint, cells = np.zeros((360, 360)), np.flatnonzero(given.missing)
    joint[np.ix_(cells, cells)] = np.linalg.inv(root.T @ root)
    blocks = joint.reshape(120, 3, 120, 3)
    expected = [sum(blocks[t, :, t - lag] for t in range(lag, 120)) for lag in range(6)]
    assert count > 128  # several blocks of the recursion
    np.testing.assert_allclose(given.lag_sums(5), expected, atol=1e-9)


def test_no_seed_plays_a_part_when_many_values_are_missing():
    gappy = FRAME[:400].mask(np.random.default_rng(0).random((400, 6)) < 0.3)
    first, second = (fit(gappy, random_state=seed) for seed in (1, 2))
    assert first.adjacency_.any()
    np.testing.assert_array_equal(first.edge_qvalues_, second.edge_qvalues_)


def test_channels_that_are_never_observed_together_get_no_edge():
    table = linked_table(1500).assign(g=lambda one: one["f"] + one["f"].shift(700))
    table.loc[700:, "f"] = table.loc[:740, "g"] = np.nan
    with pytest.warns(DataWarning, match="'f' and 'g', for one, are hardly ever observed together"):
        model = fit(table)
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
