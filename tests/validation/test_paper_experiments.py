import json

import numpy as np
import pytest

from slgm_cvx import sample_lags
from slgm_cvx.solvers import dispatch
from validation.__main__ import main
from validation.paper.contest import FREQUENCIES, drawn

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def fewer_iterations(monkeypatch):
    """The paper's algorithm would use thousands, and these tests compare the other solvers."""
    monkeypatch.setattr(dispatch, "DEFAULT_MAX_ITER", 1000)


def rows_of(experiment, folder, *flags):
    arguments = ["paper", experiment, "--quick", "--jobs", "1", "--out", str(folder), *flags]
    assert main(arguments) == 0
    return json.loads((folder / f"paper-{experiment}.json").read_text())["rows"]


def plots_in(folder):
    return {path.stem.removeprefix("paper-") for path in folder.glob("*.png")}


def test_the_small_experiment(tmp_path):
    rows = {row["contender"]: row for row in rows_of("small", tmp_path, "--seeds", "1")}
    assert rows["our ADMM"]["error"] == pytest.approx(rows["exact ADMM"]["error"], rel=0.3)
    assert rows["automatic"]["error"] < rows["our ADMM, the paper's λ"]["error"] / 3
    assert plots_in(tmp_path) == {"grid", "patterns", "errors", "residuals"}


def test_the_large_experiment_shows_the_gap_at_the_time_limit(tmp_path):
    *solves, automatic = rows_of("large", tmp_path, "--time-limit", "1e-9")
    assert len(solves) == 12
    assert all(row["status"] == "time_limit" and row["gap / m"] > 1e-5 for row in solves)
    assert (automatic["misclassified"], automatic["latent"]) == (0, 1)


def test_a_longer_model_comes_nearer_an_arma_process(tmp_path):
    rows = rows_of("order", tmp_path)
    for name in ("our ADMM", "exact ADMM"):
        short, long = (r["error"] for r in rows if (r["process"], r["contender"]) == ("ARMA", name))
        assert long < short
    assert plots_in(tmp_path) == {"order"}


def test_a_longer_period_comes_nearer_the_exact_optimum(tmp_path):
    rows = rows_of("period", tmp_path)
    distances = [row["objective from exact"] for row in rows if row["process"] == "AR"]
    assert distances[-1] < 1e-3 * distances[0]


def test_the_true_spectrum_is_that_of_the_series():
    experiment = drawn(4, 2, 2, 100_000, 0, moving_average=0.8)
    waves = np.exp(2j * np.pi * np.outer(np.arange(4), FREQUENCIES)) / len(FREQUENCIES)
    expected = np.tensordot(waves, experiment.spectrum, 1).real
    np.testing.assert_allclose(sample_lags(experiment.series, 3), expected, atol=0.05)
