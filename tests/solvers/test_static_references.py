"""Order 0 against other libraries. They penalise both triangles, so their weight is a / 2."""

import numpy as np
import pytest
from gglasso.solver.single_admm_solver import ADMM_SGL
from sklearn.covariance import graphical_lasso

from slgm_cvx import solve
from tests.support import random_problem

pytestmark = pytest.mark.parametrize("seed", range(3))


@pytest.mark.filterwarnings("ignore:Objective did not converge")
def test_sparse_only_model_is_the_graphical_lasso(seed):
    problem = random_problem(seed, channels=12, order=0, period=1, rank_penalty=np.inf)
    _, precision = graphical_lasso(problem.lags[0].copy(), 0.1, tol=1e-10, enet_tol=1e-12)
    solution = solve(problem, tol=1e-13)
    np.testing.assert_allclose(solution.sparse[0], precision, atol=1e-5)
    np.testing.assert_array_equal(solution.sparse[0] != 0, precision != 0)


@pytest.mark.slow
def test_latent_model_is_gglassos(seed):
    problem = random_problem(seed, channels=12, order=0, period=1)
    found, _ = ADMM_SGL(
        problem.lags[0].copy(), 0.1, np.eye(12), latent=True, mu1=0.25, tol=1e-11, rtol=1e-11,
        max_iter=20_000,
    )  # fmt: skip
    solution = solve(problem, tol=1e-10)
    assert np.trace(found["L"]) > 0.1
    np.testing.assert_allclose(solution.sparse[0], found["Theta"], atol=1e-4)
    np.testing.assert_allclose(solution.low_rank[0], found["L"], atol=1e-4)
