"""Upper and lower bounds on the optimum of a model with added terms. docs/method.md derives them.

The channels are rescaled, and the conic solver's values are not trusted. S − L is the inverse
spectrum Σ⁻¹, V is the multiplier of L ⪰ 0, and Z is Σ's autocovariances minus the sample's.
"""

from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.optimize import nnls

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.certificate import with_band
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.conic.atoms import value_of
from slgm_cvx.solvers.conic.custom_terms import CustomTerms, RefusalError

# A point meets a constraint if it is within this distance of doing so.
_FEASIBLE = 1e-10
_RESTORING_STEPS = 30
_NOISE_LEVELS = 10.0 ** -np.arange(2, 9)
# At a kink, subgradients are gathered from up to this many points, each this far away.
_MOST_TANGENTS = 80
_PROBE = 1e-4


def upper_bound(extension: CustomTerms, point: Array, negligible: float) -> tuple[float, Array]:
    """The objective at a feasible point near `point`, and that point. It is inf if none is found.

    A conic solver leaves no exact zeros. So the pairs of S below a threshold are zeroed, at the
    largest threshold tried that raises the objective by less than `negligible`.
    """
    allowed, sizes = [], []
    for form, part in zip(extension.forms, extension.parts(point), strict=True):
        pairs = np.maximum(np.abs(part[0]), np.abs(part[0].mT)).max(axis=0)
        np.fill_diagonal(pairs, np.inf)
        everywhere = np.ones(form.lags.shape, bool)
        allowed += [everywhere & form.allowed, everywhere & form.has_low_rank]
        sizes += [everywhere * pairs, everywhere * np.inf]
    free, size = np.concatenate(allowed, axis=None), np.concatenate(sizes, axis=None)
    (value, feasible), tried = _restored(extension, point, free), free & False
    for least in _NOISE_LEVELS:
        if not np.array_equal(kept := free & (size > least), tried):
            tried, sparser = kept, _restored(extension, point, kept)
            if sparser[0] < value + negligible:
                return sparser
    return value, feasible


def _restored(extension: CustomTerms, point: Array, kept: Array) -> tuple[float, Array]:
    """As `upper_bound`, with the point zero but for the entries that are `kept`."""
    point = point * kept
    for step in range(_RESTORING_STEPS):
        for form, part in zip(extension.forms, extension.parts(point), strict=True) if step else ():
            part[:] = _semidefinite(form, part)
        try:
            errors, slopes = _violations(extension, point)
        except RefusalError:  # a step has left the domain of a constraint
            break
        if step and np.abs(errors).max(initial=0) <= _FEASIBLE:
            return _objective(extension, point), point
        point = _corrected(extension, point, errors, slopes * kept, turns=step > 0)
    return np.inf, point


def _objective(extension: CustomTerms, point: Array) -> float:
    with extension.at(point):
        value = sum(float(value_of(term).sum()) for term in extension.penalties)
    for form, (sparse, low_rank) in zip(extension.forms, extension.parts(point), strict=True):
        value += form.linear_cost(sparse, low_rank)
        value -= form.grid.mean_logdet(form.grid.symbol(sparse - low_rank))
    return value if np.isfinite(value) and extension.is_defined_at(point) else np.inf


def _corrected(
    extension: CustomTerms, point: Array, errors: Array, slopes: Array, turns: bool
) -> Array:
    """The point after a Gauss–Newton step on these `errors`.

    If `turns`, L moves to (I+E) L (I+E)ᵀ, which stays semidefinite. E is stored in L_0's place.
    """
    pairs = zip(extension.parts(slopes), extension.parts(point), strict=True)
    for slope, (_, low_rank) in pairs if turns else ():
        in_turn = (slope[:, 1] @ low_rank.mT + slope[:, 1].mT @ low_rank).sum(axis=1)
        slope[:, 1], slope[:, 1, 0] = 0, in_turn
    move = np.linalg.lstsq(slopes, -errors, rcond=1e-9)[0]
    for step, (_, low_rank) in zip(extension.parts(move), extension.parts(point), strict=True):
        if turns:
            turn = np.eye(low_rank.shape[1]) + step[1, 0]
            step[1] = turn @ low_rank @ turn.T - low_rank
    return extension.symmetric(point + move)


def _semidefinite(form: StandardForm, point: Array) -> Array:
    """With enough added to the diagonals for L ⪰ 0 and S−L ≻ 0."""
    point = point.copy()
    diagonals(point[:, 0])[:] += max(-np.linalg.eigvalsh(form.grid.symbol(point[1])).min(), 0)
    least = np.linalg.eigvalsh(form.grid.symbol(point[0] - point[1])).min()
    diagonals(point[0, 0])[:] += 1e-6 - 1.5 * least if least <= 0 else 0
    return point


def _violations(extension: CustomTerms, point: Array) -> tuple[Array, Array]:
    """The signed distance beyond each active or violated constraint, and its unit normal."""
    errors, slopes = [np.zeros(0)], [np.zeros((0, *point.shape))]
    with extension.at(point):
        for group in (extension.equalities, extension.inequalities):
            for expression, _ in group:
                tangent = extension.tangent(expression)
                norms = np.linalg.norm(tangent.slopes, axis=1).clip(min=1e-300)
                distances = tangent.values / norms
                binding = (distances > -_FEASIBLE) | (group is extension.equalities)
                errors.append(distances[binding].clip(-1e10, 1e10))
                slopes.append((tangent.slopes.T / norms).T[binding])
    return np.concatenate(errors), np.concatenate(slopes)


@dataclass(frozen=True)
class _Minorant:
    """Two affine functions c + ⟨G_S, S⟩ + ⟨G_L, L⟩, whose sum is at most the extension's penalty
    wherever its constraints hold.

    The second comes from the constraints and the non-negative terms, so the bound still holds if it
    is scaled toward zero. `slopes` has a row for each function, laid out as a point.
    """

    constants: Array
    slopes: Array


def lower_bound(
    extension: CustomTerms, point: Array, duals: list[tuple[Array, ...]], enough: float
) -> float:
    """The best bound found from each model's Σ, V and Z, stopping once it is `enough`.

    At a kink of the extension, one subgradient may not satisfy stationarity. More are taken a small
    step along the stationarity residual, and their best convex combination is used.
    """
    if not extension.is_defined_at(point):
        return -np.inf
    minorants, probes, behind_best = [_minorant(extension, point)], [point], [point]
    mixture, best = minorants[0], _bound(extension, minorants[0], duals)

    def wanted(slopes: Array) -> Array:
        parts = extension.parts(slopes), extension.parts(point)
        return np.concatenate(list(map(_stationary, extension.forms, *parts, duals)), axis=None)

    while best < enough and len(minorants) < _MOST_TANGENTS:
        missing = wanted(slopes := mixture.slopes.sum(axis=0)) - slopes
        probe = point + _PROBE * extension.symmetric(missing) / max(np.abs(missing).max(), 1e-300)
        if not extension.is_defined_at(probe):
            break
        minorants.append(_minorant(extension, probe))
        probes.append(probe)
        columns = np.array([one.slopes.sum(axis=0).ravel() for one in minorants]).T
        for _ in range(20):
            weights = _convex_weights(columns, wanted(slopes).ravel())
            slopes = (columns @ weights).reshape(point.shape)
        mixture = _Minorant(
            weights @ [one.constants for one in minorants],
            np.tensordot(weights, [one.slopes for one in minorants], 1),
        )
        if (bound := _bound(extension, mixture, duals)) > best:
            best, behind_best = bound, list(compress(probes, weights))
        if (
            np.abs(wanted(slopes) - slopes).max() > (1 - 1e-3) * np.abs(missing).max()
            and not weights[-1]
        ):
            break
    for probe in behind_best:
        extension.check_tangents(probe)
    return best if np.isfinite(best) else -np.inf


def _stationary(form: StandardForm, slopes: Array, point: Array, dual: tuple[Array, ...]) -> Array:
    """The nearest slopes with which the solver's point of one model is stationary."""
    (_, multiplier, deviation), in_low_rank = dual, slopes[1]
    if form.has_low_rank:
        in_low_rank = form.grid.band(multiplier) - form.multiplier_band(deviation)
    rows = form.pairs.gather(deviation - slopes[0] + point[0])
    own = form.pairs.scatter(form.pairs.project(rows, form.radii))
    return np.stack([deviation - own, in_low_rank])


def _convex_weights(columns: Array, target: Array) -> Array:
    """The weights of the convex combination of the columns that is nearest to `target`."""
    system = np.vstack([columns - target[:, None], np.ones(columns.shape[1])])
    weights: Array = nnls(system, np.eye(len(system))[-1], maxiter=50 * columns.shape[1])[0]
    return weights / float(weights.sum())


def _minorant(extension: CustomTerms, point: Array) -> _Minorant:
    constants, slopes = np.zeros(2), np.zeros((2, *point.shape))
    parts = [(term, np.ones(term.size), int(term.is_nonneg())) for term in extension.penalties]
    parts += [(*one, 1) for one in extension.equalities + extension.inequalities]
    with extension.at(point):
        for expression, weights, scalable in parts:
            tangent = extension.tangent(expression)
            slope = np.tensordot(weights, tangent.slopes, 1)
            constants[scalable] += weights @ tangent.values - np.vdot(slope, point)
            slopes[scalable] += slope
    for part in extension.parts(slopes):
        part[:, :, 1:] /= 2  # ⟨·, ·⟩ counts the lags j ≥ 1 twice
    return _Minorant(constants, slopes)


def _bound(extension: CustomTerms, minorant: _Minorant, duals: list[tuple[Array, ...]]) -> float:
    """The dual value of the unextended problems plus the minorant, at points made feasible.

    The minorant couples the problems, so all of them scale its second function by the same factor.
    """
    parts = extension.parts(minorant.slopes)
    changes, shares = zip(*map(_scalable_change, extension.forms, parts, duals), strict=True)
    if (kept := min(most for _, most in shares)) < max(least for least, _ in shares):
        return -np.inf
    value = minorant.constants @ [1, kept]
    for form, (fixed, _), change, dual in zip(extension.forms, parts, changes, duals, strict=True):
        band, grid = form.lags + fixed[0] + kept * change, form.grid
        value += grid.mean_logdet(with_band(grid, dual[0], band)) + form.channels
    return float(value)


def _scalable_change(
    form: StandardForm, slopes: Array, dual: tuple[Array, ...]
) -> tuple[Array, tuple[float, float]]:
    """What Z and the scalable slopes add to a model's lags, and the scales that keep V ⪰ 0."""
    grid, pairs, (fixed, scalable), (_, multiplier, deviation) = form.grid, form.pairs, slopes, dual
    own = pairs.scatter(pairs.project(pairs.gather(deviation - fixed[0] - scalable[0]), form.radii))
    if not form.has_low_rank:
        return own + scalable[0], (0, 1)
    anchor, multiplier = form.multiplier_band(fixed.sum(axis=0)), grid.hermitian(multiplier)
    multiplier += grid.symbol(anchor + own + scalable.sum(axis=0) - grid.band(multiplier))
    kept = _shares_kept(multiplier, form.rank_symbol + grid.symbol(fixed.sum(axis=0)))
    return own + scalable[0], kept


def _shares_kept(multiplier: Array, anchor: Array) -> tuple[float, float]:
    """The least and the largest κ ≤ 1 at which κV + (1 − κ)·`anchor` is surely semidefinite."""
    try:
        whitener = np.linalg.inv(np.linalg.cholesky(anchor))
    except np.linalg.LinAlgError:
        return (1, 1) if np.linalg.eigvalsh(multiplier).min() >= 0 else (1, 0)
    least = np.linalg.eigvalsh(whitener @ multiplier @ whitener.conj().mT).min()
    return 0, float(1 / (1 - min(least, 0)))
