"""Intervals for strengths and forecasts, the rows' scores, and dates."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

from slgm_cvx import DataWarning, LatentGraphicalModel, changes, load, read_series, save
from slgm_cvx.core.autoregression import Autoregression
from slgm_cvx.fitted.prediction import _predicted
from slgm_cvx.recording.missing import conditional
from slgm_cvx.recording.recording import following_dates
from slgm_cvx.simulate import random_model
from validation.recovery.intervals import CASES

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
SERIES = random_model(5, 1, n_edges=3, n_latent=0, seed=0).sample(1500, 0)
DAYS = pd.bdate_range("2020-01-01", periods=1500)


@pytest.fixture(scope="module")
def model():
    return LatentGraphicalModel(order=1, n_latent=0).fit(pd.DataFrame(SERIES, DAYS, list("abcde")))


def test_the_interval_of_a_correlation_is_fishers():
    series = np.random.default_rng(0).standard_normal((400, 2)) @ [[1, 0.6], [0, 0.8]]
    edges = LatentGraphicalModel(order=0, whiten=False).fit(series).edges_
    expected = np.tanh(np.arctanh(np.corrcoef(series.T)[0, 1]) + np.array([-1.96, 1.96]) / 20)
    np.testing.assert_allclose(
        edges[["strength_low", "strength_high"]].iloc[0], expected, atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["prices", "a study", "two sides"])
def test_most_intervals_hold_the_truth_and_some_do_not(case):
    held = [flag for seed in range(12) for flags in CASES[case](seed).values() for flag in flags]
    assert 0.85 < np.mean(held) < 1


@pytest.mark.parametrize(
    "scale",
    [{}, {"log_returns": True}, {"difference": [0]}, {"normal_scores": True}, {"shares": True}],
    ids=str,
)
def test_forecast_limits_are_the_quantiles_of_simulated_futures(scale):
    series = np.exp(np.cumsum(SERIES, axis=0) / 30 if "log_returns" in scale else SERIES / 2)
    fitted = LatentGraphicalModel(order=1, n_latent=0, correct=False, **scale).fit(series)
    table, rng = fitted.forecast_interval(4, level=0.8), np.random.default_rng(0)
    assert list(table) == ["time", "channel", "mean", "low", "high"]
    assert table["time"].unique().tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(table["mean"], fitted.forecast(4).ravel())
    futures = np.array([fitted.simulate(4, rng).ravel() for _ in range(1500)])
    np.testing.assert_allclose((futures < table["low"].to_numpy()).mean(axis=0), 0.1, atol=0.04)
    np.testing.assert_allclose((futures > table["high"].to_numpy()).mean(axis=0), 0.1, atol=0.04)


@pytest.mark.parametrize("frequency", ["B", "D", "W-SUN", "MS", "ME", "QS", "YS", "h", "250ms"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_go_on_as_they_went(frequency, zone):
    dates = pd.date_range("2021-02-25", periods=36, freq=frequency, tz=zone)
    assert following_dates(dates[:30], 6).tolist() == dates[30:].tolist()


def test_a_saved_model_keeps_its_intervals_and_continues_its_dates(model, tmp_path):
    save(model, tmp_path / "model.npz")
    loaded, table = load(tmp_path / "model.npz"), model.forecast_interval(3)
    assert table["time"].unique().tolist() == pd.bdate_range(DAYS[-1], periods=4)[1:].tolist()
    pd.testing.assert_frame_equal(loaded.forecast_interval(3), table, check_dtype=False)
    pd.testing.assert_frame_equal(loaded.edges_, model.edges_)
    assert loaded.stability_ == model.stability_ == 1
    earlier = pd.DataFrame(SERIES, DAYS, list("abcde"))[:100]
    assert model.forecast_interval(1, X=earlier)["time"][0] == DAYS[100]


def test_the_dates_of_a_file_reach_warnings_and_changes(tmp_path):
    series, hours = (
        SERIES[:1000].copy(),
        pd.date_range("2024-03-01", periods=1000, freq="h", tz="+02:00"),
    )
    series[600:, 4] += series[600:, 0]
    series[30, 2] = 80
    pd.DataFrame(series, hours.rename("time"), list("abcde"))[::-1].to_csv(tmp_path / "log.csv")
    read = read_series(tmp_path / "log.csv", quiet=True)
    assert read.dates[0].tolist() == hours.tolist()
    with pytest.warns(DataWarning, match=r"'c' in row 30 \(2024-03-02 06:00\)"):
        found = changes(read.trials, n_latent=0)
    (time, low, high), row = found.dates.iloc[0], found.times[0]
    assert time == hours[row] == found.edges["date"][0]
    assert hours[560] < low <= hours[600] <= high < hours[640]


def test_the_rows_scores_average_to_the_score(model):
    table = pd.DataFrame(SERIES[:300], DAYS[:300], list("abcde"))
    scores, past = model.score_samples(table), len(model.var_coefficients_)
    assert np.isnan(scores).tolist() == [True] * past + [False] * (300 - past)
    assert np.nanmean(scores) == pytest.approx(model.score(table), rel=1e-10)
    np.testing.assert_allclose(model.score_samples(table[::-1])[::-1], scores)


def test_with_missing_values_the_rows_densities_multiply_to_that_of_the_series():
    rng = np.random.default_rng(0)
    process = Autoregression(rng.uniform(-0.3, 0.3, (2, 3, 3)), np.eye(3) + 0.5)
    series = np.where(rng.random((40, 3)) < 0.3, np.nan, rng.standard_normal((40, 3)))
    series[10] = np.nan
    given, noise = conditional(process, series), multivariate_normal(cov=process.noise_covariance)
    errors = given.mean[2:] - sum(
        given.mean[1 - j : -1 - j] @ process.coefficients[j].T for j in (0, 1)
    )
    expected = (noise.logpdf(errors) + 1.5 * np.log(2 * np.pi)).sum() - given.logdet / 2
    expected -= (given.mean[:2][given.missing[:2]] ** 2).sum() / 2
    densities, surprises = _predicted(process, series)
    assert np.nansum(densities) == pytest.approx(expected)
    np.testing.assert_array_equal(np.isnan(surprises), np.isnan(series[2:]))


def test_a_row_that_breaks_an_edge_or_would_be_masked_is_found_with_its_channels():
    series = np.random.default_rng(0).standard_normal((2500, 6))
    series[:, 1] = 0.9 * series[:, 0] + 0.44 * series[:, 1]
    fitted, new = LatentGraphicalModel().fit(series[:2000]), series[2000:].copy()
    new[100, :2], new[300, 4], new[-1, 5] = (1.5, -1.5), 60, -999
    assert set(np.argsort(np.nan_to_num(fitted.score_samples(new)))[:3]) == {100, 300, 499}
    shares = fitted.surprise_shares(new)
    assert set(shares.loc[100].nlargest(2).index) == {0, 1}
    assert (shares.loc[300, 4] > 0.99, shares.loc[100].sum()) == (True, pytest.approx(1))
