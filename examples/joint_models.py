"""Three models that couple several problems: the group, fused and time-varying graphical lassos.

Each works at any order and with hidden drivers, and its optimum is certified. At order 0 without
drivers, they are the models of GGLasso and regain.
"""

from itertools import pairwise

import cvxpy as cp
import numpy as np

from slgm_cvx import Problem, sample_lags
from slgm_cvx.models import JointModel
from slgm_cvx.simulate import random_model


def entries(model):
    """A row for each pair p < q, with its entries of S at every lag."""
    p, q = np.triu_indices(model.problem.n_channels, 1)
    lagged = [block.T for block in model.sparse[1:]]
    return cp.vstack([block[p, q] for block in model.sparse + lagged]).T


def group(joint):
    """The problems share their edges: a pair is penalised by its length over all of them."""
    return cp.sum(cp.norm(cp.hstack([entries(model) for model in joint.models]), 2, axis=1))


def fused(joint):
    """Neighbouring problems have the same entries, except where the data show a difference."""
    return sum(cp.sum(cp.abs(entries(a) - entries(b))) for a, b in pairwise(joint.models))


def time_varying(joint):
    """S moves smoothly from one window of time to the next."""
    steps = (zip(a.sparse, b.sparse, strict=True) for a, b in pairwise(joint.models))
    return sum(cp.sum_squares(after - before) for step in steps for before, after in step)


def certified(problems, coupling, weight):
    joint = JointModel(problems)
    program = joint.extended(penalty=weight * coupling(joint))
    program.solve("SCS", eps=1e-8)
    return joint.certify(program=program)


if __name__ == "__main__":
    series = random_model(5, order=1, n_edges=3, n_latent=1, seed=0).sample(900, seed=0)
    windows = np.split(series / series.std(axis=0), 3)
    problems = [
        Problem(sample_lags(window, order=1), period=8, sparse_penalty=0.15, rank_penalty=0.3)
        for window in windows
    ]
    for coupling in (group, fused, time_varying):
        certificate = certified(problems, coupling, weight=0.1)
        print(coupling.__name__, certificate.message, *certificate.edges, sep="\n  ")
