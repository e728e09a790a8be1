import cvxpy as cp
import numpy as np
import pytest

from slgm_cvx.core.circulant import inner
from slgm_cvx.core.penalty import NORMS
from slgm_cvx.core.scaling import Pairs
from tests.support import EXPONENTS

RADII = np.array([0.0, 0.3, 1.0, 2.5, 50.0, np.inf])


def random_rows(order):
    return np.random.default_rng(order).standard_normal((len(RADII), 2 * order + 1))


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("order", [0, 1, 4])
def test_projection_matches_cvxpy(order, norm):
    pairs = Pairs(4, order, norm)
    rows, weights = random_rows(order), np.r_[2, np.ones(2 * order)]
    for metric in (None, 10 ** np.random.default_rng(1).uniform(-1, 1, rows.shape)):
        point = cp.Variable(rows.shape)
        distance = cp.sum(cp.multiply(1 if metric is None else metric, (point - rows) ** 2))
        balls = [
            cp.norm(cp.multiply(weights, point[pair]), EXPONENTS[norm][1]) <= radius
            for pair, radius in enumerate(RADII[:-1])
        ]
        cp.Problem(cp.Minimize(distance), balls).solve("SCS", eps=1e-11)
        np.testing.assert_allclose(pairs.project(rows, RADII, metric), point.value, atol=1e-7)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("order", [0, 1, 4])
def test_moreau_decomposition_attains_the_penalty_and_has_exact_zeros(order, norm):
    pairs, rows = Pairs(4, order, norm), random_rows(order)
    dual = pairs.project(rows, RADII)
    prox = rows - dual
    assert not prox[-2:].any()
    assert not dual[0].any()
    penalty = RADII[:-1] @ pairs.norms(prox)[:-1]
    assert inner(pairs.scatter(dual), pairs.scatter(prox)) == pytest.approx(penalty)


@pytest.mark.parametrize(
    ("norm", "value", "dual"), [("max", 0.8, 1.5), ("l2", 0.93**0.5, 1.17**0.5), ("l1", 1.5, 1)]
)
def test_norms_by_hand(norm, value, dual):
    blocks = np.array([[[9, 0.5], [0.5, 9]], [[9, -0.1], [0.4, 9]]])
    pairs = Pairs(2, 1, norm)
    assert pairs.norms(pairs.gather(blocks)) == pytest.approx([value])
    assert pairs.dual_norms(pairs.gather(blocks)) == pytest.approx([dual])
