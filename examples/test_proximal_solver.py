"""A small solver of your own, checked under pytest. Run it with `pytest examples`.

It solves the sparse-only problem at order 0, which is the graphical lasso, by proximal gradient
steps. From this folder, the command checks it too:

    slgm crosscheck --solver test_proximal_solver:proximal_gradient --families graphical-lasso
"""

import numpy as np
import pytest

from slgm_cvx.testing import assert_optimal, instances


def proximal_gradient(problem):
    """S and L, each of shape (1, m, m)."""
    covariance = problem.lags[0]
    # h counts each pair once, so each of its two entries pays half of the penalty.
    weights = problem.sparse_penalty / 2 * (1 - np.eye(len(covariance)))

    def loss(precision):
        levels = np.linalg.eigvalsh(precision)
        return np.sum(covariance * precision) - np.log(levels).sum() if levels[0] > 0 else np.inf

    precision, step = np.diag(1 / np.diag(covariance)), 1.0
    for _ in range(20_000):
        gradient = covariance - np.linalg.inv(precision)
        moved = precision - step * (gradient + gradient.T) / 2
        trial = np.sign(moved) * np.maximum(np.abs(moved) - step * weights, 0)
        change = trial - precision
        if loss(trial) > loss(precision) + np.sum(gradient * change + change**2 / (2 * step)):
            step /= 2
            continue
        precision = trial
        if np.abs(change).max() < 1e-6 * step:
            break
        step *= 1.2
    return precision[None], np.zeros_like(problem.lags)


@pytest.mark.parametrize(("name", "problem"), instances(5, seed=0, families=["graphical-lasso"]))
def test_proximal_gradient(name, problem):
    assert_optimal(problem, *proximal_gradient(problem))
