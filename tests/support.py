"""Instances for the tests, and the problem's definition in dense mN × mN matrices."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import Problem, sample_lags
from slgm_cvx.datasets import load_example
from slgm_cvx.recording.sample import Sample
from slgm_cvx.simulate import random_model

DATA = Path(__file__).parent / "data"
SMALL = json.loads((DATA / "small.json").read_text())
METHODS = [
    pytest.param({"method": "admm"}, id="admm"),
    *(
        pytest.param({"method": f"cvxpy-{side}", "solver": solver}, id=f"{side}-{solver}")
        for side in ("primal", "dual")
        for solver in ("SCS", "CLARABEL")
    ),
]


def small_problem(index, **changes):
    keys = ("lags", "period", "sparse_penalty", "rank_penalty")
    return Problem(**{key: SMALL[index][key] for key in keys} | changes)


def standardised(series):
    series = np.asarray(series, float)
    return (series - series.mean(axis=0)) / series.std(axis=0)


def random_problem(seed, channels=5, order=1, period=6, sparse_penalty=0.2, rank_penalty=0.25):
    model = random_model(channels, order, n_edges=channels // 2, n_latent=1, seed=seed)
    lags = sample_lags(standardised(model.sample(300, seed)), order)
    return Problem(lags, period, sparse_penalty=sparse_penalty, rank_penalty=rank_penalty)


def fmri_problem(channels=31):
    lags = sample_lags(standardised(load_example("fmri"))[:, :channels], 2)
    return Problem(lags, 16, sparse_penalty=0.3, rank_penalty=1.0)


def dense(blocks, period):
    """The block-circulant matrix whose first block column is C_0..C_n, 0.., C_nᵀ..C_1ᵀ."""
    matrix = np.kron(np.eye(period), blocks[0])
    for lag, block in enumerate(blocks[1:], start=1):
        below = np.kron(np.roll(np.eye(period), lag, axis=0), block)
        matrix += below + below.T
    return matrix


def dense_from_symbol(symbol, period):
    blocks = np.fft.irfft(symbol, period, axis=0)
    return np.block([[blocks[(i - j) % period] for j in range(period)] for i in range(period)])


def first_blocks(matrix, channels, order):
    return matrix[: (order + 1) * channels, :channels].reshape(order + 1, channels, channels)


def pair_penalties(problem):
    channels = problem.n_channels
    penalties = np.broadcast_to(problem.sparse_penalty, (channels, channels))
    return {(p, q): penalties[p, q] for p in range(channels) for q in range(p + 1, channels)}


def rank_weight(problem):
    given, blocks = problem.rank_penalty, np.zeros_like(problem.lags)
    if np.ndim(given) == 3:
        return given
    blocks[0] = given if np.ndim(given) == 2 else given * np.eye(problem.n_channels)
    return blocks


EXPONENTS = {"max": (np.inf, 1), "l2": (2, 2), "l1": (1, np.inf)}


def dense_objective(problem, sparse, low_rank):
    """The paper's objective, with λ_S = N·a, divided by N."""
    period = problem.period
    precision = dense(sparse - low_rank, period)
    value = -np.linalg.slogdet(precision)[1] + np.trace(dense(problem.lags, period) @ precision)
    for (p, q), penalty in pair_penalties(problem).items():
        entries = [sparse[0, p, q], *2 * sparse[1:, p, q], *2 * sparse[1:, q, p]]
        size = np.linalg.norm(entries, EXPONENTS[problem.sparse_norm][0])
        value += period * penalty * size if size else 0
    if low_rank.any():
        value += np.trace(dense(rank_weight(problem), period) @ dense(low_rank, period))
    return value / period


def assert_certificate_holds(solution, atol=1e-9):
    """Both points are feasible and give the reported bounds. For standardised data."""
    problem = solution.problem
    period, channels, order = problem.period, problem.n_channels, problem.order
    assert solution.sparse.shape == solution.low_rank.shape == problem.lags.shape
    for symbol in (solution.covariance_symbol, solution.multiplier_symbol):
        assert symbol.shape == (period // 2 + 1, channels, channels)
        np.testing.assert_allclose(symbol, symbol.conj().mT, atol=atol, rtol=0)
    for blocks in (solution.sparse, solution.low_rank):
        np.testing.assert_allclose(blocks[0], blocks[0].T, atol=atol, rtol=0)
    assert np.linalg.eigvalsh(dense(solution.sparse - solution.low_rank, period))[0] > 0
    assert np.linalg.eigvalsh(dense(solution.low_rank, period))[0] >= -atol

    covariance = dense_from_symbol(solution.covariance_symbol, period)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    deviation = first_blocks(covariance, channels, order) - problem.lags
    assert np.abs(np.diagonal(deviation, axis1=1, axis2=2)).max() <= atol
    for (p, q), penalty in pair_penalties(problem).items():
        entries = [2 * deviation[0, p, q], *deviation[1:, p, q], *deviation[1:, q, p]]
        assert np.linalg.norm(entries, EXPONENTS[problem.sparse_norm][1]) <= penalty + atol
    if np.isfinite(problem.rank_penalty).all():
        multiplier = dense_from_symbol(solution.multiplier_symbol, period)
        assert np.linalg.eigvalsh(multiplier)[0] >= -atol
        deviation += rank_weight(problem)
        assert np.abs(first_blocks(multiplier, channels, order) - deviation).max() <= atol

    upper = dense_objective(problem, solution.sparse, solution.low_rank)
    lower = np.linalg.slogdet(covariance)[1] / period + channels
    assert solution.objective == pytest.approx(upper, abs=atol)
    assert solution.dual_objective == pytest.approx(lower, abs=atol)
    assert solution.gap == pytest.approx(upper - lower, abs=atol)
    assert (solution.status == "optimal") == (solution.gap / channels <= solution.tol)


def sample_of(series):
    return Sample([series], np.ones((series.shape[1],) * 2))


def linked_table(rows=800, seed=0, memory=0.4):
    """a leads b by one step, c and d move together, d leads e negatively by two, and f is alone."""
    rng = np.random.default_rng(seed)
    series = rng.standard_normal((rows + 50, 6))
    series[:, 3] += 0.6 * series[:, 2]
    for step in range(2, len(series)):
        series[step] += memory * series[step - 1]
        series[step, 1] += 0.5 * series[step - 1, 0]
        series[step, 4] -= 0.5 * series[step - 2, 3]
    return pd.DataFrame(series[50:], columns=list("abcdef"))


def driven_table(rows, seed, link=0.5, delay=1, driver=1.0):
    """Ten channels and one driver. a leads b by `delay`, c leads d, and e and f move together."""
    rng = np.random.default_rng(seed)
    series = rng.standard_normal((rows + 5, 10))
    series[delay:, 1] += link * series[:-delay, 0]
    series[1:, 3] += 0.5 * series[:-1, 2]
    series[:, 5] += 0.5 * series[:, 4]
    series += driver * np.outer(rng.standard_normal(rows + 5), np.resize([0.9, 0.5, -0.7], 10))
    return pd.DataFrame(series[5:], columns=list("abcdefghij"))


def edge_names(model):
    return {f"{row.source}{row.target}" for row in model.edges_.itertuples()}


LINKED = {"ab", "cd", "de"}
