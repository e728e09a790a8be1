"""Who leads, what the user knows, covariates, and new data."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from slgm_cvx import DataWarning, LatentGraphicalModel, load, save
from slgm_cvx.io.exports import graphml
from tests.support import DATA, LINKED, edge_names, linked_table
from validation.recovery.leaders import simultaneous_series

TABLE = linked_table(1500)
TIMING = {"ab": ("a", 1, 1), "cd": (None, 0, 1), "de": ("d", 2, -1)}


def timing(model):
    rows = model.edges_.itertuples()
    return {f"{row.source}{row.target}": (row.leader, row.delay, row.sign) for row in rows}


def with_nuisance(rows=1500):
    rng = np.random.default_rng(1)
    outside = lfilter([1], [1, -0.8], rng.standard_normal((rows, 2)), axis=0)
    delayed = np.pad(outside, ((2, 0), (0, 0)))[:-2]
    leak = outside @ rng.normal(size=(2, 6)) + delayed @ rng.normal(size=(2, 6))
    table = linked_table(rows) + leak
    table.insert(0, "motion", outside[:, 0])
    return table.assign(breath=outside[:, 1])


@pytest.mark.parametrize("memory", [0, 0.5, 0.9])
def test_an_edge_has_its_leader_delay_and_sign(memory):
    found = timing(LatentGraphicalModel().fit(linked_table(3000, memory=memory)))
    assert {name: found[name] for name in TIMING} == TIMING


def test_a_channels_own_resonance_does_not_move_the_delay():
    source, noise = np.random.default_rng(0).standard_normal((2, 4000))
    source = lfilter([1], [1, -1.6, 0.8], source)
    target = lfilter([1], [1, 0.5], noise + 0.3 * np.r_[0, 0, 0, source[:-3]])
    assert timing(LatentGraphicalModel().fit(np.c_[target, source])) == {"01": (1, 3, 1)}


def test_channels_that_lead_each_other_or_share_a_child_have_no_leader():
    series = np.random.default_rng(0).standard_normal((4000, 5))
    for step in range(2, len(series)):
        series[step, :2] += 0.4 * series[step - 1, 1::-1]
        series[step, 4] += 0.8 * series[step - 1, 2] + 0.8 * series[step - 2, 3]
    found = timing(LatentGraphicalModel(n_latent=0).fit(series))
    assert (found["01"], found["23"], found["24"]) == ((None, 1, 1), (None, 1, -1), (2, 1, 1))


@pytest.mark.slow
def test_simultaneous_edges_seldom_get_a_leader():
    tables = [LatentGraphicalModel().fit(simultaneous_series(seed)).edges_ for seed in range(9)]
    leaders = pd.concat(tables)["leader"]
    assert len(leaders) >= 36
    assert leaders.notna().mean() <= 0.05


def test_the_directed_graph_points_away_from_leaders():
    model = LatentGraphicalModel().fit(TABLE[list("fedcba")])
    graph = model.to_networkx(directed=True)
    assert {p + q for p, q in graph.edges} == {"ab", "cd", "dc", "de"}
    written = nx.parse_graphml(graphml(model.to_networkx())).edges["d", "e"]
    assert (written["leader"], written["delay"], written["sign"]) == TIMING["de"]


@pytest.mark.parametrize("others", [{}, {"fdr": 0.2}, {"sparse_penalty": 0.4, "n_latent": 0}])
def test_known_edges_are_obeyed_and_the_rest_is_chosen(others):
    model = LatentGraphicalModel(
        required_edges=[("f", "a")], forbidden_edges={("a", "b")}, **others
    )
    assert edge_names(model.fit(TABLE)) >= {"af", "cd", "de"}
    assert "ab" not in edge_names(model)
    np.testing.assert_array_equal(model.adjacency_, model.solution_.adjacency)


def test_a_mask_forbids_by_position_or_by_name(tmp_path):
    mask = pd.DataFrame(False, list("fedcba"), list("fedcba"))
    mask.loc["d", "c"] = True
    for given in (mask, mask.to_numpy()[::-1, ::-1]):
        model = LatentGraphicalModel(forbidden_edges=given, n_latent=0).fit(TABLE)
        save(model, tmp_path / "model.npz")
        for one in (model, clone(load(tmp_path / "model.npz")).fit(TABLE)):
            assert edge_names(one) & LINKED == {"ab", "de"}


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"required_edges": [("a", "z")]}, "names 'z'"),
        ({"required_edges": [("a", "b")], "forbidden_edges": [("b", "a")]}, "both required and"),
        ({"forbidden_edges": [("a", "a")]}, "with itself"),
        ({"forbidden_edges": np.eye(3, dtype=bool)}, "6 × 6"),
        ({"required_edges": "ab"}, "list of pairs"),
        ({"covariates": ["z"]}, "names 'z'"),
        ({"covariates": list("abcde")}, "at least two channels"),
    ],
)
def test_what_is_wrongly_known_is_explained(parameters, words):
    with pytest.raises(ValueError, match=words):
        LatentGraphicalModel(**parameters).fit(TABLE)


def test_covariates_are_conditioned_on_and_are_no_nodes(tmp_path):
    table = with_nuisance()
    table.loc[0, "motion"] = np.nan
    model = LatentGraphicalModel(covariates=["breath", "motion"]).fit(table)
    assert (timing(model), model.n_latent_, model.channels_) == (TIMING, 0, list("abcdef"))
    save(model, tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    np.testing.assert_allclose(loaded.forecast(4), model.forecast(4, table))
    clean = LatentGraphicalModel().fit(TABLE).score(TABLE[50:])
    assert loaded.score(table) == pytest.approx(clean, abs=0.1)
    pipeline = make_pipeline(StandardScaler(), LatentGraphicalModel(covariates=[0, 7])).fit(table)
    assert edge_names(pipeline[-1]) == {"12", "34", "45"}


def test_a_forecast_has_what_past_covariates_still_add():
    stimulus, *noise = np.random.default_rng(0).standard_normal((3, 2000))
    stimulus[-1] = 4
    table = pd.DataFrame({"u": stimulus, "a": noise[0] + 2 * np.roll(stimulus, 2), "b": noise[1]})
    ahead = LatentGraphicalModel(covariates=["u"]).fit(table).forecast(3)[:, 0]
    np.testing.assert_allclose(ahead, [2 * stimulus[-2], 8, 0], atol=0.5)


@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
def test_covariates_stay_in_step_with_differenced_channels():
    table = with_nuisance()
    table["a"] = table["a"].cumsum()
    model = LatentGraphicalModel(covariates=["breath", "motion"], difference=["a"]).fit(table)
    assert timing(model) == TIMING


STEPS = np.arange(1500)[:, None]


@pytest.mark.parametrize(
    ("parameters", "baseline"),
    [({"detrend": True}, 0.05 * STEPS), ({"season": 7}, 5 * np.sin(2 * np.pi * STEPS / 7))],
)
def test_new_data_get_the_fitted_baseline(tmp_path, parameters, baseline):
    table = TABLE + baseline
    save(LatentGraphicalModel(**parameters).fit(table[:1000]), tmp_path / "model.npz")
    model, plain = load(tmp_path / "model.npz"), LatentGraphicalModel().fit(TABLE[:1000])
    for rows in (slice(1000, 1010), slice(990, 1200), slice(1200), slice(123, 456)):
        assert model.score(table[rows]) == pytest.approx(plain.score(TABLE[rows]), abs=0.6)
        expected = plain.forecast(2, TABLE[rows]) + baseline[rows.stop :][:2]
        np.testing.assert_allclose(model.forecast(2, table[rows]), expected, atol=0.7)
    assert model.score(table[1000:] + 10) < model.score(table[1000:]) - 10


def test_a_new_trial_is_not_centred_on_itself():
    model = LatentGraphicalModel().fit([TABLE[:500], TABLE[500:1000]])
    assert model.score(TABLE[1000:] + 3) < model.score(TABLE[1000:]) - 3


def test_a_new_subject_gets_its_level_from_its_earlier_rows_alone():
    trials, new = [TABLE[:500] + 30, TABLE[500:1000] - 30], TABLE[1000:]
    model = LatentGraphicalModel().fit(trials, groups=["x", "y"])
    np.testing.assert_allclose(model.forecast(2), model.forecast(2, trials))
    known = model.score([new + 30], groups=["x"])
    assert model.score(new + 90) == pytest.approx(known, abs=0.2)
    np.testing.assert_allclose(model.forecast(30, new + 90)[-1], 90, atol=0.5)
    whole, start = (
        model.result.standardised(model._cleaned(rows)[0], fitted_baseline=True)[0]
        for rows in (new, new[:200])
    )
    # Its scale is one number, which comes from all its rows.
    centred = [one.values[:200] * one.baseline.gain for one in (whole, start)]
    np.testing.assert_allclose(*centred, atol=1e-5)


def test_a_row_of_another_subject_does_not_place_new_data():
    first, new = TABLE[:500] + 30, TABLE[1000:] - 30
    model = LatentGraphicalModel().fit([first, TABLE[500:1000] - 30], groups=["x", "y"])
    new.iloc[0] = first.iloc[-1]
    np.testing.assert_allclose(model.forecast(30, [new], groups=["y"])[-1], -30, atol=0.5)


def test_new_data_far_from_the_fitted_trend_get_a_warning():
    table = TABLE + 0.1 * STEPS
    model = LatentGraphicalModel(detrend=True).fit(table[:800])
    with pytest.warns(DataWarning, match="far from the fitted baseline"):
        model.score(table[1000:])


def test_a_season_keeps_its_phase_through_differenced_days():
    table = TABLE.cumsum() + 20 * np.sin(2 * np.pi * STEPS / 12)
    days = np.c_[0 * STEPS, STEPS // 48]
    model = LatentGraphicalModel(season=12, difference=True).fit(table, groups=days)
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)


def test_every_method_takes_the_groups_and_the_one_row_days_that_fit_takes():
    table = TABLE.cumsum().assign(who=STEPS // 500, day=(STEPS + 49) // 50)
    groups = ["who", "day"]
    model = LatentGraphicalModel(difference=True, n_latent=1).fit(table, groups=groups)
    assert np.isfinite(model.score(table, groups=groups))
    assert model.strengths(table, groups=groups).notna().all(axis=None)
    courses = model.driver_series(table, groups=groups)
    assert (courses.shape, np.isnan(courses).sum()) == ((1500, 1), len(table.groupby(groups)))
    np.testing.assert_allclose(model.forecast(2, table, groups=groups), model.forecast(2))


def test_the_score_of_log_returns_has_no_jacobian():
    prices = np.exp(TABLE.cumsum() / 100)
    returns = np.log(prices).diff()[1:]
    score = LatentGraphicalModel(log_returns=True).fit(prices).score(prices)
    assert score == pytest.approx(LatentGraphicalModel().fit(returns).score(returns))


def test_an_older_model_has_leaders_and_says_what_it_lacks():
    model = load(DATA / "shrunk-model-v1.npz")
    assert {"leader", "delay", "sign"} <= set(model.edges_)
    table = pd.DataFrame(model.simulate(200, 0), columns=model.channels_)
    assert model.strengths([table, table]).shape == (2, len(model.edges_))
    with pytest.warns(DataWarning, match="saved without its fitted baselines"):
        load(DATA / "detrended-model-v2.npz").score(TABLE)


def test_the_sample_of_version_3_opens():
    model = load(DATA / "model-v3.npz")
    assert (timing(model)["de"], model.covariates) == (TIMING["de"], ["breath", "motion"])
    assert np.isfinite(model.score(with_nuisance(300)))


def test_numbered_columns_must_keep_their_order():
    table = TABLE.set_axis(range(10, 16), axis=1)
    model = LatentGraphicalModel(order=1).fit(table)
    turned = table[table.columns[::-1]]
    for call in (model.score, model.driver_series, lambda X: model.forecast(1, X)):
        with pytest.raises(ValueError, match="in that order"):
            call(turned)
    with pytest.raises(ValueError, match=r"trial 1: .*in that order"):
        LatentGraphicalModel().fit([table, turned])
    assert model.score(table.to_numpy()) == model.score(table)
