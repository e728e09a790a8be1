import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from slgm_cvx import DataWarning, LatentGraphicalModel
from slgm_cvx.datasets import load_example
from slgm_cvx.recording import whitening
from slgm_cvx.recording.settings import PreparationSettings
from slgm_cvx.simulate import random_model
from tests.support import sample_of

TRUTH = random_model(6, 1, n_edges=3, n_latent=0, seed=0, own_dynamics=0.1)
FRAME = pd.DataFrame(TRUTH.sample(1200, 1), columns=list("abcdef"))
STEPS = np.arange(1200)[:, None]


def fit(data, **parameters):
    return LatentGraphicalModel(**parameters).fit(data)


def assert_true_graph(model):
    np.testing.assert_array_equal(model.adjacency_, TRUTH.adjacency)
    assert model.n_latent_ == 0


@pytest.mark.parametrize(
    ("scale", "offset"),
    [(1e-12, 0), (1e12, 0), (1e-200, 0), (1e200, 0), (1, 1e12), (10.0 ** np.arange(-12, 12, 4), 0)],
)
def test_units_do_not_matter(scale, offset):
    assert_true_graph(fit(FRAME * scale + offset))


@pytest.mark.parametrize(
    ("data", "parameters"),
    [
        (FRAME.cumsum(), {"difference": True}),
        (np.exp(FRAME.cumsum() / 50), {"log_returns": True}),
        (FRAME + STEPS / 150, {"detrend": True}),
        (FRAME.assign(c=FRAME["c"].cumsum()), {"difference": ["c"]}),
    ],
)
def test_non_stationary_channels_are_right_with_or_without_their_option(data, parameters):
    assert_true_graph(fit(data))
    assert_true_graph(model := fit(data, **parameters))
    assert model.steps_.empty


def test_forecasts_put_back_trend_season_and_levels():
    def pattern(steps):
        return 1e3 * (np.array([3, -1, 0, 5, 2, 8, 1])[steps % 7] + steps / 10)

    later = 1200 + np.arange(9)[:, None]
    model = fit(FRAME + pattern(STEPS), detrend=True, season=7)
    assert_true_graph(model)
    assert np.abs(model.forecast(9) - pattern(later)).max() < 3
    assert (
        np.abs(model.forecast(2, FRAME[3:50] + pattern(STEPS[3:50])) - pattern(STEPS[50:52])).max()
        < 5
    )
    growth = fit(np.exp(0.01 * STEPS + FRAME.cumsum() * 1e-6), log_returns=True)
    np.testing.assert_allclose(growth.forecast(9), np.exp(0.01 * later) * np.ones(6), rtol=1e-3)


def test_channels_that_owe_their_memory_to_each_other_are_not_whitened():
    truth = random_model(10, 1, n_edges=5, n_latent=1, seed=102)
    model = fit(truth.sample(1000, 102))
    assert model.order_ == len(model.var_coefficients_) == 1


def test_strongly_coloured_channels_are_whitened_even_if_a_var_is_simpler_without():
    taps = 0.5 * np.eye(4) + 0.45 * np.roll(np.eye(4), 1, axis=1)
    series = np.random.default_rng(0).standard_normal((3000, 4))
    for step in range(1, len(series)):
        series[step] += taps @ series[step - 1]
    filters = whitening.whitening_filters(sample_of(series), PreparationSettings())
    assert filters[1].max() < -0.5
    assert not whitening._simplify(sample_of(series), filters, PreparationSettings())


def test_whitening_sees_through_each_channels_own_filter():
    poles = np.linspace(-0.8, 0.9, 6)
    coloured = np.column_stack(
        [lfilter([1], [1, -p], FRAME[c]) for p, c in zip(poles, FRAME, strict=True)]
    )
    assert_true_graph(fit(coloured))


def test_trials_have_their_own_means_and_no_order():
    trials = [FRAME[a:b] + 50 * a for a, b in ((0, 500), (500, 502), (502, 1200))]
    model, turned = fit(trials), fit(trials[::-1])
    assert_true_graph(model)
    np.testing.assert_allclose(model.edges_["strength"], turned.edges_["strength"], atol=1e-6)
    assert_true_graph(fit(FRAME.to_numpy().reshape(12, 100, 6)))
    with pytest.raises(ValueError, match="trial 1: The feature names should match"):
        fit([FRAME, FRAME[list("bacdef")]])


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        (
            FRAME.assign(g=FRAME["b"]),
            {"disable": ["copies"]},
            "channels 'b', 'g' are linearly dependent",
        ),
        (
            FRAME.assign(g=FRAME["b"] - 2 * FRAME["e"]),
            {},
            r"'b', 'e', 'g' are linearly.*exclude=\['g'\]",
        ),
        (
            FRAME.sub(FRAME.mean(axis=1), axis=0),
            {"correct": False},
            "'a', 'b', 'c', 'd', 'e', 'f' are linearly",
        ),
        (
            load_example("macrodata", raw=True)[["tbilrate", "unemp", "infl", "realint"]][1:],
            {"difference": True},
            "'tbilrate', 'infl', 'realint' are linearly",
        ),
        # As published, the first row has zeros in place of what could not be computed.
        (
            load_example("macrodata", raw=True)[["tbilrate", "unemp", "infl", "realint"]],
            {"disable": ["growth"]},
            "'tbilrate', 'infl', 'realint' are linearly",
        ),
        (np.random.default_rng(0).standard_normal((12, 30)), {}, "no more samples than channels"),
        (FRAME[:30], {"order": 8}, "too few samples to estimate order 8"),
        (FRAME.to_numpy()[:96].reshape(8, 12, 6), {"order": 8}, "too few samples to estimate"),
    ],
)
def test_doubtful_data_is_fitted_with_a_warning(data, parameters, message):
    with pytest.warns(DataWarning, match=message):
        model = fit(data, **parameters)
    assert model.converged_


@pytest.mark.parametrize(
    ("data", "parameters", "message"),
    [
        (
            FRAME.assign(c=FRAME["c"].mask(FRAME.index == 7, np.inf)),
            {},
            "'c' has an infinite value in row 7",
        ),
        (FRAME.assign(d=0.1), {"disable": ["constants"]}, "channel 'd' is constant"),
        (
            FRAME.assign(d=0.1 * STEPS),
            {"detrend": True, "correct": False},
            "'d' is constant once it is prepared",
        ),
        (
            FRAME.assign(d=np.nan),
            {"disable": ["constants"]},
            "channel 'd', where nearly every value is missing",
        ),
        (
            FRAME.assign(d=FRAME["d"].astype(object).mask(FRAME.index == 7, "x")),
            {},
            "column 'd' has 'x'",
        ),
        (FRAME[["a", "b", "a"]], {}, "more than one channel is named 'a'"),
        (FRAME[:1], {}, "too few samples"),
        (FRAME[["a"]], {}, "at least two channels"),
        (FRAME.to_numpy()[:96].reshape(8, 12, 6), {"order": 20}, "too few samples for order 20"),
        (FRAME[:12], {"criterion": "cv"}, "too few samples for criterion 'cv'"),
        (FRAME[:20], {"season": 12}, "too few samples for season 12"),
        (FRAME, {"log_returns": ["b"]}, "'b' has no logarithm"),
        (FRAME, {"difference": ["z"]}, "difference names 'z'"),
        (FRAME, {"difference": 2}, "difference must be True, False or a list"),
        (FRAME, {"order": 3, "period": 6}, "at least 7"),
        (FRAME, {"criterion": "aic"}, "criterion must be one of"),
        (FRAME, {"n_latent": 6}, "n_latent must be below"),
        (FRAME, {"n_latent": 1, "rank_penalty": np.inf}, "forbids hidden drivers"),
        (FRAME, {"sampling_rate": 0}, "sampling_rate must be"),
        (FRAME, {"disable": ["cycle"]}, "disable"),
        (FRAME, {"order": 5000}, "limit on order is 1000"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, parameters, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **parameters)
