import numpy as np
import pytest

from slgm_cvx.core.circulant import FrequencyGrid, combine, inner
from tests.support import dense, dense_from_symbol, first_blocks

pytestmark = pytest.mark.parametrize(
    ("order", "period"), [(0, 1), (0, 2), (0, 5), (1, 3), (1, 4), (2, 5), (2, 8), (3, 11)]
)


def random_blocks(seed, order):
    blocks = np.random.default_rng(seed).standard_normal((order + 1, 3, 3))
    blocks[0] += blocks[0].T + 30 * np.eye(3)
    return blocks


def test_symbol_describes_the_dense_matrix(order, period):
    blocks = random_blocks(0, order)
    symbol = FrequencyGrid(order, period).symbol(blocks)
    np.testing.assert_allclose(dense_from_symbol(symbol, period), dense(blocks, period), atol=1e-12)
    assert np.iscomplexobj(symbol) == (order > 0)


def test_band_of_an_inverse_is_the_band_of_the_dense_inverse(order, period):
    grid, blocks = FrequencyGrid(order, period), random_blocks(1, order)
    expected = first_blocks(np.linalg.inv(dense(blocks, period)), 3, order)
    np.testing.assert_allclose(grid.band(np.linalg.inv(grid.symbol(blocks))), expected, atol=1e-14)


def test_logdet_and_inner_product_are_the_dense_ones_over_the_period(order, period):
    grid, first, second = FrequencyGrid(order, period), *(random_blocks(s, order) for s in (2, 3))
    one, other = dense(first, period), dense(second, period)
    assert grid.mean_logdet(grid.symbol(first)) == pytest.approx(np.linalg.slogdet(one)[1] / period)
    assert inner(first, second) == pytest.approx(np.trace(one @ other) / period)


def test_logdet_of_an_indefinite_symbol_is_minus_infinity(order, period):
    grid, blocks = FrequencyGrid(order, period), random_blocks(4, order)
    blocks[0] -= np.diag([0, 70, 70])  # the determinant stays positive
    assert grid.mean_logdet(grid.symbol(blocks)) == -np.inf


def test_products_with_thin_matrices_are_those_of_the_whole_symbols(order, period):
    grid, rng = FrequencyGrid(order, period), np.random.default_rng(0)
    blocks = grid.band(grid.symbol(rng.standard_normal((order + 1, 5, 5))))
    first, second = (combine(grid.phases, rng.standard_normal((order + 1, 5, 2))) for _ in "ab")
    np.testing.assert_allclose(grid.symbol_times(blocks, first), grid.symbol(blocks) @ first)
    whole = grid.band(grid.hermitian(first @ second.conj().mT))
    np.testing.assert_allclose(grid.band_of_product(first, second), whole, atol=1e-12)
