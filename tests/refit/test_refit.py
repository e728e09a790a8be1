from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import squareform

from slgm_cvx import Problem, sample_lags, solve
from slgm_cvx.core.circulant import factor_blocks
from slgm_cvx.core.solution import Estimate
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.final import certified_refit, maximise_likelihood
from slgm_cvx.refit.likelihood import Likelihood
from slgm_cvx.refit.settings import RefitSettings
from slgm_cvx.refit.structure import Structure, factor_of, periods, structure_of
from slgm_cvx.selection.criterion import dispersion
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers.directions import directions_of
from tests.support import dense, dense_from_symbol, first_blocks, standardised

TRUTH = random_model(5, 1, n_edges=2, n_latent=1, seed=3)
LAGS = sample_lags(standardised(TRUTH.sample(800, 0)), 1)


def independent(graph, order, period):
    """White channels of unit variance, on a graph whose edges are still zero."""
    sparse = np.eye(order + 1)[0, :, None, None] * np.eye(len(graph))
    return Structure(graph, sparse, sparse[:, :, :0], period)


def start(drivers, period=4, seed=0):
    blank = independent(TRUTH.adjacency, 1, period)
    factor = 0.1 * np.random.default_rng(seed).standard_normal((2, 5, drivers))
    return Structure(blank.adjacency, blank.sparse, factor, period)


def sample_with(lags):
    """A sample so long that ridges vanish, with exactly these lags."""
    sample = Sample([np.broadcast_to(0.0, (10**12, lags.shape[1]))], np.ones(lags.shape[1:]), 0)
    sample._lags.append(lags)
    return sample


def circulant(taps, period):
    return sum(np.kron(np.roll(np.eye(period), j, axis=0), tap) for j, tap in enumerate(taps))


@pytest.mark.parametrize("fixed", [False, True])
def test_gradient_and_information_are_the_derivatives(fixed):
    structure = start(2, period=5)
    grid = structure.grid
    # At its own lags a model's Hessian is its Fisher information.
    own = grid.band(np.linalg.inv(grid.symbol(structure.sparse - structure.low_rank)))
    likelihood = Likelihood(structure, LAGS, fixed_subspace=fixed)
    exact = Likelihood(structure, own, fixed_subspace=fixed)
    steps = 1e-6 * np.eye(len(likelihood.first))

    def derivative(function):
        return (
            np.array([function(exact.first + h) - function(exact.first - h) for h in steps]) / 2e-6
        )

    slopes = derivative(lambda vector: likelihood.at(vector).loss)
    np.testing.assert_allclose(likelihood.gradient(likelihood.at(exact.first)), slopes, atol=1e-7)
    hessian = derivative(lambda vector: exact.gradient(exact.at(vector)))
    information = exact.information(exact.at(exact.first))
    np.testing.assert_allclose(np.triu(information), np.triu(hessian), atol=1e-7)


@pytest.mark.parametrize("weight", [0, 0.3])
@pytest.mark.parametrize(
    ("drivers", "period", "seed"), [(0, 4, 0), (1, 3, 0), (1, 4, 1), (2, 4, 2)]
)
def test_the_refit_agrees_with_cvxpy_on_dense_matrices(drivers, period, seed, weight):
    structure = start(drivers, period, seed)
    shrinkage = weight * np.array([TRUTH.adjacency, 2 * structure.support])
    refit = certified_refit(structure, LAGS, shrinkage, 1e-8)
    first, second = cp.Variable((5, 5), symmetric=True), cp.Variable((5, 5))
    below = cp.kron(np.roll(np.eye(period), 1, axis=0), second)
    precision = cp.kron(np.eye(period), first) + below + below.T
    if drivers:
        factor, weights = (
            circulant(structure.factor, period),
            cp.Variable((drivers, drivers), PSD=True),
        )
        precision -= factor @ cp.kron(np.eye(period), weights) @ factor.T
    loss = cp.trace(dense(LAGS, period) @ precision) - cp.log_det(precision)
    squares = (
        cp.multiply(w, cp.square(s)) for w, s in zip(shrinkage, (first, second), strict=True)
    )
    loss += period * (cp.sum(next(squares)) + 2 * cp.sum(next(squares)))
    zeros = [block[~structure.support] == 0 for block in (first, second)]
    optimum = cp.Problem(cp.Minimize(loss / period), zeros).solve("CLARABEL")
    assert refit.gap <= 5e-8
    assert refit.objective == pytest.approx(optimum, abs=1e-6)

    covariance = dense_from_symbol(refit.covariance_symbol, period)
    excess = first_blocks(covariance, 5, 1) - LAGS
    assert np.abs(excess[structure.support & (shrinkage == 0)]).max() < 1e-12
    ratios = excess**2 / np.where(shrinkage > 0, 4 * shrinkage, np.inf)
    bound = np.linalg.slogdet(covariance)[1] / period + 5 - ratios[0].sum() - 2 * ratios[1].sum()
    assert refit.objective - bound == pytest.approx(refit.gap, abs=1e-11)
    if drivers:
        output = (factor.T @ (covariance - dense(LAGS, period)) @ factor)[:drivers, :drivers]
        assert np.linalg.eigvalsh(output)[0] >= -1e-10


def test_without_drivers_it_is_the_problem_with_free_and_forbidden_pairs():
    penalty = np.where(TRUTH.adjacency, 0, np.inf)
    solution = solve(Problem(LAGS, 4, sparse_penalty=penalty, rank_penalty=np.inf), tol=1e-9)
    np.testing.assert_allclose(
        certified_refit(start(0), LAGS, 0 * LAGS, 1e-9).sparse, solution.sparse, atol=1e-3
    )


def test_exact_lags_give_back_the_true_model():
    grid = start(0, 256).grid
    lags = grid.band(np.linalg.inv(grid.symbol(TRUTH.sparse - TRUTH.low_rank)))
    fit = maximise_likelihood(start(1), sample_with(lags), 10, RefitSettings())
    assert fit.converged
    assert fit.period > 4
    np.testing.assert_allclose(fit.low_rank, TRUTH.low_rank, atol=1e-3)


@pytest.mark.parametrize("drivers", [1, 2])
def test_a_low_rank_part_of_that_rank_is_factored(drivers):
    truth = random_model(8, 2, n_edges=3, n_latent=drivers, seed=0)
    problem = Problem(sample_lags(truth.sample(200, 0), 2), 16, sparse_penalty=1, rank_penalty=1)
    solution = replace(solve(problem), sparse=truth.sparse, low_rank=truth.low_rank)
    error = structure_of(solution, truth.adjacency, drivers).low_rank - truth.low_rank
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(truth.low_rank)


def test_the_period_is_doubled_up_to_one_limit_from_any_start():
    assert list(periods(16, 2, False)) == [16, 32, 64, 128, 256, 512]
    assert [list(periods(*case)) for case in ((512, 2, False), (7, 2, True))] == [[512], [7]]


def test_a_spectrum_that_is_singular_to_rounding_is_no_process_and_no_error():
    singular = Structure(~np.eye(5, dtype=bool), np.ones((1, 5, 5)), np.zeros((1, 5, 0)), 1)
    assert (singular.is_process(), start(0).is_process()) == (False, True)
    assert dispersion(sample_with(LAGS), singular, 0.5) == 1


@pytest.mark.slow
def test_a_likelihood_with_no_maximum_is_not_certified():
    singular, full = np.ones((1, 2, 2)), independent(~np.eye(2, dtype=bool), 0, 1)
    assert not maximise_likelihood(full, sample_with(singular), 1e6, RefitSettings()).converged
    assert certified_refit(full, singular, 0 * singular, 1e-5).gap > 1


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("edges", [5, 400])
def test_the_preconditioner_multiplies_by_the_precision_on_both_sides(order, edges):
    """Few edges take the sparse products, and many the dense ones."""
    rng, channels = np.random.default_rng(0), 40
    graph = squareform(rng.permutation(channels * (channels - 1) // 2) < edges)
    blank = independent(graph, order, 16)
    blank = replace(blank, factor=0.04 * rng.standard_normal((order + 1, channels, 2)))
    likelihood = Likelihood(blank, blank.sparse)
    point = likelihood.at(likelihood.first + 0.01 * rng.standard_normal(len(likelihood.first)))
    slope = rng.standard_normal(len(point.vector))
    change = likelihood.structure(slope / 2).sparse
    np.fill_diagonal(change[0], np.diag(change[0]) / 2)
    grid, precision = blank.grid, point.precision.symbol
    expected = grid.band(precision @ grid.symbol(change) @ precision) * blank.support
    found = likelihood.structure(likelihood.preconditioned(point, slope)).sparse
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("lags_of_drivers", [(2,), (2, 2), (0, 2), (0, 0), (3, 1, 3)], ids=str)
def test_the_drivers_filter_is_recovered_from_its_low_rank_part(lags_of_drivers):
    rng, count = np.random.default_rng(0), len(lags_of_drivers)
    for _ in range(10):
        factor = rng.standard_normal((4, 12, count))
        factor *= np.arange(4)[:, None, None] <= np.array(lags_of_drivers)
        low_rank = factor_blocks(factor)
        sparse = low_rank.copy()
        sparse[0] += 20 * np.eye(12)
        problem = Problem(sparse, 24, sparse_penalty=1, rank_penalty=1)
        directions = directions_of(Estimate(sparse, factor, problem, 0 * sparse), count)
        found = factor_blocks(factor_of(directions, count))
        assert np.linalg.norm(found - low_rank) < 0.01 * np.linalg.norm(low_rank)


def test_most_nearly_singular_spectra_are_refitted_to_a_certificate():
    """With a preconditioner in single precision none is. At this conditioning a few still fail."""
    chain, certified = np.abs(np.subtract.outer(np.arange(12), np.arange(12))) == 1, 0
    for seed in range(10):
        y = np.random.default_rng(seed).standard_normal((1000, 12))
        y[:, 1::2] = y[:, ::2] + np.roll(y[:, ::2], 1, axis=0) + 0.005 * y[:, 1::2]
        lags = sample_lags(standardised(y * np.hanning(1000)[:, None]), 2)
        certified += certified_refit(independent(chain, 2, 32), lags, 0 * lags, 1e-5).converged
    assert certified >= 7
