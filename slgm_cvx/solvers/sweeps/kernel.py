"""One sweep over the channels, in compiled loops. docs/method.md derives it.

Row p of S has the diagonal d(θ) and the other entries x(θ). With the rest of Σ fixed as W, they
minimise mean(xWx*/d − log d) plus their linear terms and penalties. Row p of Σ is then −xW/d.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np

from slgm_cvx.core.arrays import Array

#: The norms that the sweeps know, by their codes.
NORM_CODES = {"max": 0, "l2": 1, "l1": 2}
_MOST_PASSES, _MOST_ROUNDS, _MOST_STEPS = 300, 20, 50
# The log inflations must exceed their limit by this sum, so that no single channel ends a sweep.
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
        R, of shape (2n+1, m, m), and the pairs' penalties, of shape (m, m).
    waves, cosines, weights
        For each frequency: e^{−ilθ} at those lags; 1, 2 cos θ, …, 2 cos nθ; and its weight.
    norm, most_inflation
        The norm's code, and the typical variance inflation at which a sweep gives up.
    """

    lags: Array
    radii: Array
    waves: Array
    cosines: Array
    weights: Array
    norm: int
    most_inflation: float


@_compiled
def sweep(data: Data, covariance: Array, entries: Array, own: Array, accuracy: float) -> float:
    """Solve each row to this `accuracy`, in place. The result is the squared change in Σ, or inf.

    `entries` is S off its diagonal, laid out as the lags. `own` has each channel's S_0..S_n.
    """
    count, channels = covariance.shape[0], covariance.shape[1]
    row, change, excess = np.empty((count, channels), covariance.dtype), 0.0, 0.0
    for p in range(channels):
        is_active = np.zeros(channels, np.bool_)
        for lag in range(len(entries)):
            for q in range(channels):
                is_active[q] |= entries[lag, p, q] != 0
        for _ in range(_MOST_ROUNDS):
            active = np.flatnonzero(is_active)
            values = _solved_row(data, covariance, p, active, entries, own[p], accuracy)
            diagonal = _diagonal(data, own[p])
            if not diagonal.min() > 0:
                return np.inf
            row[:] = 0
            for k in range(count):
                for i in range(len(active)):
                    if values[k, i] != 0:
                        _add(row[k], -values[k, i] / diagonal[k], covariance[k, active[i]])
            if not _activates(data, p, row, is_active):
                break
        excess += np.log(own[p, 0] * data.lags[0, p, p] / data.most_inflation)
        if excess > _LEAST_EXCESS:
            return np.inf
        for k in range(count):
            explained = 0.0
            for i in range(len(active)):
                explained -= (row[k, active[i]] * np.conj(values[k, i])).real
            row[k, p] = (1 + explained) / diagonal[k]
            squares = 0.0
            for q in range(channels):
                step = row[k, q] - covariance[k, p, q]
                squares += step.real**2 + step.imag**2
                covariance[k, p, q] = row[k, q]
            for q in range(channels):
                covariance[k, q, p] = np.conj(row[k, q])
            change += data.weights[k] * squares
    return change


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
    """Activate the pairs whose Z would leave its ball with this row of Σ. True if there is any."""
    width, channels, found = len(data.lags), len(is_active), False
    sizes, deviation = np.zeros(channels), np.empty(channels)
    for lag in range(width):
        for q in range(channels):
            deviation[q] = -data.lags[lag, p, q]
        for k in range(len(row)):
            wave = data.weights[k] * np.conj(data.waves[k, lag])
            for q in range(channels):
                deviation[q] += (row[k, q] * wave).real
        for q in range(channels):
            sizes[q] = _accumulated(sizes[q], abs(deviation[q]) * (1 if lag else 2), 2 - data.norm)
    for q in range(channels):
        if sizes[q] > data.radii[p, q] and not is_active[q] and q != p:
            is_active[q] = found = True
    return found


@_compiled
def _accumulated(size: float, entry: float, norm: int) -> float:
    """The norm of a vector with one more entry. The codes of dual norms add up to 2."""
    if norm == 1:
        return float(np.sqrt(size * size + entry * entry))
    return size + entry if norm == 2 else max(size, entry)


@_compiled
def _solved_row(
    data: Data,
    covariance: Array,
    p: int,
    active: Array,
    entries: Array,
    own: Array,
    accuracy: float,
) -> Array:
    """Coordinate descent on the `active` pairs of row p, and on its diagonal. The result is x."""
    count, size, width = len(covariance), len(active), len(entries)
    inner = np.empty((count, size, size), covariance.dtype)
    values = np.zeros((count, size), covariance.dtype)
    products, pushed, kept = np.zeros_like(values), np.empty(width), np.empty(width)
    for k in range(count):
        for i in range(size):
            for j in range(size):
                inner[k, i, j] = covariance[k, active[i], active[j]]
            for lag in range(width):
                values[k, i] += entries[lag, p, active[i]] * data.waves[k, lag]
            _add(products[k], values[k, i], inner[k, i])

    for _ in range(_MOST_PASSES):
        diagonal, moved, cost = _diagonal(data, own), 0.0, 0.0
        for i in range(size):
            q, curvature, length = active[i], 0.0, 0.0
            for k in range(count):
                curvature = max(curvature, inner[k, i, i].real / diagonal[k])
            for lag in range(width):
                pushed[lag] = curvature * entries[lag, p, q] - data.lags[lag, p, q]
            for k in range(count):
                fitted = products[k, i] * (data.weights[k] / diagonal[k])
                for lag in range(width):
                    pushed[lag] -= (fitted * np.conj(data.waves[k, lag])).real
            project(pushed, data.radii[p, q], data.norm, kept)
            squares = 0.0
            for lag in range(width):
                entry = (pushed[lag] - kept[lag]) / curvature
                pushed[lag], entries[lag, p, q] = entry - entries[lag, p, q], entry
                squares += pushed[lag] ** 2
                length = _accumulated(length, abs(entry) * (2 if lag else 1), data.norm)
                cost += 2 * entry * data.lags[lag, p, q]
            cost += data.radii[p, q] * length if length else 0
            moved += curvature * squares
            for k in range(count if squares else 0):
                step = pushed[0] * data.waves[k, 0]
                for lag in range(1, width):
                    step += pushed[lag] * data.waves[k, lag]
                values[k, i] += step
                _add(products[k], step, inner[k, i])
        moved += _fit_diagonal(data, p, own, cost, values, products, entries, active)
        if not moved > accuracy:
            break
    return values


@_compiled
def _fit_diagonal(
    data: Data,
    p: int,
    own: Array,
    cost: float,
    values: Array,
    products: Array,
    entries: Array,
    active: Array,
) -> float:
    """Scale the whole row, and take a Newton step in its diagonal. The result is the squared move.

    `cost` is that of the pairs' linear terms and penalties. If the row has no optimum, the diagonal
    becomes NaN.
    """
    diagonal, power, order = _diagonal(data, own), np.zeros(len(values)), len(own) - 1
    for k in range(len(values)):
        for i in range(len(active)):
            power[k] += (products[k, i] * np.conj(values[k, i])).real
        cost += data.weights[k] * power[k] / diagonal[k]
    for lag in range(order + 1):
        cost += data.lags[lag, p, p] * own[lag] * (2 if lag else 1)
    scale = 1 / cost if cost > 0 else np.nan
    for lag in range(order + 1):
        own[lag] *= scale
    for i in range(len(active)):
        for lag in range(len(entries)):
            entries[lag, p, active[i]] *= scale
        for k in range(len(values)):
            values[k, i] *= scale
            products[k, i] *= scale
    if not (order and cost > 0):  # at order 0, the scale is all that there is to fit
        return (scale - 1) ** 2 if order else 0.0

    system = np.zeros((order + 1, order + 2))
    for lag in range(order + 1):
        system[lag, -1] = -data.lags[lag, p, p] * (2 if lag else 1)
        for k in range(len(values)):
            level, share = scale * diagonal[k], scale * power[k] / diagonal[k]
            weight = data.weights[k] * data.cosines[k, lag] / level
            system[lag, -1] += weight * (1 + share)
            _add(system[lag, :-1], weight * (1 + 2 * share) / level, data.cosines[k])
    step, shrink = _solution(system), 0.0
    moves = _diagonal(data, step)
    for k in range(len(values)):
        shrink = max(shrink, abs(moves[k]) / (scale * diagonal[k]))
    _add(own, 1 / max(2 * shrink, 1), step)
    return shrink**2 + (scale - 1) ** 2


@_compiled
def _solution(system: Array) -> Array:
    """Of a small definite system with its right side as the last column, which is overwritten."""
    for pivot in range(len(system)):
        for other in range(len(system)):
            if other != pivot:
                _add(system[other], -system[other, pivot] / system[pivot, pivot], system[pivot])
    solution = np.empty(len(system))
    for row in range(len(system)):
        solution[row] = system[row, -1] / system[row, row]
    return solution


@_compiled
def project(row: Array, radius: float, norm: int, out: Array) -> None:
    """The point nearest to a pair's `row` of Z within its ball, in which lag 0 counts twice."""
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
    # Newton's steps rise to the multiplier. For ℓ1 they are Michelot's, and end exactly.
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
