import numpy as np
import pytest

from slgm_cvx import sample_lags
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.simulate import random_model


@pytest.mark.parametrize(
    ("order", "n_edges", "n_latent"), [(0, 5, 2), (1, 0, 0), (3, 28, 1), (8, 4, 3)]
)
def test_the_model_has_the_structure_asked_for(order, n_edges, n_latent):
    model = random_model(8, order, n_edges=n_edges, n_latent=n_latent, seed=1)
    grid = FrequencyGrid(order, 1001)
    assert len(model.edges) == n_edges == model.adjacency.sum() / 2
    assert np.linalg.eigvalsh(grid.symbol(model.sparse - model.low_rank)).min() > 0
    levels = np.linalg.eigvalsh(grid.symbol(model.low_rank))
    assert levels.min() > -1e-12
    assert set((levels > 1e-10).sum(axis=1)) == {n_latent}


@pytest.mark.parametrize("order", [0, 2])
def test_a_long_series_has_the_models_lags(order):
    model = random_model(4, order, n_edges=3, n_latent=1, latent_strength=0.7, seed=2)
    grid = FrequencyGrid(order, 512)
    expected = grid.band(np.linalg.inv(grid.symbol(model.sparse - model.low_rank)))
    assert order == 0 or np.abs(expected - expected.mT).max() > 0.1  # time's direction shows
    np.testing.assert_allclose(sample_lags(model.sample(200_000, 3), order), expected, atol=0.03)


def test_seeds_decide_everything():
    def draw(model_seed, series_seed):
        return random_model(4, 1, n_edges=2, n_latent=1, seed=model_seed).sample(9, series_seed)

    assert draw(0, 0).shape == (9, 4)
    np.testing.assert_array_equal(draw(0, 0), draw(0, 0))
    assert not np.allclose(draw(0, 0), draw(1, 0))
    assert not np.allclose(draw(0, 0), draw(0, 1))


@pytest.mark.parametrize("changes", [{"n_edges": 7}, {"n_latent": 4}, {"edge_strength": 1}])
def test_impossible_models_are_refused(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        random_model(4, 1, **{"n_edges": 1, "n_latent": 1} | changes)
