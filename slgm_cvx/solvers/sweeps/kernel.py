"""One sweep of block coordinate ascent over the channels, in Numba. docs/method.md derives it.

The inverse spectrum is S − GG*, with S sparse and a column of G for each hidden driver. Its row p
has the diagonal d(θ) and the other entries x(θ). With the rest of the spectrum Σ fixed as Ω, they
minimise mean(xΩx*/d − log d) plus their linear terms and penalties. Row p of Σ is then −xΩ/d.
Here x = s + gB, where s and g are row p of S and of G, and B = −G*, all without column p.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from slgm_cvx.core.arrays import Array

_MOST_PASSES, _MOST_ROUNDS, _MOST_STEPS = 300, 20, 50
# A sweep gives up once log(variance inflation / its limit), summed over rows so far, exceeds this.
_LEAST_EXCESS = 3

_Function = TypeVar("_Function", bound=Callable[..., object])


def _compiled(function: _Function) -> _Function:
    # Sums may be reordered, so that loops use vector instructions. Infinities keep their meaning.
    options: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # there is no folder that the cache could be written to
        return cast(_Function, numba.njit(nogil=True, **options)(function))


class Data(NamedTuple):
    """A problem, with the lags of a pair in the order 0, 1..n, −1..−n.

    Attributes
    ----------
    lags, radii
        The sample autocovariances R, of shape (m, 2n+1, m), and the pairs' penalties, (m, m).
    costs, own_costs
        R(θ) − W(θ), and each channel's own lags 0..n of W, the rank penalty. Empty without drivers.
    waves, parts, cosines, weights
        For each frequency: e^{−ilθ} at those lags; its real and imaginary parts, which vector
        instructions need apart; 1, 2 cos θ, …, 2 cos nθ; and its weight.
    unit
        The imaginary unit, or 0.0 at order 0, where all is real.
    norm, most_inflation
        0, 1 or 2 for the ℓ∞, ℓ2 or ℓ1 penalty; and the limit on the typical variance inflation.
    """

    lags: Array
    radii: Array
    costs: Array
    own_costs: Array
    waves: Array
    parts: Array
    cosines: Array
    weights: Array
    unit: complex
    norm: int
    most_inflation: float


class State(NamedTuple):
    """What a sweep changes in place.

    Attributes
    ----------
    covariance
        Σ at each frequency.
    entries, own
        S off its diagonal, laid out as `Data.lags`; and each channel's own lags 0..n of S − GG*.
    taps
        The filter coefficients of G, of shape (m, drivers, n+1).
    basis, spread, gram
        B, BΣ and BΣB*, with the frequency as the first axis.
    """

    covariance: Array
    entries: Array
    own: Array
    taps: Array
    basis: Array
    spread: Array
    gram: Array


class _Row(NamedTuple):
    """Ω, x and xΩ at each frequency, in coordinates of the active pairs and then the drivers."""

    inner: Array
    values: Array
    products: Array


@_compiled
def sweep(data: Data, state: State, accuracy: float) -> float:
    """Solve each row to this `accuracy`. Returns the squared change in Σ, or inf if it gives up."""
    count, channels = state.covariance.shape[0], state.covariance.shape[1]
    row, change, excess = np.empty((count, channels), state.covariance.dtype), 0.0, 0.0
    for p in range(channels):
        slopes, is_active = _take_out(data, state, p), np.zeros(channels, np.bool_)
        for lag in range(state.entries.shape[1]):
            for q in range(channels):
                is_active[q] |= state.entries[p, lag, q] != 0
        for _ in range(_MOST_ROUNDS):
            active = np.flatnonzero(is_active)
            solved, curvature = (
                _first_row(data, state, p, active),
                _loading_curvature(data, state, p),
            )
            for _ in range(_MOST_PASSES):
                moved, cost = _fit_pairs(data, state, p, active, solved)
                if len(slopes):
                    moved += _fit_loadings(data, state, p, slopes, curvature, solved)
                moved += _fit_diagonal(data, state, p, active, slopes, cost, solved)
                if not moved > accuracy:
                    break
            diagonal = _diagonal(data, state.own[p])
            if not diagonal.min() > 0:
                return np.inf
            _covariance_row(state, p, active, solved, diagonal, row)
            if not _activates(data, p, row, is_active):
                break
        excess += np.log(state.own[p, 0] * data.lags[p, 0, p] / data.most_inflation)
        if excess > _LEAST_EXCESS:
            return np.inf
        change += _put_back(data, state, p, solved.values[:, len(active) :], row)
    return change


@_compiled
def _take_out(data: Data, state: State, p: int) -> Array:
    """Remove channel p from B, BΣ and BΣB*. Returns half the linear term in row p of G."""
    slopes = np.zeros((len(state.taps[p]), state.own.shape[1]))
    for k in range(len(state.basis)):
        _add_to_gram(state, k, p, -1)
        for r in range(len(slopes)):
            _add(state.spread[k, r], -state.basis[k, r, p], state.covariance[k, p])
            state.basis[k, r, p] = 0
            total = data.weights[k] * _dot(state.basis[k, r], data.costs[k, p])
            for lag in range(slopes.shape[1]):
                slopes[r, lag] += (data.waves[k, lag] * total).real
    return slopes


@_compiled
def _put_back(data: Data, state: State, p: int, loadings: Array, row: Array) -> float:
    """Enter channel p's `loadings` and its `row` of Σ. The result is that row's squared change."""
    change = 0.0
    for k in range(len(row)):
        squares = 0.0
        for q in range(row.shape[1]):
            step = row[k, q] - state.covariance[k, p, q]
            squares += step.real**2 + step.imag**2
            state.covariance[k, p, q] = row[k, q]
        for q in range(row.shape[1]):
            state.covariance[k, q, p] = np.conj(row[k, q])
        change += data.weights[k] * squares
        for r in range(loadings.shape[1]):
            state.basis[k, r, p] = -np.conj(loadings[k, r])
            _add(state.spread[k, r], state.basis[k, r, p], row[k])
            state.spread[k, r, p] = _dot(state.basis[k, r], row[k])
        _add_to_gram(state, k, p, 1)
    return change


@_compiled
def _add_to_gram(state: State, k: int, p: int, sign: int) -> None:
    """Add or subtract the terms of BΣB* in which channel p takes part."""
    basis, spread, own = state.basis[k, :, p], state.spread[k, :, p], state.covariance[k, p, p]
    for r in range(len(basis)):
        for s in range(len(basis)):
            through = (spread[r] - own * basis[r]) * np.conj(basis[s])
            state.gram[k, r, s] += sign * (basis[r] * np.conj(spread[s]) + through)


@_compiled
def _covariance_row(
    state: State, p: int, active: Array, solved: _Row, diagonal: Array, row: Array
) -> None:
    row[:] = 0
    for k in range(len(row)):
        for i in range(solved.values.shape[1]):
            if solved.values[k, i] != 0:
                r = i - len(active)
                source = state.covariance[k, active[i]] if r < 0 else state.spread[k, r]
                _add(row[k], -solved.values[k, i] / diagonal[k], source)
        explained = _dot(solved.products[k], solved.values[k]).real / diagonal[k]
        row[k, p] = (1 + explained) / diagonal[k]


@_compiled
def _dot(first: Array, second: Array) -> complex:
    """The dot product, with `second` conjugated."""
    total = first.dtype.type(0)
    for index in range(len(first)):
        total += first[index] * np.conj(second[index])
    return total  # type: ignore[no-any-return]


@_compiled
def _add(target: Array, factor: complex, source: Array) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@_compiled
def _diagonal(data: Data, own: Array) -> Array:
    diagonal = np.zeros(len(data.weights))
    for k in range(len(diagonal)):
        for lag in range(len(own)):
            diagonal[k] += data.cosines[k, lag] * own[lag]
    return diagonal


@_compiled
def _activates(data: Data, p: int, row: Array, is_active: Array) -> bool:
    """Activate the pairs whose dual constraint this row of Σ violates. True if there are any."""
    width, channels, found = data.lags.shape[1], len(is_active), False
    sizes, deviation = np.zeros(channels), np.empty(channels)
    real, imaginary = np.ascontiguousarray(row.real), np.ascontiguousarray(row.imag)
    for lag in range(width):
        for q in range(channels):
            deviation[q] = -data.lags[p, lag, q]
        for k in range(len(row)):
            wave = data.weights[k] * data.waves[k, lag]
            for q in range(channels):
                deviation[q] += real[k, q] * wave.real + imaginary[k, q] * wave.imag
        for q in range(channels):
            sizes[q] = _accumulated(sizes[q], abs(deviation[q]) * (1 if lag else 2), 2 - data.norm)
    for q in range(channels):
        if sizes[q] > data.radii[p, q] and not is_active[q] and q != p:
            is_active[q] = found = True
    return found


@_compiled
def _accumulated(size: float, entry: float, norm: int) -> float:
    """The norm after appending `entry` to a vector of norm `size`. Code 2 − `norm` is the dual."""
    if norm == 1:
        return float(np.sqrt(size * size + entry * entry))
    return size + entry if norm == 2 else max(size, entry)


@_compiled
def _first_row(data: Data, state: State, p: int, active: Array) -> _Row:
    count, edges, drivers = len(state.covariance), len(active), state.taps.shape[1]
    inner = np.empty((count, edges + drivers, edges + drivers), state.covariance.dtype)
    values = np.zeros((count, edges + drivers), inner.dtype)
    products = np.zeros_like(values)
    own = np.ascontiguousarray(state.entries[p][:, active].T)
    for k in range(count):
        for i in range(edges):
            source, target = state.covariance[k, active[i]], inner[k, i]
            for j in range(edges):
                target[j] = source[active[j]]
            real, imaginary = _dot(own[i], data.parts[k, 0]), _dot(own[i], data.parts[k, 1])
            values[k, i] = real + imaginary * data.unit
        for r in range(drivers):
            for j in range(edges):
                inner[k, edges + r, j] = state.spread[k, r, active[j]]
                inner[k, j, edges + r] = np.conj(inner[k, edges + r, j])
            for s in range(drivers):
                inner[k, edges + r, edges + s] = state.gram[k, r, s]
            for lag in range(state.taps.shape[2]):
                values[k, edges + r] += state.taps[p, r, lag] * data.waves[k, lag]
        for i in range(edges + drivers):
            _add(products[k], values[k, i], inner[k, i])
    return _Row(inner, values, products)


@_compiled
def _move(parts: Array, unit: complex, row: _Row, index: int, steps: Array) -> None:
    """Add `steps` to the lags of one pair or driver. `parts` and `unit` are as in `Data`."""
    inner, values, products = row
    for k in range(len(values)):
        real = imaginary = 0.0
        for lag in range(len(steps)):
            real += steps[lag] * parts[k, 0, lag]
            imaginary += steps[lag] * parts[k, 1, lag]
        step = real + imaginary * unit
        values[k, index] += step
        for other in range(values.shape[1]):
            products[k, other] += step * inner[k, index, other]


@_compiled
def _fit_pairs(data: Data, state: State, p: int, active: Array, row: _Row) -> tuple[float, float]:
    """A proximal step in each pair. Returns the squared move, and their linear cost and penalty."""
    entries, lags, diagonal = state.entries[p], data.lags[p], _diagonal(data, state.own[p])
    width, parts, moved, cost = len(entries), data.parts, 0.0, 0.0
    pushed, kept = np.empty(width), np.empty(width)
    for i, q in enumerate(active):
        curvature = length = squares = 0.0
        for k in range(len(diagonal)):
            curvature = max(curvature, row.inner[k, i, i].real / diagonal[k])
        for lag in range(width):
            pushed[lag] = curvature * entries[lag, q] - lags[lag, q]
        for k in range(len(diagonal)):
            fitted = row.products[k, i] * (data.weights[k] / diagonal[k])
            for lag in range(width):
                pushed[lag] -= fitted.real * parts[k, 0, lag] + fitted.imag * parts[k, 1, lag]
        project(pushed, data.radii[p, q], data.norm, kept)
        for lag in range(width):
            entry = (pushed[lag] - kept[lag]) / curvature
            pushed[lag], entries[lag, q] = entry - entries[lag, q], entry
            squares += pushed[lag] ** 2
            length = _accumulated(length, abs(entry) * (2 if lag else 1), data.norm)
            cost += 2 * entry * lags[lag, q]
        cost += data.radii[p, q] * length if length else 0
        moved += curvature * squares
        if squares:
            _move(data.parts, data.unit, row, i, pushed)
    return moved, cost


@_compiled
def _loading_curvature(data: Data, state: State, p: int) -> Array:
    """The Cholesky factor of half the Hessian in row p of G, reused until the active set grows."""
    (drivers, width), diagonal = state.taps.shape[1:], _diagonal(data, state.own[p])
    matrix = np.zeros((drivers * width, drivers * width))
    for r in range(drivers):
        for j in range(width):
            line = matrix[r * width + j]
            for i in range(width):
                line[r * width + i] = data.own_costs[p, abs(i - j)]
            for k in range(len(diagonal)):
                wave = np.conj(data.waves[k, j]) * (data.weights[k] / diagonal[k])
                for s in range(r + 1):
                    cross = state.gram[k, s, r] * wave
                    for i in range(width):
                        line[s * width + i] += (data.waves[k, i] * cross).real
    return _factored(matrix)


@_compiled
def _fit_loadings(
    data: Data, state: State, p: int, slopes: Array, curvature: Array, row: _Row
) -> float:
    """A Newton step in row p of G. The result is the squared move."""
    (drivers, width), taps, diagonal = slopes.shape, state.taps[p], _diagonal(data, state.own[p])
    first, pulls = row.values.shape[1] - drivers, np.empty(slopes.size)
    for r in range(drivers):
        for j in range(width):
            slope = slopes[r, j]
            for i in range(width):
                slope += data.own_costs[p, abs(i - j)] * taps[r, i]
            for k in range(len(diagonal)):
                fitted = row.products[k, first + r] * np.conj(data.waves[k, j])
                slope += fitted.real * data.weights[k] / diagonal[k]
            pulls[r * width + j] = -slope
    steps = _solution(curvature, pulls)
    for r in range(drivers):
        _add(taps[r], 1.0, steps[r * width : (r + 1) * width])
        _move(data.parts, data.unit, row, first + r, steps[r * width : (r + 1) * width])
    return _dot(pulls, steps).real


@_compiled
def _fit_diagonal(
    data: Data, state: State, p: int, active: Array, slopes: Array, cost: float, row: _Row
) -> float:
    """Scale the whole row, and take a Newton step in its diagonal. The result is the squared move.

    `cost` is the pairs' linear cost and penalty. If the row has no optimum, its diagonal gets NaN.
    """
    own, taps, order, square = state.own[p], state.taps[p], state.own.shape[1] - 1, 0.0
    diagonal, power = _diagonal(data, own), np.empty(len(row.values))
    for k in range(len(power)):
        power[k] = _dot(row.products[k], row.values[k]).real
        cost += data.weights[k] * power[k] / diagonal[k]
    for lag in range(order + 1):
        cost += data.lags[p, lag, p] * own[lag] * (2 if lag else 1)
        for r in range(len(taps)):
            cost += 2 * slopes[r, lag] * taps[r, lag]
            for other in range(order + 1):
                square += data.own_costs[p, abs(lag - other)] * taps[r, lag] * taps[r, other]
    # The best scale t minimises square·t² + cost·t − log t.
    scale = 2 / (cost + np.sqrt(cost**2 + 8 * square))
    if not np.isfinite(scale):
        own[0] = np.nan
        return 0.0
    for lag in range(order + 1):
        own[lag] *= scale
        for r in range(len(taps)):
            taps[r, lag] *= scale
    for q in active:
        for lag in range(state.entries.shape[1]):
            state.entries[p, lag, q] *= scale
    for k in range(len(power)):
        for i in range(row.values.shape[1]):
            row.values[k, i] *= scale
            row.products[k, i] *= scale
    if not (order or len(taps)):  # the scale is then all that there is to fit
        return 0.0

    hessian, pulls = np.zeros((order + 1, order + 1)), np.empty(order + 1)
    for lag in range(order + 1):
        pulls[lag] = -data.lags[p, lag, p] * (2 if lag else 1)
        for k in range(len(power)):
            level, share = scale * diagonal[k], scale * power[k] / diagonal[k]
            weight = data.weights[k] * data.cosines[k, lag] / level
            pulls[lag] += weight * (1 + share)
            _add(hessian[lag], weight * (1 + 2 * share) / level, data.cosines[k])
    step, shrink = _solution(_factored(hessian), pulls), 0.0
    moves = _diagonal(data, step)
    for k in range(len(power)):
        shrink = max(shrink, abs(moves[k]) / (scale * diagonal[k]))
    _add(own, 1 / max(2 * shrink, 1), step)
    return float(shrink**2 + (scale - 1) ** 2)


@_compiled
def _factored(matrix: Array) -> Array:
    """The Cholesky factor, in place. It is quicker than LAPACK's on tiny matrices."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            left = matrix[i, j] - _dot(matrix[i, :j], matrix[j, :j]).real
            matrix[i, j] = left / matrix[j, j] if j < i else np.sqrt(left)
    return matrix


@_compiled
def _solution(factor: Array, target: Array) -> Array:
    solution = target.copy()
    for i in range(len(factor)):
        solution[i] = (solution[i] - _dot(factor[i, :i], solution[:i]).real) / factor[i, i]
    for i in range(len(factor) - 1, -1, -1):
        solution[i] /= factor[i, i]
        _add(solution[:i], -solution[i], factor[i, :i])
    return solution


@_compiled
def project(row: Array, radius: float, norm: int, out: Array) -> None:
    """Project a pair's `row` onto the dual-norm ball, whose norm doubles the entry at lag 0."""
    size = 0.0
    for lag in range(len(row)):
        out[lag] = row[lag]
        size = _accumulated(size, abs(row[lag]) * (1 if lag else 2), 2 - norm)
    if size <= radius:
        return
    if norm == 2 or len(row) == 1 or radius == 0:
        for lag in range(len(row)):
            reach = radius if lag else radius / 2
            out[lag] = min(max(row[lag], -reach), reach)
        return
    # Newton's method finds the Lagrange multiplier. On an ℓ1 ball it is Michelot's, and is finite.
    multiplier = 0.0
    for _ in range(_MOST_STEPS):
        size = slope = 0.0
        for lag in range(len(row)):
            weight = 1 if lag else 2
            if norm == 0:
                out[lag] = np.sign(row[lag]) * max(abs(row[lag]) - multiplier * weight, 0)
                size += weight * abs(out[lag])
                slope += weight**2 * (out[lag] != 0)
            else:
                out[lag] = row[lag] / (1 + multiplier * weight**2)
                size += (weight * out[lag]) ** 2
                slope += (weight**2 * out[lag]) ** 2 / (1 + multiplier * weight**2)
        excess = size - radius if norm == 0 else size * (np.sqrt(size) / radius - 1)
        if excess <= 1e-14 * size:
            return
        multiplier += excess / slope
