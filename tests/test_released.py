"""What earlier releases offered must keep working, and keep its sense."""

import json

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import LatentGraphicalModel, Solution, audit, load, save
from slgm_cvx.cli.main import main
from slgm_cvx.report import html_report
from slgm_cvx.simulate import random_model
from tests.support import DATA

TRUTH = random_model(8, 2, n_edges=4, n_latent=1, seed=1, own_dynamics=0.1)
SERIES = TRUTH.sample(2000, 0)
DEFAULTS = {
    **dict.fromkeys(("order", "max_order", "period", "sparse_penalty", "rank_penalty", "n_latent")),
    **dict.fromkeys(("season", "sampling_rate", "block_length", "max_iter", "time_limit")),
    **dict.fromkeys(("n_jobs", "progress")),
    **dict.fromkeys(("difference", "log_returns", "detrend"), False),
    **{"criterion": "auto", "n_penalties": 5, "n_folds": 5, "whiten": True, "shrink": True},
    **{"n_bootstrap": 0, "method": "admm", "tol": 1e-5, "random_state": 0},
}
EDGE_COLUMNS = ["source", "target", "strength", "peak_frequency", "peak_coherence"]
CANDIDATE_COLUMNS = [
    *("stage", "order", "period", "sparse_penalty", "rank_penalty", "n_edges", "n_latent"),
    *("loss", "criterion", "converged", "selected"),
]
JSON_KEYS = {
    *("channels", "n_samples", "order", "period", "sparse_penalty", "rank_penalty", "edges"),
    *("n_latent", "drivers", "dispersion", "missing_share", "method", "status", "objective"),
    *("dual_objective", "gap", "refit_gap", "tol", "iterations", "time", "warnings", "notes"),
}


def test_the_parameters_keep_their_defaults():
    assert DEFAULTS.items() <= LatentGraphicalModel().get_params().items()


def test_a_model_that_was_saved_with_the_criterion_ebic_has_the_default():
    with np.load(DATA / "model-v1.npz") as arrays:
        assert json.loads(str(arrays["header"]))["model"]["parameters"]["criterion"] == "ebic"
    assert load(DATA / "model-v1.npz").criterion == "auto"


@pytest.mark.parametrize("n_latent", [0, 1])
def test_the_attributes_keep_their_types_and_shapes(n_latent):
    series = random_model(8, 2, n_edges=4, n_latent=n_latent, seed=1).sample(3000, 0)
    model = LatentGraphicalModel(n_bootstrap=2).fit(series)
    assert (model.channels_, model.n_samples_, model.n_latent_) == ([*range(8)], 3000, n_latent)
    assert (model.converged_, model.warnings_) == (True, [])
    assert 1 <= model.dispersion_ < 1.1
    assert list(model.edges_)[:6] == [*EDGE_COLUMNS, "selection_frequency"]
    assert list(model.candidates_) == CANDIDATE_COLUMNS
    assert model.candidates_["selected"].sum() == 1
    for penalty in (model.sparse_penalty_, model.rank_penalty_):
        assert isinstance(penalty, float)
        assert 0 < penalty < np.inf
    shapes = dict.fromkeys(("adjacency_", "edge_frequency_", "noise_covariance_"), (8, 8))
    shapes |= {"loadings_": (8, n_latent), "driver_strength_": (n_latent,), "missing_share_": (8,)}
    assert {name: getattr(model, name).shape for name in shapes} == shapes
    assert isinstance(model.solution_, Solution)
    assert audit(model.solution_)
    refit, lags = model.refit_, model.order_ + 1
    assert refit.sparse.shape == refit.low_rank.shape == (lags, 8, 8)
    assert refit.factor.shape == (lags, 8, n_latent)
    assert refit.covariance_symbol.shape == (model.period_ // 2 + 1, 8, 8)
    assert (refit.period, np.isfinite(refit.objective)) == (model.period_, True)
    assert 0 <= refit.gap <= 8e-5


def test_given_penalties_are_those_of_the_solution():
    model = LatentGraphicalModel(order=2, sparse_penalty=0.2, rank_penalty=0.2).fit(SERIES)
    problem = model.solution_.problem
    assert (problem.sparse_penalty, problem.rank_penalty) == (0.2, 0.2)
    assert (model.sparse_penalty_, model.rank_penalty_) == (0.2, 0.2)
    np.testing.assert_array_equal(model.adjacency_, model.solution_.adjacency)


@pytest.mark.slow
def test_the_command_keeps_its_flags_and_keys(tmp_path, capsys):
    pd.DataFrame(SERIES).add_prefix("x").to_csv(tmp_path / "series.csv", index=False)
    flags = (
        "--json --top 3 --detrend --season 2 --no-whiten --no-shrink --sampling-rate 10 "
        "--max-order 2 --period 32 --latent 1 --criterion holdout --bootstrap 2 --seed 1 "
        "--method admm --tol 1e-4 --max-iter 5000 --time-limit 100 --jobs 1"
    )
    assert main(["fit", str(tmp_path / "series.csv"), *flags.split()]) == 0
    record = json.loads(capsys.readouterr().out)
    assert set(record) >= JSON_KEYS
    assert set(record["edges"][0]) >= {*EDGE_COLUMNS, "selection_frequency"}
    assert (record["period"], record["n_latent"], record["tol"]) == (32, 1, 1e-4)
    assert record["sparse_penalty"] > 0 < record["rank_penalty"]


def results_of(model):
    names = ("adjacency_", "edge_frequency_", "loadings_", "driver_strength_", "dispersion_")
    names += ("sparse_penalty_", "rank_penalty_", "var_coefficients_", "noise_covariance_")
    return {name: getattr(model, name) for name in names} | {
        "edges_": model.edges_[[*EDGE_COLUMNS[2:], "selection_frequency"]],
        "criterion": model.candidates_["criterion"],
        "refit_.sparse": model.refit_.sparse,
        "refit_.gap": model.refit_.gap,
        "solution_.sparse": model.solution_.sparse,
        "spectrum": np.abs(model.spectrum([0.1])),
        "partial_coherence": model.partial_coherence([0.1]),
        "forecast": model.forecast(2),
    }


@pytest.mark.slow
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("sample", ["model-v1", "shrunk-model-v1"])
def test_a_model_of_version_1_has_the_values_that_it_had(tmp_path, sample, saved_again):
    model = load(DATA / f"{sample}.npz")
    if saved_again:
        save(model, tmp_path / "again.npz")
        model = load(tmp_path / "again.npz")
    released = np.load(DATA / f"{sample}-results.npz")
    for name, value in results_of(model).items():
        np.testing.assert_allclose(value, released[name], rtol=1e-8, atol=1e-12, err_msg=name)
    assert "Certified" in html_report(model)
