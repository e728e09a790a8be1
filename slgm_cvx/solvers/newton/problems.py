"""The reciprocal primal and the exact dual, as `central_path` takes them."""

from collections.abc import Iterator

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import feasible_dual, feasible_primal, sparsified
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.completion import independent_precision
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.newton.barrier import Term, central_path
from slgm_cvx.solvers.run import Run


def solve_primal(run: Run) -> None:
    """The variables are the entries of S and of L, and a bound on each pair's term of h."""
    form, grid = run.form, run.form.grid
    own, width = _diagonal_basis(form), 2 * grid.order + 1
    paying = np.flatnonzero((form.radii > 0) & (form.radii < np.inf))
    in_sparse = np.concatenate([own, _pair_basis(form, form.radii < np.inf)])
    in_low_rank = np.concatenate([own, _pair_basis(form, form.radii >= 0)])
    in_low_rank = in_low_rank if form.has_low_rank else own[:0]
    sparse, low_rank = np.zeros(
        (2, len(in_sparse) + len(in_low_rank) + len(paying), *own.shape[1:])
    )
    sparse[: len(in_sparse)], low_rank[len(in_sparse) :][: len(in_low_rank)] = (
        in_sparse,
        in_low_rank,
    )
    bounds = np.eye(len(sparse))[:, len(sparse) - len(paying) :]

    def symbols(basis: Array, barrier: bool) -> Term:
        slopes = np.array([grid.symbol(blocks) for blocks in basis])
        return Term(0 * slopes[0], slopes, grid.weights, barrier)

    terms = [symbols(sparse - low_rank, False)]
    cost = np.array([inner(form.lags, blocks) for blocks in sparse - low_rank])
    cost += bounds @ form.radii[paying]
    start = np.stack([independent_precision(form), 0 * form.lags])
    if form.has_low_rank:
        terms.append(symbols(low_rank, True))
        cost += [inner(form.rank_weight, blocks) for blocks in low_rank]
        diagonals(start[:, 0])[:] += 1 / form.trace_weights
    entries = np.array([form.pairs.gather(blocks)[paying] for blocks in sparse])
    entries *= np.r_[1, np.full(width - 1, 2)]
    margins = np.hstack([bounds[:, :, None] - entries, bounds[:, :, None] + entries])
    terms.append(Term.positive(np.zeros(margins[0].size), margins.reshape(len(sparse), -1)))
    point = np.tensordot(sparse, start[0], 3) + np.tensordot(low_rank, start[1], 3)

    for found, multipliers in central_path(
        run, cost, terms, point + bounds @ (1 / form.radii[paying])
    ):
        blocks = np.tensordot(found, sparse, 1), np.tensordot(found, low_rank, 1)
        covariance, multiplier = multipliers[0], multipliers[form.has_low_rank]
        deviation = grid.band(covariance) - form.lags
        run.keep(
            feasible_primal(form, sparsified(form, blocks[0], covariance, deviation), blocks[1])
        )
        run.keep(feasible_dual(form, covariance, multiplier, deviation))
        if not run.status:
            run.keep(feasible_primal(form, *blocks))
        run.record()


def exact_dual_path(run: Run, start: Array) -> Iterator[tuple[Array, Array]]:
    """Ever better blocks of Z and of L, from a Z for which some process has the lags R + Z.

    The variables are the entries of Z, and a bound on the size of each that a penalty limits.
    """
    form, width = run.form, 2 * run.form.grid.order + 1
    paying = np.flatnonzero((form.radii > 0) & (form.radii < np.inf))
    basis = _pair_basis(form, form.radii > 0)
    count = len(paying) * width
    basis = np.concatenate([basis, np.zeros((count, *form.lags.shape))])
    if not len(basis):
        return
    slopes = np.array([block_toeplitz(blocks)[None] for blocks in basis])
    past = form.grid.order * form.channels
    terms = [Term(block_toeplitz(form.lags)[None], slopes, np.ones(1), given=past)]
    if form.has_low_rank:
        cone = block_toeplitz(form.rank_weight)
        terms.append(Term(cone[None], slopes, np.ones(1), barrier=True))
    entries = np.array([form.pairs.gather(blocks)[paying].ravel() for blocks in basis])
    bounds = np.eye(len(basis))[:, len(basis) - count :]
    totals = bounds.reshape(len(basis), len(paying), width) @ np.r_[2, np.ones(width - 1)]
    margins = np.hstack([bounds - entries, bounds + entries, -totals])
    terms.append(Term.positive(np.r_[np.zeros(2 * count), form.radii[paying]], margins))

    # A tenth of the way to `start` is well inside the ball, and inside the cone unless W is small.
    point = np.zeros(len(basis))
    point[: len(basis) - count] = form.pairs.gather(start)[form.radii > 0].ravel() / 10
    if form.has_low_rank:
        size = np.linalg.norm(np.tensordot(point, slopes, 1)[0], 2)
        point /= max(2 * size / np.linalg.eigvalsh(cone)[0], 1)
    spare = np.repeat(form.radii[paying], width) / (2 * width + 2)
    point += bounds @ (np.abs(point @ entries) + spare)
    for found, multipliers in central_path(run, np.zeros(len(basis)), terms, point):
        cone_multiplier = multipliers[1][0] if form.has_low_rank else 0 * slopes[0, 0]
        levels, axes = np.linalg.eigh(cone_multiplier)
        low_rank = diagonal_sums(axes * levels.clip(min=0) @ axes.T, form.channels)
        yield np.tensordot(found, basis, 1), low_rank


def _diagonal_basis(form: StandardForm) -> Array:
    """One set of blocks for each diagonal entry."""
    lags, channels = form.lags.shape[:2]
    basis = np.zeros((lags * channels, *form.lags.shape))
    diagonals(basis)[:] = np.eye(lags * channels).reshape(-1, lags, channels)
    return basis


def _pair_basis(form: StandardForm, chosen: Array) -> Array:
    """One set of blocks for each entry of the chosen pairs."""
    width = 2 * form.grid.order + 1
    units = np.eye(len(chosen) * width)[np.repeat(chosen, width)]
    basis = [form.pairs.scatter(unit.reshape(-1, width)) for unit in units]
    return np.reshape(basis, (-1, *form.lags.shape))
