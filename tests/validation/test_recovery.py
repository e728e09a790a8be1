import json

import numpy as np
import pandas as pd
import pytest

from slgm_cvx.datasets import load_example
from slgm_cvx.simulate import random_model
from validation.__main__ import main
from validation.recovery.methods import RIVALS
from validation.recovery.suites import f1_score

pytestmark = pytest.mark.slow


def test_f1_by_hand():
    assert f1_score(np.array([1, 1, 1, 0], bool), np.array([1, 0, 0, 1], bool)) == 0.4
    assert f1_score(np.zeros(3, bool), np.zeros(3, bool)) == 1


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("partial correlation", [[2, 3]]),
        ("Granger", [[0, 1]]),
        ("PCMCI+", [[0, 1], [2, 3]]),
    ],
)
def test_each_rival_finds_the_links_that_it_can_see(method, expected):
    series = np.random.default_rng(0).standard_normal((600, 4))
    series[2:, 0] += 0.5 * series[:-2, 1]
    series[:, 3] += 0.5 * series[:, 2]
    assert np.argwhere(np.triu(RIVALS[method](series)[0])).tolist() == expected


def rows_of(folder, suite):
    return json.loads((folder / f"recovery-{suite}.json").read_text())["rows"]


@pytest.fixture
def folder(tmp_path):
    truth = random_model(4, 1, n_edges=2, n_latent=0, seed=0)
    series = truth.sample(900, 0)
    pd.DataFrame(series).add_prefix("c").to_csv(tmp_path / "plain.csv", index=False)
    for family in ("made", "measured"):
        (tmp_path / family).mkdir()
        np.savez(tmp_path / family / "one.npz", series=series, links=np.triu(truth.adjacency))
    return tmp_path


def test_the_quick_experiment_scores_every_method(folder):
    flags = f"{folder} --quick --seeds 1 --jobs 1 --data {folder} --out {folder}"
    assert main(["recovery", *flags.split()]) == 0
    known, (prediction,) = rows_of(folder, "known"), rows_of(folder, "prediction")
    assert [(row["data"], row["default"]) for row in known] == [("made", 1), ("one", 1)]
    assert all(0 < known[0][rival] <= 1 for rival in RIVALS)
    assert 0 < prediction["VAR"] < prediction["default"] + 0.05
    assert rows_of(folder, "fdr")[0]["found at 0.2"] > 0
    assert [(row["runs"], row["least"]) for row in rows_of(folder, "stability")] == [(3, 1)] * 5


def test_the_rates_are_fitted_two_years_at_a_time(tmp_path):
    load_example("euro", raw=True).to_csv(tmp_path / "euro_rates.csv", index=False)
    assert main(f"recovery --suites rates --jobs 1 --data {tmp_path} --out {tmp_path}".split()) == 0
    (row,) = rows_of(tmp_path, "rates")
    assert (row["from"], row["drivers"] > 0) == (2016, True)
    assert row["risk / the sample's"] == pytest.approx(1, abs=0.05)


def test_a_rival_that_takes_too_long_is_stopped(folder):
    flags = f"{folder} --suites known --time-limit 0.001 --jobs 1 --out {folder}"
    assert main(["recovery", *flags.split()]) == 0
    assert rows_of(folder, "known")[0]["PCMCI+"] == "over 0.001 s"
