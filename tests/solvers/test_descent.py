"""The descent that opens a solve that is static or wide."""

from dataclasses import replace

import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, LatentGraphicalModel, Problem, audit, sample_lags, solve
from slgm_cvx.core.precision import inverses_and_logdets
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Estimate
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers import default
from slgm_cvx.solvers.descent import method
from slgm_cvx.solvers.descent.objective import Objective, may_gain, new_columns
from slgm_cvx.solvers.directions import directions_of
from slgm_cvx.solvers.dispatch import estimate_quietly, solve_quietly
from tests.support import assert_certificate_holds, fmri_problem, random_problem, standardised


def static_problem(seed=0, channels=12, **changes):
    return replace(random_problem(seed, channels=channels, order=0, period=1), **changes)


# Wide problems compile the sweeps.
pytestmark = pytest.mark.slow


def wide_problem(channels=80, order=1, strength=0.8, **changes):
    truth = random_model(
        channels, order, n_edges=channels, n_latent=2, latent_strength=strength, seed=0
    )
    lags = sample_lags(standardised(truth.sample(3000, 0)), order)
    return Problem(lags, **{"period": 10, "sparse_penalty": 0.2, "rank_penalty": 0.7} | changes)


@pytest.mark.parametrize(("order", "period"), [(0, 1), (2, 7)])
def test_the_gradient_is_that_of_the_objective(order, period):
    problem = random_problem(0, channels=12, order=order, period=period, sparse_penalty=0)
    objective, rng = Objective(StandardForm(problem), single=False), np.random.default_rng(0)
    sparse = np.full(problem.lags.shape, 0.02)
    sparse[0] += 2 * np.eye(12)
    vector = objective.vector(sparse, 0.05 * rng.standard_normal((order + 1, 12, 2)))
    here, step = objective.at(vector), 1e-6 * rng.standard_normal(len(vector))
    assert here.factor.size
    change = objective.at(vector + step).value - objective.at(vector - step).value
    assert change == pytest.approx(2 * objective.gradient(here) @ step, rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [{}, {"sparse_norm": "l1"}, {"sparse_norm": "l2"}, {"rank_penalty": np.inf}, {"order": 2}],
    ids=str,
)
def test_a_wide_problem_is_certified_without_the_admm(changes, monkeypatch):
    monkeypatch.setattr(default, "Stages", None)
    solution = solve(wide_problem(**changes), tol=1e-3)
    assert_certificate_holds(solution)
    assert solution.low_rank.any() == ("rank_penalty" not in changes)


def test_the_descent_depends_on_neither_threads_nor_the_order_of_the_channels():
    problem, order = wide_problem(), np.random.default_rng(0).permutation(80)
    one, two = (solve(problem, threads=count) for count in (1, 2))
    np.testing.assert_array_equal(one.sparse, two.sparse)
    other = solve(replace(problem, lags=problem.lags[:, order][:, :, order]))
    np.testing.assert_allclose(other.sparse, one.sparse[:, order][:, :, order], atol=2e-3)


def test_a_loose_descent_settles_so_that_rounding_does_not_choose_its_answer():
    loose, tight = (solve(wide_problem(), tol=tol) for tol in (1e-3, 1e-6))
    assert loose.objective == pytest.approx(tight.objective, abs=80 * 3e-6)
    assert np.linalg.norm(loose.low_rank - tight.low_rank) < 5e-3 * np.linalg.norm(tight.low_rank)


def test_the_admm_finishes_where_drivers_dominate():
    solution = solve(wide_problem(strength=0.995, rank_penalty=0.05), tol=1e-3)
    assert solution.status == "optimal"
    assert audit(solution, tol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_descent_alone_reaches_the_optimum_of_the_admm_alone(seed, monkeypatch):
    weights = np.triu(np.random.default_rng(seed).choice([0, 0.2, 0.3, np.inf], (30, 30)), 1)
    problem = static_problem(seed, 30, sparse_penalty=weights + weights.T, rank_penalty=0.8)
    with monkeypatch.context() as patch:
        patch.setattr(default, "Stages", None)
        descended = solve(problem)
    monkeypatch.setattr(default, "descend", lambda *_: None)
    assert_certificate_holds(descended)
    assert descended.objective == pytest.approx(solve(problem, tol=1e-8).objective, abs=30e-5)


def test_an_ill_conditioned_covariance_is_certified():
    problem = Problem(fmri_problem().lags[:1], sparse_penalty=0.002, rank_penalty=0.005)
    assert_certificate_holds(solve(problem, tol=1e-8))


def test_a_descent_cut_short_is_not_called_optimal():
    with pytest.warns(ConvergenceWarning):
        solution = solve(static_problem(), max_iter=2)
    assert (solution.status, solution.iterations) == ("iteration_limit", 2)
    assert_certificate_holds(solution)


def test_the_search_for_columns_is_skipped_only_where_it_finds_none(monkeypatch):
    answers = set()

    def checked(*given):
        answers.add((answer := may_gain(*given), bool(new_columns(*given).size)))
        return answer

    monkeypatch.setattr(method, "may_gain", checked)
    solve(wide_problem())
    assert answers - {(True, False)} == {(True, True), (False, False)}


def test_a_warm_start_at_the_optimum_takes_no_step():
    problem = static_problem()
    assert solve(problem, warm_start=solve(problem, tol=1e-12)).iterations == 0


@pytest.mark.parametrize("size", [5, 33, 150])
def test_the_inverse_by_halves_is_lapacks(size):
    roots = np.random.default_rng(0).standard_normal((3, size, 4 * size)).view(complex)
    matrices = roots @ roots.conj().mT
    inverses, logdets = inverses_and_logdets(matrices)
    np.testing.assert_allclose(inverses, np.linalg.inv(matrices), rtol=0, atol=1e-13)
    np.testing.assert_allclose(logdets, np.linalg.slogdet(matrices)[1], rtol=1e-12)
    matrices[2] -= 1.01 * np.linalg.eigvalsh(matrices[2])[0] * np.eye(size)
    with pytest.raises(np.linalg.LinAlgError):
        inverses_and_logdets(matrices)


def test_a_wide_warm_start_keeps_its_drivers_in_any_units():
    problem = wide_problem()
    problem = replace(problem, lags=50 * problem.lags, sparse_penalty=10, rank_penalty=35)
    nearby = replace(problem, rank_penalty=34.9)
    warm = solve(nearby, tol=1e-3, warm_start=solve(problem, tol=1e-3))
    cold = solve(nearby, tol=1e-3)
    assert_certificate_holds(warm)
    assert warm.iterations < cold.iterations / 3


def test_a_static_step_on_correlated_channels_seldom_backtracks(monkeypatch):
    rng, evaluations, at = np.random.default_rng(0), [], Objective.at
    series = rng.standard_normal((2000, 40)).cumsum(axis=1)
    monkeypatch.setattr(Objective, "at", lambda *given: evaluations.append(1) or at(*given))
    lags = sample_lags(standardised(series), 0)
    solution = solve(Problem(lags, sparse_penalty=0.1, rank_penalty=0.5))
    assert_certificate_holds(solution)
    assert len(evaluations) < 1.4 * solution.iterations


def test_an_estimate_is_the_optimum_with_its_directions_and_starts_a_short_solve():
    problem = wide_problem(channels=200, period=16)
    estimate, best = estimate_quietly(problem, 1e-4, None, None, None), solve(problem, tol=2e-6)
    assert isinstance(estimate, Estimate)
    np.testing.assert_allclose(estimate.sparse, best.sparse, atol=5e-3)
    few, every = directions_of(estimate, 2), directions_of(replace(best, factor=None))
    assert few.vectors.shape[2] < 50 < every.vectors.shape[2]
    np.testing.assert_allclose(few.gains(1), every.gains(1), atol=3e-3)
    bands = [one.weighted(1 / (1 + one.ratios), 1) for one in (few, every)]
    np.testing.assert_allclose(*bands, atol=5e-3)
    ratios = [one.largest_ratio_beyond(2, -best.deviation) for one in (few, every)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-2)
    certified = solve_quietly(problem, warm_start=estimate)
    assert (certified.status, "admm" in certified.methods) == ("optimal", False)


def test_without_memory_for_the_admm_a_wide_solve_ends_uncertified(monkeypatch):
    problem = wide_problem()
    monkeypatch.setenv("SLGM_MEMORY_LIMIT_GB", "0.02")
    assert solve(problem, tol=1e-3).status == "optimal"
    monkeypatch.setattr(method, "_MOST_SETBACKS", 0)
    with pytest.warns(ConvergenceWarning, match="the ADMM would need about"):
        assert solve(problem).status == "inaccurate"


def test_aliasing_does_not_leave_the_certificate_of_a_wide_fit_to_the_admm():
    series = random_model(90, 2, n_edges=90, n_latent=3, seed=2).sample(3000, 2)
    model = LatentGraphicalModel().fit(series)
    assert (model.n_latent_, model.solution_.methods) == (3, ("descent",))
    assert_certificate_holds(model.solution_)
