"""The sparse algebra of S − GG*, against dense matrices."""

import numpy as np
import pytest
from scipy.spatial.distance import squareform

from slgm_cvx.core.circulant import FrequencyGrid, factor_blocks
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.core.precision import precision_of

CHANNELS = 200
GRAPHS = {
    "empty": np.zeros((CHANNELS, CHANNELS), bool),
    "chain": np.abs(np.subtract.outer(*[np.arange(CHANNELS)] * 2)) == 1,
    "star": np.add.outer(*[np.arange(CHANNELS) == 7] * 2) & ~np.eye(CHANNELS, dtype=bool),
    "random": squareform(np.random.default_rng(0).random(19900) < 0.015),
    "dense": squareform(np.random.default_rng(0).random(19900) < 0.3),
}


def model(graph, order, drivers):
    rng = np.random.default_rng(1)
    sparse = rng.standard_normal((order + 1, CHANNELS, CHANNELS)) * (graph + np.eye(CHANNELS)) / 60
    sparse[0] += sparse[0].T + 2 * np.eye(CHANNELS)
    return sparse, rng.standard_normal((order + 1, CHANNELS, drivers)) / 60


@pytest.mark.parametrize(("order", "drivers"), [(0, 1), (2, 0), (2, 2)])
@pytest.mark.parametrize("name", GRAPHS)
def test_every_result_is_that_of_the_dense_matrix(name, order, drivers):
    sparse, factor = model(GRAPHS[name], order, drivers)
    grid = FrequencyGrid(order, 6 if order else 1)
    precision, symbol = (
        precision_of(grid.phases, sparse, factor),
        grid.symbol(sparse - factor_blocks(factor)),
    )
    assert precision.is_sparse == (name != "dense")
    covariance, (rows, columns) = np.linalg.inv(symbol), np.nonzero(GRAPHS["random"] | GRAPHS[name])
    matrices = symbol[:, :, :3] + 1
    for found, expected in [
        (precision.logdets, np.linalg.slogdet(symbol)[1]),
        (precision.symbol, symbol),
        (precision.diagonal, symbol.diagonal(0, 1, 2)),
        (precision.covariance, covariance),
        (precision.variances, covariance.diagonal(0, 1, 2)),
        (precision.covariances(rows, columns), covariance[:, rows, columns]),
        (precision.times(matrices), symbol @ matrices),
        (precision.solved(matrices), covariance @ matrices),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_matrix_that_is_just_indefinite_is_refused(name):
    grid = FrequencyGrid(1, 6)
    for drivers in (0, 2):
        sparse, factor = model(GRAPHS[name], 1, drivers)
        least = np.linalg.eigvalsh(grid.symbol(sparse - factor_blocks(factor))).min()
        sparse[0] -= (least - 1e-6) * np.eye(CHANNELS)
        assert np.isfinite(precision_of(grid.phases, sparse, factor).logdets).all()
        sparse[0] -= 2e-6 * np.eye(CHANNELS)
        with pytest.raises(np.linalg.LinAlgError):
            precision_of(grid.phases, sparse, factor)


def test_many_lags_of_many_channels_are_the_sums_of_their_products():
    rng = np.random.default_rng(0)
    trials = [rng.standard_normal((rows, 70)) for rows in (500, 3, 41)]
    sums = [sum(y[j:].T @ y[: len(y) - j] for y in trials if len(y) > j) for j in range(17)]
    np.testing.assert_allclose(pooled_lags(trials, 16), np.array(sums) / 544, rtol=0, atol=1e-14)
