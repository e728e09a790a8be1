"""The scale that the fit chooses for each channel, and the way back to the user's units."""

import numpy as np
import pytest

from slgm_cvx import LatentGraphicalModel, load, save
from slgm_cvx.datasets import load_example
from tests.support import LINKED, edge_names, linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

TABLE = linked_table(900)
AMOUNTS = np.exp(np.c_[TABLE, np.random.default_rng(0).standard_normal((900, 6))] / 2)
PRICES = 50 * np.exp((TABLE / 100 + 0.003).cumsum())
STATIONARY = {
    "skew": (np.exp(TABLE.to_numpy()), "normal_scores"),
    "shares": (100 * AMOUNTS / AMOUNTS.sum(axis=1, keepdims=True), "shares"),
}


@pytest.mark.slow
@pytest.mark.parametrize("step", STATIONARY)
def test_the_default_is_the_fit_with_the_option_and_draws_come_in_the_users_units(step, tmp_path):
    series, parameter = STATIONARY[step]
    model = LatentGraphicalModel().fit(series)
    asked = LatentGraphicalModel(**{parameter: True}).fit(series)
    assert (edge_names(model), model.n_latent_) == ({"01", "23", "34"}, 0)
    assert (list(model.steps_["step"]), asked.steps_.empty) == ([step], True)
    np.testing.assert_allclose(model.edge_qvalues_, asked.edge_qvalues_)
    drawn = model.simulate(5000, 0)
    for level in (0.1, 0.5, 0.9):
        shares = (series < np.quantile(drawn, level, axis=0)).mean(axis=0)
        np.testing.assert_allclose(shares, level, atol=0.06)
    save(model, tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").forecast(3), model.forecast(3))


def test_shares_must_be_positive():
    with pytest.raises(ValueError, match="no logarithm for log-ratios in row 0"):
        LatentGraphicalModel(shares=True).fit(TABLE)


def test_prices_are_treated_alike_and_forecast_as_prices():
    # The last price does not grow, and on its own would be left in levels.
    prices = PRICES.assign(f=50 * np.exp(TABLE["f"].cumsum() / 100))
    model = LatentGraphicalModel().fit(prices)
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
    asked = LatentGraphicalModel(log_returns=True).fit(prices)
    np.testing.assert_allclose(model.forecast(3), asked.forecast(3))
    np.testing.assert_allclose(model.forecast(1)[0], prices.iloc[-1], rtol=0.05)


def test_an_option_is_obeyed_for_its_channels():
    steps = LatentGraphicalModel(difference=["a"], order=0).fit(PRICES).steps_
    assert steps.set_index("step").loc["growth", "channels"] == list("bcdef")


def test_cointegrated_walks_stay_in_levels():
    walks = TABLE.cumsum()
    model = LatentGraphicalModel().fit(walks.assign(f=walks["a"] + 1.5 * TABLE["f"]))
    assert (edge_names(model), model.warnings_) == (LINKED | {"af"}, [])


def test_the_raw_economy_gives_a_graph_of_growth_rates():
    model = LatentGraphicalModel().fit(load_example("macrodata", raw=True).iloc[:, 2:])
    grown = model.steps_.set_index("step").loc["growth", "channels"]
    assert {"realgdp", "realcons", "realinv", "cpi", "m1"} <= set(grown)
    signs = model.edges_.set_index(["source", "target"])["sign"]
    assert signs["realgdp", "realinv"] == signs["realgdp", "realcons"] == 1


@pytest.mark.parametrize("multiplies", [True, False])
def test_logarithms_are_taken_if_a_cycle_multiplies_the_values_and_not_if_it_adds(multiplies):
    week = np.resize([2, 1, 0, 0, 0.5, -1, -2.5], 900)[:, None]
    model = LatentGraphicalModel().fit(
        np.exp((TABLE + week) / 3) if multiplies else TABLE + week + 12
    )
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)
    assert ("logarithms" in str(model.warnings_)) == multiplies
