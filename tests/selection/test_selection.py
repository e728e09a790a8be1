from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx import ConvergenceWarning, LatentGraphicalModel, Status, audit
from slgm_cvx.core import scaling
from slgm_cvx.core.entropy import NoSymbolError
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit import final
from slgm_cvx.selection import candidates, choice, counts, penalised
from slgm_cvx.selection.criterion import least_driver_penalty
from slgm_cvx.selection.graph import Threshold
from slgm_cvx.selection.penalised import noise_penalties
from slgm_cvx.selection.settings import DriverSettings, SelectionSettings
from slgm_cvx.simulate import random_model
from validation.recovery.cases import trees_with_factors

TRUTH = random_model(8, 2, n_edges=4, n_latent=1, seed=1, own_dynamics=0.1)
SERIES = TRUTH.sample(2000, 0)


def noise(rows, channels, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, channels))


def assert_solution_is_the_model(model):
    assert model.converged_
    assert audit(model.solution_, tol=model.tol)
    np.testing.assert_array_equal(model.solution_.adjacency, model.adjacency_)
    assert model.solution_.low_rank.any() == bool(model.n_latent_)


def edges_of(model):
    return np.argwhere(np.triu(model.adjacency_)).tolist()


@pytest.mark.parametrize(("n_latent", "seed"), [(0, 0), (1, 1), (2, 3)])
def test_the_true_graph_and_driver_count_are_found_and_certified(n_latent, seed):
    truth = random_model(12, 2, n_edges=5, n_latent=n_latent, seed=seed, own_dynamics=0.1)
    model = LatentGraphicalModel().fit(truth.sample(6000, 0))
    np.testing.assert_array_equal(model.adjacency_, truth.adjacency)
    assert (model.n_latent_, model.dispersion_, model.warnings_) == (n_latent, 1, [])
    assert model.order_ in (2, 3)
    assert model.converged_
    assert_solution_is_the_model(model)
    assert model.refit_.gap <= 12e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        {"fdr": 0.5},
        {"n_latent": 0},
        {"n_latent": 3},
        {"rank_penalty": 5},
        {"rank_penalty": 0.05},
        {"sparse_penalty": 0.02},
        {"sparse_penalty": 0},
        {"criterion": "holdout"},
        {"method": "cvxpy-primal", "order": 1},
        {"tol": 0.01},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_latent", [0, 1])
def test_the_solution_is_the_reported_model_whatever_is_fixed(parameters, n_latent):
    series = random_model(6, 1, n_edges=3, n_latent=n_latent, seed=0).sample(1500, 0)
    assert_solution_is_the_model(LatentGraphicalModel(**parameters).fit(series))


def test_a_rank_penalty_that_forbids_drivers_gives_the_best_graph_without_them():
    dear, forbidden = (LatentGraphicalModel(rank_penalty=b).fit(SERIES) for b in (50, np.inf))
    np.testing.assert_array_equal(dear.adjacency_, forbidden.adjacency_)
    assert dear.candidates_["n_latent"].tolist() == [0]


def test_a_driver_count_that_contradicts_the_rank_penalty_is_told():
    with pytest.warns(UserWarning, match="does not have the edges or the drivers"):
        assert LatentGraphicalModel(n_latent=1, rank_penalty=50).fit(SERIES).n_latent_ == 1


def with_a_common_factor(rows, seed):
    own = noise(rows + 1, 8, seed)
    own[1:, 1:6:2] += 0.6 * own[:-1, 0:5:2]
    return own[1:] + 1.5 * noise(rows, 1, seed + 1000)


def test_a_low_sparse_penalty_keeps_the_driver():
    model = LatentGraphicalModel(sparse_penalty=0.15).fit(with_a_common_factor(600, 0))
    assert (model.n_latent_, len(model.edges_) < 10) == (1, True)


def test_a_dense_given_graph_leaves_the_q_values_to_the_search():
    model = LatentGraphicalModel(sparse_penalty=0, n_latent=1).fit(with_a_common_factor(600, 0))
    assert np.argwhere(np.triu(model.edge_qvalues_ < 0.01)).tolist() == [[0, 1], [2, 3], [4, 5]]


def test_very_short_trials_keep_the_driver():
    model = LatentGraphicalModel().fit([with_a_common_factor(5, seed) for seed in range(200)])
    assert (model.n_latent_ > 0, len(model.edges_) < 10) == (True, True)


def test_independent_channels_seldom_get_an_edge_or_a_driver():
    series = (lfilter([1], [1, -0.7, 0.2], noise(400, 8, seed), axis=0) for seed in range(20))
    models = [LatentGraphicalModel().fit(y) for y in series]
    assert sum(model.adjacency_.any() or model.n_latent_ for model in models) <= 1


def test_a_driver_that_is_fitted_to_noise_does_not_gain_its_penalty():
    for seed in range(4):
        without, forced = (
            LatentGraphicalModel(order=4, n_latent=count).fit(noise(1000, 16, seed)).candidates_
            for count in (0, 1)
        )
        assert forced["loss"].item() < without["loss"].item()
        assert forced["criterion"].item() > without["criterion"].item()


def test_weak_edges_that_each_use_one_lag_make_no_driver():
    series = noise(600, 10)
    ring = [(p, (p + 1) % 10) for p in range(10)]
    for step in range(3, 600):
        for source, target in ring:
            series[step, target] += 0.22 * series[step - 1 - source % 3, source]
    model = LatentGraphicalModel().fit(series)
    assert (edges_of(model), model.n_latent_) == (sorted(map(sorted, ring)), 0)


def test_parents_of_a_common_child_are_joined_where_a_sparse_graph_fits():
    series = noise(4000, 8)
    series[1:, 2] += 0.7 * (series[:-1, 0] + series[:-1, 1])
    assert edges_of(LatentGraphicalModel().fit(series)) == [[0, 1], [0, 2], [1, 2]]


def test_faint_edges_beside_a_strong_one_are_kept_where_a_sparse_graph_fits():
    series = noise(10000, 8)
    series[:, 1::2] += [3, 0.1, 0.1, 0.1] * series[:, ::2]
    assert edges_of(LatentGraphicalModel().fit(series)) == [[0, 1], [2, 3], [4, 5], [6, 7]]


def test_what_measurement_noise_leaks_past_a_neighbour_is_no_edge():
    chain = lfilter([0.6], [1, -0.8], noise(20000, 16), axis=1)
    model = LatentGraphicalModel().fit(chain + 0.35 * noise(20000, 16, 1))
    assert edges_of(model) == [[p, p + 1] for p in range(15)]


def test_misfit_is_measured_in_a_recording_too_short_for_a_full_var():
    mixing = np.eye(60) + 0.04 * noise(60, 60, 1)
    series = noise(400, 60)
    fits = [LatentGraphicalModel(order=3, n_latent=0).fit(y) for y in (series, series @ mixing)]
    assert fits[0].dispersion_ == 1
    assert fits[1].dispersion_ > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(27, id="too few lags look like misfit"),
        pytest.param(147, id="a dense graph hides the need for more lags"),
        pytest.param(108, id="a dense graph imitates a driver"),
        pytest.param(1, id="a driver is spare once the order has risen"),
        pytest.param(44, id="the graph stays dense until the third driver"),
    ],
)
def test_strong_links_and_factors_are_told_apart(seed):
    case = trees_with_factors(seed)
    model = LatentGraphicalModel().fit(case.series)
    assert model.n_latent_ == case.n_latent
    np.testing.assert_array_equal(model.adjacency_, case.adjacency)


def test_a_strong_factor_with_a_long_reach_is_one_driver():
    own, common = noise(1500, 12), lfilter([1], [1, -0.5], noise(1500, 1, 1), axis=0)
    for source, target in ((0, 5), (2, 7), (4, 9)):
        own[3:, target] += 0.5 * own[:-3, source]
    model = LatentGraphicalModel().fit(own + common * (1 + noise(1, 12, 2) / 2))
    assert (edges_of(model), model.n_latent_) == ([[0, 5], [2, 7], [4, 9]], 1)


def test_a_lone_edge_at_a_long_lag_is_found():
    series = noise(2000, 5)
    series[12:, 3] += 0.4 * series[:-12, 1]
    model = LatentGraphicalModel().fit(series)
    assert model.edges_[["source", "target"]].to_numpy().tolist() == [[1, 3]]
    assert model.order_ in (12, 13)


def test_edges_are_found_under_a_strong_common_factor():
    own = noise(3000, 12)
    for source, target in ((0, 5), (2, 7), (4, 9)):
        own[1:, target] += 0.4 * own[:-1, source]
    model = LatentGraphicalModel().fit(own + 4 * noise(3000, 1, 1))
    assert np.argwhere(np.triu(model.adjacency_)).tolist() == [[0, 5], [2, 7], [4, 9]]
    assert model.n_latent_ == 1


def test_faint_dependence_everywhere_is_put_down_to_misfit():
    rng, chain = np.random.default_rng(0), np.eye(24, k=1)
    upper = 0.35 * chain + 0.02 * np.triu(rng.standard_normal((24, 24)), 2)
    root = np.linalg.cholesky(np.linalg.inv(np.eye(24) - upper - upper.T))
    model = LatentGraphicalModel().fit(noise(40000, 24) @ root.T)
    assert model.dispersion_ > 5
    assert model.adjacency_[chain > 0].all()
    assert len(model.edges_) < 46  # at this length, most of the 276 pairs are significant


def test_n_penalties_sets_the_held_out_path():
    table = LatentGraphicalModel(criterion="holdout", n_penalties=3).fit(SERIES).candidates_
    assert (table["stage"] == "sparse_penalty").sum() == 3


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["auto", "holdout", "cv"])
def test_each_criterion_picks_its_best_candidate(criterion):
    model = LatentGraphicalModel(criterion=criterion, n_folds=3).fit(SERIES)
    table = model.candidates_
    (chosen,) = table[table["selected"]].to_dict("records")
    assert chosen["criterion"] == table["criterion"].min()
    assert (chosen["order"], chosen["sparse_penalty"]) == (model.order_, model.sparse_penalty_)
    assert model.adjacency_[TRUTH.adjacency].all()
    assert model.converged_


def test_an_unconverged_candidate_never_wins(monkeypatch):
    train = choice._train_and_test

    def failing_at_a_low_penalty(sample, block, fit):
        solution, model, loss = train(sample, block, fit)
        low = fit.keywords["penalty"] < 0.05
        return solution, replace(model, converged=not low), loss - low

    monkeypatch.setattr(choice, "_train_and_test", failing_at_a_low_penalty)
    with pytest.warns(UserWarning, match="scored better but did not converge"):
        table = LatentGraphicalModel(max_order=2, criterion="holdout").fit(SERIES).candidates_
    assert not table["converged"].all()
    assert table.loc[table["selected"], "converged"].item()


def test_drivers_that_could_not_be_tried_are_told(monkeypatch):
    solved = penalised.estimated
    monkeypatch.setattr(
        penalised,
        "estimated",
        lambda problem, options: solved(problem, replace(options, max_iter=1)),
    )
    with pytest.warns(UserWarning, match="did not converge, and are left out"):
        table = LatentGraphicalModel().fit(SERIES).candidates_
    assert table["converged"].tolist() == (table["n_latent"] == 0).tolist()


@pytest.mark.parametrize(
    ("gains", "criteria", "tried"),
    [
        ([200, 15, 9, 3], [0, -20, -10, -40, -30], [1, 2, 3, 4]),
        ([200, 3, 0.9, 0.5], [0, -20, -10, -40, -30], [1, 2]),
        ([200, 15, 9, 3], [0, 20, -10, -40, -30], [1]),
    ],
)
def test_a_strong_direction_is_tried_past_a_count_that_loses(gains, criteria, tried, monkeypatch):
    def candidate(count):
        return SimpleNamespace(n_latent=count, criterion=criteria[count], converged=True)

    sample = Sample([noise(4000, 20)], np.ones((20, 20)), 0)
    evidence = SimpleNamespace(order=1, threshold=Threshold(0, 0))
    gains = np.array(gains) * least_driver_penalty(sample, evidence, DriverSettings())
    free = SimpleNamespace(converged=True, directions=SimpleNamespace(gains=lambda _: gains))
    family = counts._Family(sample, evidence, np.eye(20) < 0, SelectionSettings(), None)
    vars(family).update(_free=free, _richest=evidence)
    monkeypatch.setattr(family, "_first_round", candidate)
    monkeypatch.setattr(family, "_settled", lambda first, _: first)
    assert [one.n_latent for one in family.at_first_order()] == [0, *tried]


def test_a_graph_without_drivers_that_is_far_behind_gets_one_round(monkeypatch):
    settled, counts_settled = candidates.Alternation.settled, []

    def recording(fits, first):
        counts_settled.append(first.n_latent)
        return settled(fits, first)

    monkeypatch.setattr(candidates.Alternation, "settled", recording)
    table = LatentGraphicalModel().fit(SERIES).candidates_
    assert 0 in table["n_latent"].tolist()
    assert counts_settled
    assert 0 not in counts_settled
    LatentGraphicalModel().fit(noise(500, 5))
    assert 0 in counts_settled


def test_a_failed_shrinkage_is_told(monkeypatch):
    maximise = final.maximise_likelihood
    monkeypatch.setattr(
        final, "maximise_likelihood", lambda *a: replace(maximise(*a), converged=len(a) == 4)
    )
    with pytest.warns(UserWarning, match="shrinkage did not converge"):
        assert not LatentGraphicalModel().fit(SERIES).refit_.shrinkage.any()


def test_a_fit_with_nothing_converged_says_so():
    with pytest.warns(ConvergenceWarning, match="iteration_limit"):
        model = LatentGraphicalModel(order=2, sparse_penalty=0.05, max_iter=1).fit(SERIES)
    assert not model.converged_
    assert model.solution_.status is Status.ITERATION_LIMIT


@pytest.mark.filterwarnings("ignore:the penalised solution does not")
def test_every_choice_can_be_fixed():
    fixed = {"order": 1, "period": 24, "sparse_penalty": 0.1, "rank_penalty": 0.4, "n_latent": 2}
    model = LatentGraphicalModel(**fixed).fit(SERIES)
    assert {name: getattr(model, f"{name}_") for name in fixed} == fixed
    np.testing.assert_array_equal(model.adjacency_, model.solution_.adjacency)
    assert len(model.candidates_) == 1


def test_a_penalty_matrix_fixes_the_graph():
    graph = np.eye(8, k=2, dtype=bool) | np.eye(8, k=-2, dtype=bool)
    model = LatentGraphicalModel(sparse_penalty=np.where(graph, 0, np.inf)).fit(SERIES)
    np.testing.assert_array_equal(model.adjacency_, graph)


@pytest.mark.slow
def test_the_period_grows_until_the_lags_have_a_completion():
    tone = np.sin(np.arange(2000) * 2 * np.pi * 2.5 / 16)[:, None] + 0.02 * noise(2000, 2)
    plain = {"whiten": False, "disable": ["cycles"]}
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        model = LatentGraphicalModel(order=2, period=16, **plain).fit(tone)
    assert not model.adjacency_.any()
    model = LatentGraphicalModel(order=2, **plain).fit(tone)
    assert model.converged_
    assert model.period_ >= 32


def test_noise_penalties_by_hand():
    assert noise_penalties(1000, 20, 8) == pytest.approx((0.7316, 1.1662), abs=1e-4)


def test_the_bootstrap_separates_edges_from_other_pairs():
    model = LatentGraphicalModel(n_bootstrap=12).fit(SERIES)
    assert model.edge_frequency_[TRUTH.adjacency].min() > 0.8
    assert model.edge_frequency_[~TRUTH.adjacency].mean() < 0.1
    assert model.edges_["selection_frequency"].min() > 0.8
    with pytest.raises(ValueError, match="block_length must exceed the order"):
        LatentGraphicalModel(order=2, n_bootstrap=2, block_length=2).fit(SERIES)


def test_the_bootstrap_keeps_the_driver_and_vouches_for_no_absent_pair():
    truth = random_model(10, order=2, n_edges=5, n_latent=1, seed=2)
    model = LatentGraphicalModel(n_bootstrap=30).fit(truth.sample(2000, seed=2))
    assert model.edge_frequency_[truth.adjacency].min() > 0.9
    assert model.edge_frequency_[~truth.adjacency].max() < 0.5


def test_weights_whose_symbol_is_not_found_get_a_flat_part(monkeypatch):
    find, refused = scaling.definite_symbol, []

    def failing_at_first(grid, weight):
        if weight[1:].any() and len(refused) < 2:
            refused.append(np.abs(weight[1:]).max())
            raise NoSymbolError
        return find(grid, weight)

    monkeypatch.setattr(scaling, "definite_symbol", failing_at_first)
    model = LatentGraphicalModel().fit(SERIES)
    assert refused[1] < refused[0]
    assert (model.n_latent_, model.converged_) == (1, True)
