"""The compiled sweeps and the split into components, against the ADMM and the audit."""

import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, Problem, load, sample_lags, save, solve
from slgm_cvx.core.scaling import Pairs
from slgm_cvx.crosscheck.families import FAMILIES, draw
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers.sweeps import method
from slgm_cvx.testing import assert_agree, assert_certified

pytestmark = pytest.mark.slow


def wide(channels, order, penalty, norm="max", seed=0):
    series = random_model(channels, order, n_edges=channels, n_latent=0, seed=seed).sample(
        1000, seed
    )
    lags = sample_lags(series * np.linspace(0.8, 1.3, channels), order)
    return Problem(lags, sparse_penalty=penalty, rank_penalty=np.inf, sparse_norm=norm)


@pytest.mark.parametrize("norm", ["max", "l2", "l1"])
def test_the_compiled_projection_is_the_solvers(norm):
    from slgm_cvx.solvers.sweeps.kernel import project

    rows, radii = np.random.default_rng(0).standard_normal((60, 5)), np.linspace(0, 6, 60)
    found = np.empty_like(rows)
    for row, radius, out in zip(rows, radii, found, strict=True):
        project(row, radius, method._NORM_CODES[norm], out)
    np.testing.assert_allclose(found, Pairs(2, 2, norm).project(rows, radii), atol=1e-12)


@pytest.mark.parametrize(
    ("order", "penalty", "norm"),
    [(0, 0.15, "max"), (2, 0.4, "max"), (2, 0.25, "l2"), (1, 0.2, "l1")],
)
def test_a_few_sweeps_give_the_optimum_in_any_order_of_the_channels(
    monkeypatch, order, penalty, norm
):
    solution = solve(problem := wide(70, order, penalty, norm), tol=1e-9)
    assert (solution.methods, solution.iterations < 15) == (("sweeps",), True)
    assert_certified(solution)
    backward = solve(replace(problem, lags=problem.lags[:, ::-1, ::-1]), tol=1e-9)
    np.testing.assert_array_equal(backward.adjacency[::-1, ::-1], solution.adjacency)
    monkeypatch.setattr(method, "_LEAST_CHANNELS", 1000)
    assert_agree(solution, solve(problem, tol=1e-9), tol=1e-9)


def test_every_family_without_drivers_ends_as_it_does_without_sweeps(monkeypatch):
    swept = 0
    for index in range(2 * len(FAMILIES)):
        problem = replace(draw(0, index, list(FAMILIES))[1], rank_penalty=np.inf)
        solutions = []
        for least in (1, 1000):
            monkeypatch.setattr(method, "_LEAST_CHANNELS", least)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                solutions.append(solve(problem, tol=1e-7))
        assert solutions[0].status == solutions[1].status
        if solutions[0].status == "optimal":
            assert_certified(solutions[0])
            assert_agree(*solutions, tol=1e-7)
        swept += solutions[0].methods == ("sweeps",)
    assert swept > 30


@pytest.mark.parametrize("norm", ["max", "l2", "l1"])
def test_sweeps_beside_drivers_shorten_the_descent_and_keep_its_optimum(monkeypatch, norm):
    series = random_model(80, 1, n_edges=80, n_latent=2, seed=0).sample(3000, 0)
    lags = sample_lags(series / series.std(axis=0), 1)
    problem = Problem(lags, sparse_penalty=0.15, rank_penalty=0.45, sparse_norm=norm)
    solution = solve(problem)
    assert (solution.methods[:2], solution.low_rank.any()) == (("descent", "sweeps"), True)
    assert_certified(solution)
    monkeypatch.setattr(method, "_LEAST_CHANNELS", 1000)
    assert_agree(solution, plain := solve(problem))
    assert solution.iterations <= plain.iterations


def test_a_warm_start_and_a_limit_are_obeyed(tmp_path):
    first = solve(problem := wide(70, 1, 0.3))
    assert_certified(solve(replace(problem, sparse_penalty=0.25), warm_start=first))
    with pytest.warns(ConvergenceWarning):
        short = solve(problem, tol=1e-12, max_iter=1)
    assert (short.status, short.iterations) == ("iteration_limit", 1)
    assert short.dual_objective <= first.objective <= short.objective + 1e-3
    save(first, tmp_path / "first.npz")
    assert load(tmp_path / "first.npz").methods == ("sweeps",)


@pytest.mark.parametrize(("order", "penalty"), [(0, 1.6), (1, 0.9)])
def test_components_are_solved_apart_and_certified_together(order, penalty):
    problem = wide(300, order, penalty)
    solution = solve(problem, tol=1e-8)
    assert solution.methods[0] == "components"
    assert_certified(solution)
    whole = solve(problem, tol=1e-8, callback=lambda _: False)
    assert "components" not in whole.methods
    assert solution.edges == whole.edges != []


def test_a_small_problem_loads_no_compiler():
    code = (
        "import sys, slgm_cvx as s; s.solve(s.Problem([[[1, .5], [.5, 1]]], sparse_penalty=.2, "
        "rank_penalty=float('inf'))); sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_wide_sample_has_the_covariance_of_its_model():
    truth = random_model(130, 1, n_edges=130, n_latent=1, seed=0)
    lags = sample_lags(truth.sample(20_000, 0), 1)
    phases = np.exp(-2j * np.pi * np.arange(64) / 64)[:, None, None]
    now, lagged = truth.sparse - truth.low_rank
    spectrum = np.linalg.inv(now + lagged * phases + lagged.T / phases)
    np.testing.assert_allclose(lags, np.fft.ifft(spectrum, axis=0)[:2].real, atol=0.08)
