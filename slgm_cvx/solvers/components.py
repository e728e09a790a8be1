"""The exact split of a problem without L into groups of channels that no edge can join.

Between two groups, every pair's lags lie within its penalty. So a block-diagonal Σ is feasible, and
the groups' optima and certificates together are those of the whole problem.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.certificate import DualPoint, PrimalPoint
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Solution
from slgm_cvx.solvers.shared.run import Run

# A solve has a fixed cost, so smaller components are solved together, about so many at a time.
_GROUP_SIZE = 128


def channel_groups(form: StandardForm) -> list[Array]:
    """Unions of connected components, or none if the split would save little."""
    if form.has_low_rank or form.channels < 2 * _GROUP_SIZE:
        return []
    from scipy.sparse import coo_array, csgraph  # slow to load, and most solves do without it

    pairs = form.pairs
    linked = pairs.dual_norms(pairs.gather(form.lags)) > form.radii
    ends, shape = (pairs.first[linked], pairs.second[linked]), form.units.shape
    labels = csgraph.connected_components(coo_array((linked[linked], ends), shape), False)[1]
    sizes = np.bincount(labels)
    if sizes.max() > 0.8 * form.channels:
        return []
    by_size, groups = np.argsort(sizes, kind="stable"), np.empty_like(sizes)
    groups[by_size] = np.cumsum(sizes[by_size]) // _GROUP_SIZE
    return [np.flatnonzero(groups[labels] == group) for group in np.unique(groups)]


def solve_groups(run: Run, groups: list[Array], solve: Callable[[Run], Solution]) -> None:
    """Give `run` the points that the groups' solutions make together, if each has both."""
    form, iterations = run.form, 0
    penalties = form.problem.sparse_penalty / form.units
    sparse, deviation, upper, lower = np.zeros_like(form.lags), -form.lags, 0.0, 0.0
    covariance = np.zeros((len(form.grid.weights), *form.units.shape), form.grid.phases.dtype)
    run.methods.append("components")
    for group in groups:
        block = (..., group[:, None], group)
        problem = replace(form.problem, lags=form.lags[block], sparse_penalty=penalties[block])
        part = solve(run.nested(problem, run.target))
        run.methods += part.methods
        if not np.isfinite(part.gap):
            return
        sparse[block], deviation[block] = part.sparse, part.deviation
        covariance[block] = part.covariance_symbol[: len(covariance)]
        upper, lower = upper + part.objective, lower + part.dual_objective
        iterations = max(iterations, part.iterations)
    run.iterations += iterations
    run.keep(PrimalPoint(sparse, np.zeros_like(sparse), upper, proves_unbounded=False))
    run.keep(DualPoint(covariance, np.zeros_like(covariance), deviation, lower))
    run.record()
