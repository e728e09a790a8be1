from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx import ConvergenceWarning, LatentGraphicalModel, Status, audit
from slgm_cvx.estimation.refit.maximum import Aim, maximised, with_one_more_driver
from slgm_cvx.estimation.refit.structure import independent
from slgm_cvx.estimation.selection import search
from slgm_cvx.estimation.selection.evidence import Evidence, noise_penalties
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.simulate import random_model

TRUTH = random_model(8, 2, n_edges=4, n_latent=1, seed=1, own_dynamics=0.1)
SERIES = TRUTH.sample(2000, 0)


def noise(rows, channels, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, channels))


@pytest.mark.parametrize("n_latent", [0, 1, 2])
def test_the_true_graph_and_driver_count_are_found_and_certified(n_latent):
    truth = random_model(12, 2, n_edges=5, n_latent=n_latent, seed=n_latent, own_dynamics=0.1)
    model = LatentGraphicalModel().fit(truth.sample(6000, 0))
    np.testing.assert_array_equal(model.adjacency_, truth.adjacency)
    assert (model.n_latent_, model.dispersion_, model.warnings_) == (n_latent, 1, [])
    assert model.order_ in (2, 3)
    assert model.converged_
    assert audit(model.solution_)
    assert model.refit_.gap <= 12e-5


def test_independent_channels_seldom_get_an_edge_or_a_driver():
    series = (lfilter([1], [1, -0.7, 0.2], noise(400, 8, seed), axis=0) for seed in range(20))
    models = [LatentGraphicalModel().fit(y) for y in series]
    assert sum(model.adjacency_.any() or model.n_latent_ for model in models) <= 3


def test_a_driver_costs_a_little_more_than_noise_gains():
    gains = []
    for seed in range(12):
        sample = Sample([noise(1000, 20, seed)], np.ones((20, 20)), 0)
        fit = partial(maximised, lags=sample.lags(6), aim=Aim(1e-3), ridge=2e-3, fixed_period=True)
        without = fit(independent(20, 6, 32))
        grown = fit(with_one_more_driver(without.structure, sample.lags(6)))
        gains.append(1000 * (without.loss - grown.loss))
    assert max(gains) < Evidence(sample).driver_cost(6) < np.mean(gains) + 4 * np.std(gains)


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


def test_the_choice_is_stable_as_the_grid_is_refined():
    for count in (1, 3, 7):
        model = LatentGraphicalModel(n_penalties=count).fit(SERIES)
        np.testing.assert_array_equal(model.adjacency_, TRUTH.adjacency)
        assert model.n_latent_ == 1
        assert (model.candidates_["stage"] == "sparse_penalty").sum() == count - 1


@pytest.mark.parametrize("criterion", ["ebic", "holdout", "cv"])
def test_each_criterion_picks_its_best_candidate(criterion):
    model = LatentGraphicalModel(criterion=criterion, n_folds=3).fit(SERIES)
    table = model.candidates_
    (chosen,) = table[table["selected"]].to_dict("records")
    assert chosen["criterion"] == table["criterion"].min()
    assert (chosen["order"], chosen["sparse_penalty"]) == (model.order_, model.sparse_penalty_)
    assert model.adjacency_[TRUTH.adjacency].all()
    assert model.converged_


def test_an_unconverged_candidate_never_wins(monkeypatch):
    path = search.path

    def failing_at_order_two(sample, settings, options, start):
        cut = search.replace(options, max_iter=1) if settings[0].order == 2 else options
        return path(sample, settings, cut, start)

    monkeypatch.setattr(search, "path", failing_at_order_two)
    with pytest.warns(UserWarning, match="scored better but did not converge"):
        table = LatentGraphicalModel(max_order=2, criterion="holdout").fit(SERIES).candidates_
    assert not table["converged"].all()
    assert table.loc[table["selected"], "converged"].item()


def test_a_fit_with_nothing_converged_says_so():
    with pytest.warns(ConvergenceWarning, match="iteration_limit"):
        model = LatentGraphicalModel(order=2, sparse_penalty=0.05, max_iter=1).fit(SERIES)
    assert not model.converged_
    assert model.solution_.status is Status.ITERATION_LIMIT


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


def test_the_period_grows_until_the_lags_have_a_completion():
    tone = np.sin(np.arange(2000) * 2 * np.pi * 2.5 / 16)[:, None] + 0.02 * noise(2000, 2)
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        model = LatentGraphicalModel(order=2, period=16, whiten=False).fit(tone)
    assert not model.adjacency_.any()
    model = LatentGraphicalModel(order=2, whiten=False).fit(tone)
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
