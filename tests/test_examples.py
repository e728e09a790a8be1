import runpy
from pathlib import Path

import pytest

from slgm_cvx.testing import assert_optimal, instances

EXAMPLES = Path(__file__).parent.parent / "examples"


def test_the_extended_model_is_certified(capsys):
    runpy.run_path(EXAMPLES / "extended_model.py")
    assert "Certified optimal for the extended problem" in capsys.readouterr().out


def pairs(model):
    return {frozenset(pair) for pair in model.edges_[["source", "target"]].to_numpy()}


@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
def test_the_alpha_network_has_the_alpha_edge_alone():
    model = runpy.run_path(EXAMPLES / "eeg_alpha_network.py")["alpha"]
    assert (pairs(model), model.n_latent_) == ({frozenset(("O1", "P3"))}, 0)


@pytest.mark.filterwarnings("ignore:the recording is too short")
def test_the_diary_study_has_its_two_edges():
    found = runpy.run_path(EXAMPLES / "diary_study.py")
    model = found["model"]
    assert pairs(found["between"]) == {frozenset(("stress", "tired"))}
    assert pairs(model) == {frozenset(("stress", "worry")), frozenset(("calm", "happy"))}
    assert (set(model.edges_["leader"]), model.n_latent_) == ({"stress", None}, 0)


@pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")
def test_two_groups_differ_in_one_edge_and_in_their_driver():
    result = runpy.run_path(EXAMPLES / "two_groups.py")["result"]
    assert result.edges.query("differs")[["source", "target"]].to_numpy().tolist() == [["a", "b"]]
    assert result.driver_p_value < 0.01


def test_the_graph_changes_once():
    result = runpy.run_path(EXAMPLES / "changing_graph.py")["result"]
    assert result.times.tolist() == pytest.approx([1800], abs=50)


def test_the_grid_of_penalties_finds_every_true_edge_inside_the_grid():
    example = runpy.run_path(EXAMPLES / "penalty_grid.py")
    assert set(example["truth"].edges) <= set(example["best"].edges)
    assert example["best"] not in (example["solutions"][0], example["solutions"][-1])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("library", ["scikit_learn", "gglasso", "regain"])
def test_the_static_libraries_solve_our_problem(library):
    solver = runpy.run_path(EXAMPLES / "static_solvers.py")[library]
    families = ["graphical-lasso"] + ["order-0"] * (library != "scikit_learn")
    for _, problem in instances(2, families=families):
        assert_optimal(problem, *solver(problem))
