"""Newton steps for small, nearly singular problems, on which first-order methods stall.

The block-circulant primal and the exact autoregressive dual are solved by the barrier method, each
as a linear cost minus a weighted sum of log dets of affine matrices. Newton's method is affine
invariant, so near-singularity does not slow it. Each step comes from the QR factors of a square
root of the Hessian, whose own condition number would exceed 1e16.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals, pack
from slgm_cvx.core.certificate import feasible_dual, feasible_primal, sparsified
from slgm_cvx.core.circulant import inner
from slgm_cvx.core.completion import independent_precision
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.run import Run

_NEARLY_SINGULAR = 3e4
_BARRIERS = 10.0 ** -np.arange(15)
_MOST_STEPS = 60
_STEP_SIZES = 2.0 ** np.arange(-40, 4, 0.25)
# The most multiplications in one step, which then takes about a second.
_MOST_WORK = 2e10


@dataclass(frozen=True, eq=False)
class Term:
    """−Σ_k weights[k]·logdet(constant[k] + Σ_i x_i·slopes[i, k]).

    A `barrier` term is multiplied by the barrier weight μ. If `given` is above zero, the log det is
    that of the Schur complement of the leading `given` × `given` block.
    """

    constant: Array
    slopes: Array
    weights: Array
    barrier: bool = False
    given: int = 0


def is_nearly_singular(lags: Array) -> bool:
    deviations = np.sqrt(np.diag(lags[0]))
    levels = np.linalg.eigvalsh(lags[0] / np.outer(deviations, deviations))
    return bool(levels[-1] > _NEARLY_SINGULAR * levels[0])


def central_path(
    run: Run, cost: Array, terms: Sequence[Term], point: Array
) -> Iterator[tuple[Array, list[Array]]]:
    """Yield the minimiser and the terms' multipliers as μ falls, until `run` says to stop.

    `point` must be strictly feasible. The path ends early if rounding makes a factorisation fail.
    """
    for barrier in _BARRIERS:
        for _ in range(_MOST_STEPS):
            if run.status:
                return
            try:
                step, decrement, multipliers = _newton_step(cost, terms, point, barrier)
            except np.linalg.LinAlgError:
                return
            run.iterations += 1
            point = point + step
            if decrement < 1e-2 * barrier:
                break
        yield point, multipliers


def _newton_step(
    cost: Array, terms: Sequence[Term], point: Array, barrier: float
) -> tuple[Array, float, list[Array]]:
    shares = [barrier if term.barrier else 1.0 for term in terms]
    whiteners, slopes, columns, gradient = [], [], [], cost.copy()
    for term, share in zip(terms, shares, strict=True):
        matrices = term.constant + np.tensordot(point, term.slopes, 1)
        whiteners.append(np.linalg.inv(np.linalg.cholesky(matrices)))
        slopes.append(whiteners[-1] @ term.slopes @ adjoint(whiteners[-1]))
        counted = pack(slopes[-1]).copy()
        counted[..., : term.given, : term.given] = 0
        gradient -= np.trace(counted, axis1=2, axis2=3) @ (share * term.weights)
        counted *= np.sqrt(share * term.weights)[:, None, None]
        columns.append(counted.reshape(len(point), -1))
    root = np.asarray(np.linalg.qr(np.hstack(columns).T, mode="r"))
    scaled = np.linalg.solve(root.T, -gradient)
    direction, decrement = np.linalg.solve(root, scaled), float(scaled @ scaled)

    # The line search uses the eigenvalues of the change, as rounding swamps differences in log det.
    changes = [np.tensordot(direction, slope, 1) for slope in slopes]
    values = -decrement * _STEP_SIZES
    for term, share, change in zip(terms, shares, changes, strict=True):
        values += _rise(change) @ (share * term.weights)
        if term.given:
            lead = _rise(change[:, : term.given, : term.given])
            values -= np.nan_to_num(lead, posinf=0) @ (share * term.weights)
    multipliers = [
        share * adjoint(whitener) @ (whitener - change @ whitener)
        for share, whitener, change in zip(shares, whiteners, changes, strict=True)
    ]
    return _STEP_SIZES[np.argmin(values)] * direction, decrement, multipliers


def _rise(change: Array) -> Array:
    """How far −logdet(I + s·change) is above its tangent, for each step size s and each matrix."""
    moves = _STEP_SIZES[:, None, None] * np.linalg.eigvalsh(change)
    rises = np.where(moves > -0.99, moves - np.log1p(moves.clip(min=-0.99)), np.inf)
    totals: Array = rises.sum(axis=2)
    return totals


@dataclass(frozen=True, eq=False)
class Cone:
    """The constraint ‖x‖ < t, as matrices linear in (t, x, s) that must be positive definite.

    `slopes` has one stack of matrices for each variable. `helpers` counts the auxiliary variables
    s: the ℓ1 norm needs one bound s_i > |x_i| for each entry, and the other norms need none.
    """

    slopes: Array
    helpers: int = 0

    def term(self, constant: Array, slopes: Array) -> Term:
        """The barrier for each pair's (t, x, s), which is `constant` + point @ `slopes`."""
        side = self.slopes.shape[-1]
        fixed = np.tensordot(constant, self.slopes, 1).reshape(-1, side, side)
        moving = np.tensordot(slopes, self.slopes, 1).reshape(len(slopes), *fixed.shape)
        return Term(fixed, moving, np.ones(len(fixed)), barrier=True)

    def inside(self, bounds: Array, rows: Array) -> Array:
        """A strictly feasible s for each x in `rows`, given that ‖x‖ is below its t in `bounds`."""
        sizes = np.abs(rows[:, : self.helpers])
        helpers: Array = sizes + (bounds - sizes.sum(axis=1))[:, None] / (2 * rows.shape[1])
        return helpers


def _largest(width: int) -> Cone:
    """t ± x_i > 0."""
    signs = np.hstack([np.eye(width), -np.eye(width)])
    return Cone(np.vstack([np.ones(2 * width), signs])[..., None, None])


def _total(width: int) -> Cone:
    """s_i ± x_i > 0, and t − Σ s_i > 0."""
    unit, slopes = np.eye(width), np.zeros((1 + 2 * width, 1 + 2 * width))
    slopes[1:, 1:] = np.block([[unit, -unit], [unit, unit]])
    slopes[0, 0], slopes[1 + width :, 0] = 1, -1
    return Cone(slopes[..., None, None], helpers=width)


def _length(width: int) -> Cone:
    """[[t, xᵀ], [x, tI]] ≻ 0."""
    slopes = np.zeros((1 + width, 1, 1 + width, 1 + width))
    slopes[0, 0] = np.eye(1 + width)
    slopes[1:, 0, 0, 1:] = slopes[1:, 0, 1:, 0] = np.eye(width)
    return Cone(slopes)


#: For each norm, its cone and that of its dual. A norm that is not here gets no Newton steps.
CONES: dict[str, tuple[Callable[[int], Cone], Callable[[int], Cone]]] = {
    "max": (_largest, _total),
    "l2": (_length, _length),
    "l1": (_total, _largest),
}


def suits(form: StandardForm, matrix_entries: int) -> bool:
    """Whether channels are nearly collinear, and steps on matrices of this size are affordable."""
    variables = 2 * form.lags.size
    if 2 * (matrix_entries + variables) * variables**2 > _MOST_WORK:
        return False
    return form.problem.sparse_norm in CONES and is_nearly_singular(form.lags)


def solve_primal(run: Run) -> None:
    """The variables are the entries of S and L, and the t and s of each penalised pair's `Cone`."""
    form, grid = run.form, run.form.grid
    own, width = _diagonal_basis(form), 2 * grid.order + 1
    paying = np.flatnonzero((form.radii > 0) & (form.radii < np.inf))
    cone = CONES[form.problem.sparse_norm][0](width)
    extra = len(paying) * (1 + cone.helpers)
    in_sparse = np.concatenate([own, _pair_basis(form, form.radii < np.inf)])
    in_low_rank = np.concatenate([own, _pair_basis(form, form.radii >= 0)])
    in_low_rank = in_low_rank if form.has_low_rank else own[:0]
    sparse, low_rank = np.zeros((2, len(in_sparse) + len(in_low_rank) + extra, *own.shape[1:]))
    sparse[: len(in_sparse)], low_rank[len(in_sparse) :][: len(in_low_rank)] = (
        in_sparse,
        in_low_rank,
    )
    extras = _last_variables(len(sparse), len(paying), 1 + cone.helpers)
    bounds, helpers, radii = extras[..., 0], extras[..., 1:], form.radii[paying]

    def symbols(basis: Array, barrier: bool) -> Term:
        slopes = np.array([grid.symbol(blocks) for blocks in basis])
        return Term(0 * slopes[0], slopes, grid.weights, barrier)

    terms = [symbols(sparse - low_rank, False)]
    cost = np.array([inner(form.lags, blocks) for blocks in sparse - low_rank])
    cost += bounds @ radii
    start = np.stack([independent_precision(form), 0 * form.lags])
    if form.has_low_rank:
        terms.append(symbols(low_rank, True))
        cost += [inner(form.rank_weight, blocks) for blocks in low_rank]
        diagonals(start[:, 0])[:] += 1 / form.trace_weights
    entries = np.array([form.pairs.gather(blocks)[paying] for blocks in sparse])
    entries *= 2 / form.pairs.dual_weights
    in_cone = np.concatenate([bounds[..., None], entries, helpers], axis=2)
    terms.append(cone.term(0 * in_cone[0], in_cone))
    point = np.tensordot(sparse, start[0], 3) + np.tensordot(low_rank, start[1], 3)
    point += bounds @ (1 / radii) + np.tensordot(helpers, cone.inside(1 / radii, 0 * entries[0]))

    for found, multipliers in central_path(run, cost, terms, point):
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
    """Yield the dual variable Z and the low-rank part L along the exact dual's central path.

    R + `start` must be valid autocovariances. The variables are Z and each penalised pair's s.
    """
    form, width = run.form, 2 * run.form.grid.order + 1
    paying = np.flatnonzero((form.radii > 0) & (form.radii < np.inf))
    basis = _pair_basis(form, form.radii > 0)
    ball, radii = CONES[form.problem.sparse_norm][1](width), form.radii[paying]
    count = len(paying) * ball.helpers
    basis = np.concatenate([basis, np.zeros((count, *form.lags.shape))])
    if not len(basis):
        return
    slopes = np.array([block_toeplitz(blocks)[None] for blocks in basis])
    past = form.grid.order * form.channels
    terms = [Term(block_toeplitz(form.lags)[None], slopes, np.ones(1), given=past)]
    if form.has_low_rank:
        cone = block_toeplitz(form.rank_weight)
        terms.append(Term(cone[None], slopes, np.ones(1), barrier=True))
    entries = np.array([form.pairs.gather(blocks)[paying] for blocks in basis])
    entries *= form.pairs.dual_weights
    helpers = _last_variables(len(basis), len(paying), ball.helpers)
    in_ball = np.concatenate([0 * entries[..., :1], entries, helpers], axis=2)
    terms.append(ball.term(np.outer(radii, np.eye(in_ball.shape[2])[0]), in_ball))

    # `start` / 10 is inside the norm balls. Shrink it until W + Z has a definite Toeplitz matrix.
    point = np.zeros(len(basis))
    point[: len(basis) - count] = form.pairs.gather(start)[form.radii > 0].ravel() / 10
    if form.has_low_rank:
        size = np.linalg.norm(np.tensordot(point, slopes, 1)[0], 2)
        point /= max(2 * size / np.linalg.eigvalsh(cone)[0], 1)
    point += np.tensordot(helpers, ball.inside(radii, np.tensordot(point, entries, 1)))
    for found, multipliers in central_path(run, np.zeros(len(basis)), terms, point):
        cone_multiplier = multipliers[1][0] if form.has_low_rank else 0 * slopes[0, 0]
        levels, axes = np.linalg.eigh(cone_multiplier)
        low_rank = diagonal_sums(axes * levels.clip(min=0) @ axes.T, form.channels)
        yield np.tensordot(found, basis, 1), low_rank


def _last_variables(variables: int, pairs: int, each: int) -> Array:
    """The matrix that selects the last `pairs` × `each` variables, grouped by pair."""
    return np.eye(variables)[:, variables - pairs * each :].reshape(variables, pairs, each)


def _diagonal_basis(form: StandardForm) -> Array:
    """One basis element, of shape (n+1, m, m), for each diagonal entry at each lag."""
    lags, channels = form.lags.shape[:2]
    basis = np.zeros((lags * channels, *form.lags.shape))
    diagonals(basis)[:] = np.eye(lags * channels).reshape(-1, lags, channels)
    return basis


def _pair_basis(form: StandardForm, chosen: Array) -> Array:
    """One basis element, of shape (n+1, m, m), for each of a chosen pair's 2n+1 entries."""
    width = 2 * form.grid.order + 1
    units = np.eye(len(chosen) * width)[np.repeat(chosen, width)]
    basis = [form.pairs.scatter(unit.reshape(-1, width)) for unit in units]
    return np.reshape(basis, (-1, *form.lags.shape))
