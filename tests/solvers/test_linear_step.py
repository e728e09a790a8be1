import numpy as np
import pytest

from slgm_cvx import Problem, sample_lags
from slgm_cvx.core.arrays import diagonals, pack
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.admm.coupling import Coupling
from slgm_cvx.solvers.admm.metric import Metric


def random_metric(rng, form, on_graph):
    basis, copied = rng.standard_normal((4, 4)), np.array([1, 0, 0, 1, 0, 1], bool)
    if not on_graph:
        basis, copied = np.linalg.qr(basis).Q, np.ones(6, bool)
    profile = np.ones((2, len(form.grid.weights)))
    profile[0] = rng.uniform(0.3, 3, profile.shape[1])
    steps = np.array([1e-3, 2, 2, 0.1, 2, 2])[copied]
    gains, step = rng.uniform(0.3, 3, (2, 4)), np.inf if on_graph else 2
    return Metric(basis, np.linalg.inv(basis).T, profile, gains, step, copied, steps)


@pytest.mark.parametrize("on_graph", [False, True])
@pytest.mark.parametrize("period", [7, 8])
def test_the_linear_step_minimises_its_objective(period, on_graph):
    rng = np.random.default_rng(0)
    lags = sample_lags(rng.standard_normal((50, 4)), 2)
    form = StandardForm(Problem(lags, period, sparse_penalty=0.1, rank_penalty=0.2))
    metric = random_metric(rng, form, on_graph)
    pairs, grid = form.pairs.among(metric.copied), form.grid

    def measured(precision, low_rank):
        symbols = pack(np.stack([grid.symbol(precision), grid.symbol(low_rank)]))
        symbols = metric.basis.T @ symbols @ metric.basis * metric.entry_scales[:, None]
        symbols *= (metric.profile * np.sqrt(grid.weights))[:, :, None, None]
        return symbols, pairs.gather(precision + low_rank) * np.sqrt(2 * metric.pair_steps)[:, None]

    def random_direction():
        sparse = pairs.scatter(rng.standard_normal((len(pairs.first), 5)))
        diagonals(sparse)[:] = rng.standard_normal((3, 4))
        low_rank = rng.standard_normal((3, 4, 4))
        low_rank[0] += low_rank[0].T.copy()
        return sparse - low_rank, low_rank

    targets = [rng.standard_normal(part.shape) for part in measured(*random_direction())]
    coupling = Coupling(form, metric, Workers(1))
    modes, rows = coupling.solve(*targets)
    blocks = coupling.blocks(modes)
    found = measured(*blocks)
    np.testing.assert_allclose(coupling.symbols(modes, slice(None)), found[0], atol=1e-9)
    np.testing.assert_allclose(rows, found[1], atol=1e-9)
    np.testing.assert_allclose(form.pairs.gather(sum(blocks))[~metric.copied], 0, atol=1e-9)
    for _ in range(5):
        direction = random_direction()
        slope = inner(form.lags, direction[0]) + inner(form.rank_weight, direction[1])
        for move, value, target in zip(measured(*direction), found, targets, strict=True):
            slope += np.vdot(move, value - target)
        assert abs(slope) < 1e-8
