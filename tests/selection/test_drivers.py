"""A common factor is told from direct links, and the opposite error is not made."""

import numpy as np
import pytest

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.datasets import load_example
from slgm_cvx.selection import candidates
from validation.recovery.cases import crowded_graph, linked_sectors
from validation.recovery.suites import f1_score

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")


def fitted(cases):
    return [(case, LatentGraphicalModel().fit(case.series)) for case in cases]


@pytest.mark.parametrize("factors", [0, 1])
@pytest.mark.parametrize("seeds", [[100], pytest.param(range(101, 111), marks=pytest.mark.slow)])
def test_a_market_is_found_beside_linked_sectors_if_there_is_one(factors, seeds):
    fits = fitted(linked_sectors(seed, factors) for seed in seeds)
    assert np.mean([model.n_latent_ == factors for _, model in fits]) >= 0.9
    assert np.mean([f1_score(case.adjacency, model.adjacency_) for case, model in fits]) >= 0.88


def test_a_strong_driver_gives_no_lags_to_independent_rows():
    model = LatentGraphicalModel().fit(linked_sectors(100, 1).series)
    assert 1 in model.candidates_["order"].tolist()
    assert model.order_ == 0


@pytest.mark.slow
def test_q_values_are_calibrated_beside_a_strong_driver():
    fits = fitted(crowded_graph(seed, 20, 40, 2000) for seed in range(100, 106))
    assert [model.n_latent_ for _, model in fits] == [1] * 6
    assert np.mean([f1_score(case.adjacency, model.adjacency_) for case, model in fits]) >= 0.97
    false = np.concatenate([~case.adjacency[model.edge_qvalues_ <= 0.01] for case, model in fits])
    assert false.mean() <= 0.02


def test_a_wrong_loading_and_the_false_edges_that_it_supports_are_removed_together(monkeypatch):
    case = crowded_graph(35, 10, 15, 2000)
    model = LatentGraphicalModel().fit(case.series)
    np.testing.assert_array_equal(model.adjacency_, case.adjacency)
    monkeypatch.setattr(candidates.Alternation, "restarted", lambda _, best: best)
    assert (LatentGraphicalModel().fit(case.series).adjacency_ != case.adjacency).any()


def test_all_candidates_have_the_same_threshold(monkeypatch):
    candidate, thresholds = candidates.Alternation.candidate, {}

    def recording(*arguments):
        found = candidate(*arguments)
        thresholds[found.n_latent] = found.evidence.threshold
        return found

    monkeypatch.setattr(candidates.Alternation, "candidate", recording)
    LatentGraphicalModel().fit(crowded_graph(100, 10, 15, 2000).series)
    assert {0, 1} <= set(thresholds)
    assert len(set(thresholds.values())) == 1
    # The candidate without the driver would take it for misspecification.
    assert thresholds[0].background < 1


def test_the_rates_share_the_euro_and_neighbours_are_joined():
    model = LatentGraphicalModel().fit(load_example("euro"))
    edges = {frozenset(pair) for pair in model.edges_[["source", "target"]].to_numpy()}
    assert {frozenset(("AUD", "NZD")), frozenset(("SEK", "NOK"))} <= edges
    assert (model.n_latent_ > 0, len(edges) <= 32) == (True, True)
    assert np.mean(model.loadings_[:, 0] > 0) > 0.9
