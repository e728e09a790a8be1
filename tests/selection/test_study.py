"""Studies of many subjects: their scales, their evidence, short trials, and the effects."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from slgm_cvx import DataWarning, LatentGraphicalModel, load, read_series, save
from slgm_cvx.selection.progress import Pool
from tests.support import LINKED, driven_table, edge_names, linked_table
from validation.recovery.studies import DESIGNS, group_scores, short_trial_scores, short_trials

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

SUBJECTS = [linked_table(200, seed) for seed in range(15)]


def test_a_subject_may_have_any_amplitude():
    first = LatentGraphicalModel().fit(SUBJECTS)
    factors = np.resize([1e4, 1, 1e-3, 7], 15)
    with pytest.warns(DataWarning, match="each has its own scale"):
        second = LatentGraphicalModel().fit(list(map(np.multiply, SUBJECTS, factors)))
    assert (edge_names(second), list(second.steps_["step"])) == (LINKED, ["scales"])
    np.testing.assert_allclose(second.edge_qvalues_, first.edge_qvalues_, atol=1e-6)
    np.testing.assert_allclose(second.forecast(3), factors[-1] * first.forecast(3), rtol=1e-4)


def test_a_new_subject_is_scored_on_its_own_scale(tmp_path):
    factors = np.resize([1000, 1], 15)
    save(LatentGraphicalModel().fit(list(map(np.multiply, SUBJECTS, factors))), tmp_path / "model")
    model, new = load(tmp_path / "model"), linked_table(400, 99)
    assert model.score(100 * new) == pytest.approx(model.score(new) - 6 * np.log(100), abs=0.02)
    assert model.score(new) == pytest.approx(LatentGraphicalModel().fit(new).score(new), abs=0.2)


@pytest.mark.parametrize(("linked", "is_edge"), [(1, False), (15, True)])
def test_an_edge_must_hold_across_the_subjects(linked, is_edge):
    subjects = [linked_table(1000, seed) for seed in range(15)]
    for table in subjects[:linked]:
        table["f"] += (2 if linked == 1 else 0.15) * table["a"]
    assert edge_names(LatentGraphicalModel().fit(subjects)) == LINKED | (
        {"af"} if is_edge else set()
    )


def test_a_link_that_varies_wildly_neither_hides_a_driver_nor_passes_for_one():
    subjects = [driven_table(1000, seed, link=0.5) for seed in range(10)]
    model = LatentGraphicalModel().fit([*subjects, driven_table(3000, 20, link=-0.8)])
    assert (edge_names(model), model.n_latent_) == ({"cd", "ef"}, 1)


def test_the_short_days_of_one_person_give_no_false_edge():
    model = LatentGraphicalModel().fit(linked_table(900).assign(prompt=np.arange(900) % 6))
    assert edge_names(model) == LINKED


def test_a_few_subjects_are_pooled_with_a_warning():
    with pytest.warns(DataWarning, match="3 subjects or trials are too few"):
        assert edge_names(LatentGraphicalModel().fit(SUBJECTS[:3])) == LINKED
    assert "partly" in LatentGraphicalModel().fit(SUBJECTS[:5]).warnings_[0]
    assert not LatentGraphicalModel().fit(SUBJECTS[:8]).warnings_


def test_the_subjects_are_tasks_and_neither_the_workers_nor_their_order_matter(monkeypatch):
    counts, run = {}, Pool.run
    monkeypatch.setattr(
        Pool,
        "run",
        lambda self, label, tasks: counts.update({label: len(tasks)}) or run(self, label, tasks),
    )
    with parallel_config(backend="threading"):
        first = LatentGraphicalModel(n_jobs=2).fit(SUBJECTS)
    second = LatentGraphicalModel().fit(SUBJECTS[::-1])
    assert counts["subjects"] == 2
    np.testing.assert_allclose(first.edge_qvalues_, second.edge_qvalues_, atol=1e-5)


@pytest.mark.slow
def test_the_false_discovery_rate_holds_when_subjects_vary():
    means = pd.DataFrame(
        [group_scores(seed, 15, own_links=True) for seed in range(100, 108)]
    ).mean()
    assert means["fdr=0.1"] <= 0.135
    assert means["links found"] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diary, 3 prompts", "panel, 4 waves"])
def test_short_trials_are_not_biased(name):
    means = pd.DataFrame(
        [short_trial_scores(seed, DESIGNS[name]) for seed in range(100, 110)]
    ).mean()
    assert means[["bias of 0.5", "bias of 0.3"]].abs().max() < 0.04
    assert means["coverage"] >= 0.88
    assert means["edge found"] - means["a false edge"] >= 0.8


def panel(coefficients, people, waves, seed):
    """The last waves of a VAR(1), with a mean for each person."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((people, 50 + waves, len(coefficients)))
    for step in range(1, 50 + waves):
        rows[:, step] += rows[:, step - 1] @ coefficients.T
    return rows[:, 50:] + rng.standard_normal((people, 1, len(coefficients)))


@pytest.mark.parametrize("waves", [4, 5])
def test_a_persistent_panel_has_its_edges_and_no_others(waves):
    coefficients = 0.6 * np.eye(12)
    coefficients[[1, 3, 5, 7], [0, 2, 4, 6]] = 0.5
    model = LatentGraphicalModel().fit(panel(coefficients, 300, waves, seed=3))
    assert np.argwhere(np.triu(model.adjacency_)).tolist() == [[0, 1], [2, 3], [4, 5], [6, 7]]


@pytest.mark.slow
def test_a_large_panel_of_three_waves_has_no_false_edge():
    model = LatentGraphicalModel(n_latent=0).fit(panel(0.5 * np.eye(24), 5000, 3, seed=0))
    assert not model.adjacency_.any()


@pytest.mark.slow
def test_the_driver_of_three_waves_is_not_taken_for_edges():
    driver = panel(np.full((1, 1), 0.5), 2000, 3, seed=1) * np.linspace(0.5, 1, 8)
    model = LatentGraphicalModel().fit(panel(0.3 * np.eye(8), 2000, 3, seed=2) + driver)
    assert (model.n_latent_, model.adjacency_.sum()) == (1, 0)


def test_one_persons_days_have_the_true_autoregression():
    trials, truth = short_trials(np.random.default_rng(0), 1, 600, 3)
    model = LatentGraphicalModel().fit(trials, groups=np.zeros(600))
    np.testing.assert_allclose(model.var_coefficients_[0], truth, atol=0.06)


def test_the_effects_are_those_of_a_regression_in_the_datas_units(tmp_path):
    table = linked_table(4000) * [1, 10, 1, 1, 1, 1]
    save(model := LatentGraphicalModel().fit(table), tmp_path / "model")
    pd.testing.assert_frame_equal(load(tmp_path / "model").effects_, model.effects_)
    effects = model.effects_.set_index(["source", "target", "lag"])
    truth = {("a", "b", 1): 5, ("d", "e", 2): -0.5, ("c", "d", 0): 0.6 / 1.36**0.5}
    truth |= {(name, name, 1): 0.4 for name in "abcdef"}
    errors = (
        effects["coefficient"] - pd.Series(truth).reindex(effects.index, fill_value=0).to_numpy()
    )
    assert (errors.abs() < 3.5 * effects["standard_error"]).all()
    assert set(effects.query("q_value < 0.001").index) == set(truth)
    past = np.hstack([table[["a", "b"]].to_numpy()[2 - lag : -lag] for lag in (1, 2)])
    expected = 10 * np.linalg.inv(past.T @ past)[0, 0] ** 0.5
    assert effects.loc[("a", "b", 1), "standard_error"] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("through_reader", [False, True])
def test_messages_name_the_person_and_the_day_but_a_saved_model_does_not(through_reader, tmp_path):
    table = linked_table(800)
    table.loc[345, "d"] = 500
    table["person"] = np.repeat([f"Ada{n}" for n in range(10)], 80)
    table["day"] = np.tile(np.repeat(np.arange(1, 5), 20), 10)
    model = LatentGraphicalModel(order=1, n_latent=0)
    if through_reader:
        model.fit(read_series(table, quiet=True))
    else:
        model.fit(table, groups=["person", "day"])
    assert "'d' in row 5 of person 'Ada4', day 2" in model.warnings_[0]
    save(model, tmp_path / "model.npz")
    assert "Ada" not in str(np.load(tmp_path / "model.npz")["header"])
    assert "'d' in row 5 of trial 17" in load(tmp_path / "model.npz").warnings_[0]


@pytest.mark.parametrize("waves", [2, 3])
def test_a_panel_of_very_few_waves_keeps_its_simultaneous_edge(waves):
    model = LatentGraphicalModel().fit(linked_table(1200).to_numpy().reshape(-1, waves, 6))
    assert ("23" in edge_names(model), model.steps_.empty) == (True, True)
