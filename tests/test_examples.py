import runpy
from pathlib import Path

import pytest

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


def test_the_diary_study_has_its_two_edges():
    model = runpy.run_path(EXAMPLES / "diary_study.py")["model"]
    assert pairs(model) == {frozenset(("stress", "worry")), frozenset(("calm", "happy"))}
    assert (set(model.edges_["leader"]), model.n_latent_) == ({"stress", None}, 0)


def test_two_groups_differ_in_one_edge():
    example = runpy.run_path(EXAMPLES / "two_groups.py")
    tables = [example["compare"](*example["simulated_groups"](seed)) for seed in range(10)]
    assert sum(table.index[table["differs"]].tolist() == ["a -- b"] for table in tables) >= 9
