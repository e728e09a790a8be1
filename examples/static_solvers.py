r"""Check scikit-learn, GGLasso and regain, which solve the problem of order 0. From this folder:

    slgm crosscheck --order 0 --solver static_solvers:scikit_learn \
        --solver static_solvers:gglasso --solver static_solvers:regain

All three count both triangles of S, so each entry pays half of our sparse penalty. Expect
findings on badly scaled instances, where GGLasso and regain can run out of iterations.
"""

import numpy as np


def halved_penalty(problem):
    """They take one finite number. Raising NotImplementedError skips an instance."""
    if np.ndim(problem.sparse_penalty):
        raise NotImplementedError
    return problem.sparse_penalty / 2


def scikit_learn(problem):
    from sklearn.covariance import graphical_lasso

    if problem.rank_penalty < np.inf:
        raise NotImplementedError
    alpha = halved_penalty(problem)
    return graphical_lasso(problem.lags[0].copy(), alpha, tol=1e-8, enet_tol=1e-10)[1], None


def gglasso(problem):
    from gglasso.solver.single_admm_solver import ADMM_SGL

    # Its steps suit variances near 1.
    unit, latent = np.diag(problem.lags[0]).mean(), problem.rank_penalty < np.inf
    found, _ = ADMM_SGL(
        problem.lags[0] / unit,
        halved_penalty(problem) / unit,
        np.eye(problem.n_channels),
        latent=latent,
        mu1=problem.rank_penalty / unit,
        tol=1e-10,
        rtol=1e-9,
        max_iter=20_000,
    )
    return found["Theta"] / unit, found["L"] / unit if latent else None


def regain(problem):
    from regain.covariance.latent_graphical_lasso_ import latent_graphical_lasso

    # It penalises the diagonal too. That adds α·tr(S−L) + α·tr L, which these shifts remove.
    unit = np.diag(problem.lags[0]).mean()
    alpha = halved_penalty(problem) / unit
    sparse, low_rank, *_ = latent_graphical_lasso(
        problem.lags[0] / unit - alpha * np.eye(problem.n_channels),
        alpha=alpha,
        tau=min(problem.rank_penalty / unit, 1e6) - alpha,
        init="zeros",
        tol=1e-10,
        rtol=1e-9,
        max_iter=20_000,
        compute_objective=False,
    )
    return sparse / unit, low_rank / unit
