"""Add constraints and a penalty to the CVXPY model, and certify the result."""

import cvxpy as cp

from slgm_cvx import Problem, sample_lags
from slgm_cvx.models import PrimalModel
from slgm_cvx.simulate import random_model

series = random_model(5, order=1, n_edges=3, n_latent=1, seed=0).sample(500, seed=0)
problem = Problem(sample_lags(series, order=1), period=8, sparse_penalty=0.1, rank_penalty=0.15)

model = PrimalModel(problem)
custom = model.extended(
    constraints=[
        model.sparse[0][0, 1] == 0,  # channels 0 and 1 have no simultaneous link
        cp.trace(model.low_rank[0]) <= 0.2,  # the drivers are weak
    ],
    penalty=0.5 * cp.sum_squares(model.sparse[1]),  # lagged links are small
)
custom.solve("SCS", eps=1e-8)

certificate = model.certify(program=custom)
print(certificate.message)
print(f"the optimum is between {certificate.dual_objective:.7f} and {certificate.objective:.7f}")
print(f"the extension costs {certificate.objective - model.solve().objective:.4f}")
