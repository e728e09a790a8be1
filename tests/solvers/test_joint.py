"""Models that couple several problems, and variants that replace or constrain a term."""

import runpy
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from slgm_cvx import Problem, sample_lags, solve
from slgm_cvx.models import JointModel, PrimalModel
from slgm_cvx.simulate import random_model

EXAMPLE = runpy.run_path(Path(__file__).parents[2] / "examples" / "joint_models.py")
SERIES = random_model(8, order=0, n_edges=6, n_latent=0, seed=0).sample(600, seed=0)
COVARIANCES = np.array([sample_lags(part, 0)[0] for part in np.split(SERIES / SERIES.std(), 3)])
L1, COUPLING = 0.05, 0.04
# The other packages count both triangles of S, so their penalties are half of ours.
STATIC = [Problem(one[None], sparse_penalty=2 * L1, rank_penalty=np.inf) for one in COVARIANCES]


def lagged(channels, order, seed, **penalties):
    series = random_model(channels, order, n_edges=2, n_latent=1, seed=seed).sample(300, seed)
    penalties = {"sparse_penalty": 0.1, "rank_penalty": 0.2} | penalties
    return Problem(sample_lags(series * (1 + seed / 2), order), 2 * order + 4, **penalties)


def static_objective(precisions, coupling):
    fit = np.vdot(COVARIANCES, precisions) - np.linalg.slogdet(precisions)[1].sum()
    return fit + L1 * np.abs(precisions * (1 - np.eye(8))).sum() + COUPLING * coupling


def assert_brackets(certificate, value, channels):
    assert certificate.status == "optimal"
    assert certificate.dual_objective - 1e-7 <= value <= certificate.objective + 1e-5 * channels
    assert value == pytest.approx(certificate.objective, abs=1e-5 * channels)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "theirs"), [("group", "GGL"), ("fused", "FGL")])
def test_the_group_and_fused_models_are_those_of_gglasso(name, theirs):
    from gglasso.solver.admm_solver import ADMM_MGL

    start = np.array([np.eye(8)] * 3)
    found = ADMM_MGL(COVARIANCES, L1, COUPLING, theirs, start, tol=1e-10, rtol=1e-9)[0]["Theta"]
    pairs = found * (1 - np.eye(8))
    coupling = np.linalg.norm(pairs, axis=0) if name == "group" else np.abs(np.diff(pairs, axis=0))
    certificate = EXAMPLE["certified"](STATIC, EXAMPLE[name], 2 * COUPLING)
    assert_brackets(certificate, static_objective(found, coupling.sum()), 8)


@pytest.mark.slow
def test_the_time_varying_model_is_that_of_regain():
    from regain.covariance.time_graphical_lasso_ import time_graphical_lasso

    options = {"psi": "laplacian", "tol": 1e-10, "rtol": 1e-9, "max_iter": 5000, "init": "zeros"}
    # It penalises the diagonal too, which this shift removes.
    found = time_graphical_lasso(COVARIANCES - L1 * np.eye(8), L1, beta=COUPLING, **options)[0]
    certificate = EXAMPLE["certified"](STATIC, EXAMPLE["time_varying"], COUPLING)
    assert_brackets(certificate, static_objective(found, (np.diff(found, axis=0) ** 2).sum()), 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group", "fused", "time_varying"])
def test_each_coupling_is_certified_with_lags_and_drivers(name):
    problems = [lagged(4, 1, seed) for seed in range(3)]
    certificate = EXAMPLE["certified"](problems, EXAMPLE[name], 0.05)
    assert certificate.status == "optimal"
    assert certificate.dual_objective > sum(solve(one).objective for one in problems)
    assert any(low_rank.any() for low_rank in certificate.low_rank)


@pytest.mark.slow
def test_a_coupling_alone_can_make_the_graphs_sparse():
    problems = [replace(problem, sparse_penalty=0) for problem in STATIC]
    certificate = EXAMPLE["certified"](problems, EXAMPLE["group"], 0.3)
    assert certificate.status == "optimal"
    assert 0 < len(certificate.edges[0]) < 20
    assert all(first == second for first, second in combinations(certificate.edges, 2))


def test_problems_of_different_sizes_share_a_constraint():
    problems = lagged(3, 1, 0), lagged(4, 0, 1, rank_penalty=np.inf)
    joint, apart = JointModel(problems), [solve(one, tol=1e-8) for one in problems]
    free = joint.extended()
    free.solve("SCS", eps=1e-8)
    assert_brackets(joint.certify(program=free), sum(one.objective for one in apart), 7)
    first, second = (model.sparse[0][0, 1] for model in joint.models)
    tied = joint.extended([first - second == 0.3])
    value = tied.solve("SCS", eps=1e-8)
    assert_brackets(certificate := joint.certify(program=tied), value, 7)
    assert certificate.sparse[0][0, 0, 1] - certificate.sparse[1][0, 0, 1] == pytest.approx(0.3)
    assert "left over" in joint.certify(program=free).message


def test_the_public_parts_have_the_data_units_and_add_up():
    model = PrimalModel(problem := lagged(4, 1, 2))
    solution = model.solve(tol=1e-7)
    terms = model.likelihood_term.value, model.sparse_term.value, model.rank_term.value
    assert sum(terms) == pytest.approx(solution.objective, abs=1e-5)
    assert terms[1] == pytest.approx(0.1 * model.sparse_norm.value)
    assert terms[2] == pytest.approx(0.2 * np.trace(solution.low_rank[0]), abs=1e-4)
    symbols = model.sparse_symbol[1], model.low_rank_symbol[1]
    sparse, low_rank = (real.value + 1j * imaginary.value for real, imaginary in symbols)
    spectrum = solution.spectrum([1 / problem.period])[0]
    np.testing.assert_allclose((sparse - low_rank) @ spectrum, np.eye(4), atol=1e-3)


def test_a_term_can_be_replaced_or_constrained():
    model = PrimalModel(problem := lagged(4, 1, 0))
    plain = solve(problem, tol=1e-8)
    model.solve()
    size = model.sparse_norm.value
    # The constrained form has the penalised form's optimum, less that penalty.
    rest = cp.Minimize(model.likelihood_term + model.rank_term)
    program = cp.Problem(rest, [*model.constraints, model.sparse_norm <= size])
    program.solve("SCS", eps=1e-9)
    certificate = model.certify(program=program)
    assert (
        certificate.dual_objective - 1e-4
        <= plain.objective - 0.1 * size
        <= certificate.objective + 1e-4
    )
    assert certificate.gap < 1e-3

    program = model.extended([cp.trace(model.low_rank_symbol[0][0]) <= 0.01])
    value = program.solve("SCS", eps=1e-9)
    assert_brackets(model.certify(program=program), value, 4)
    program = cp.Problem(cp.Minimize(model.likelihood_term + model.sparse_term), model.constraints)
    with pytest.raises(ValueError, match="only sparse_term can be left out"):
        model.certify(program=program)
