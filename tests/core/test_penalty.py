import cvxpy as cp
import numpy as np
import pytest

from slgm_cvx.core.circulant import inner
from slgm_cvx.core.penalty import Pairs

RADII = np.array([0.0, 0.3, 1.0, 2.5, 50.0, np.inf])


def random_rows(order):
    return np.random.default_rng(order).standard_normal((len(RADII), 2 * order + 1))


@pytest.mark.parametrize("order", [0, 1, 4])
def test_projection_matches_cvxpy(order):
    pairs = Pairs(4, order)
    target = pairs.scatter(random_rows(order))
    blocks = [cp.Variable((4, 4), symmetric=j == 0) for j in range(order + 1)]
    distance = sum((2 if j else 1) * cp.sum_squares(z - target[j]) for j, z in enumerate(blocks))
    balls = [
        sum(cp.abs(z[p, q]) + cp.abs(z[q, p]) for z in blocks) <= radius
        for p, q, radius in zip(*np.triu_indices(4, 1), RADII, strict=True)
        if radius < np.inf
    ]
    cp.Problem(cp.Minimize(distance), balls).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    projected = pairs.scatter(pairs.project(pairs.gather(target), RADII))
    np.testing.assert_allclose(projected, [z.value for z in blocks], atol=1e-7)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_moreau_decomposition_attains_the_penalty_and_has_exact_zeros(order):
    pairs, rows = Pairs(4, order), random_rows(order)
    dual = pairs.project(rows, RADII)
    prox = rows - dual
    assert not prox[-2:].any()
    assert not dual[0].any()
    penalty = RADII[:-1] @ pairs.norms(prox)[:-1]
    assert inner(pairs.scatter(dual), pairs.scatter(prox)) == pytest.approx(penalty)


def test_norms_by_hand():
    blocks = np.array([[[9, 0.5], [0.5, 9]], [[9, -0.1], [0.4, 9]]])
    pairs = Pairs(2, 1)
    assert pairs.norms(pairs.gather(blocks)) == pytest.approx([0.8])
    assert pairs.dual_norms(pairs.gather(blocks)) == pytest.approx([1.5])
