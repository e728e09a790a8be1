"""Where the channels of a graph are drawn, within the unit square."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from slgm_cvx.core.arrays import Array, real_array
from slgm_cvx.core.messages import listed
from slgm_cvx.recording.recording import Label

_STRESS_STEPS = 120
# A grid has so many places for each channel, so that clusters stay apart.
_ROOM = 1.35


def on_ring(order: Array) -> Array:
    """Clockwise in this order, from the top left."""
    angles = np.pi / 2 - 2 * np.pi * (np.argsort(order) - 0.5) / len(order)
    places: Array = (1 + np.column_stack([np.cos(angles), np.sin(angles)])) / 2
    return places


def grid_rows(count: int, columns: int) -> int:
    return max(int(np.ceil(_ROOM * count / columns)), 2)


def on_grid(strengths: Array, columns: int) -> Array:
    """Linked channels near each other, on staggered rows. The smallest components come last."""
    rows = grid_rows(len(strengths), columns)
    row, column = np.divmod(np.arange(rows * columns), columns)
    # The rows run back and forth, so that consecutive places are always near each other.
    column = np.where(row % 2, columns - 1 - column, column)
    places = np.c_[(column + row % 2 / 2) / (columns - 0.5), 1 - row / (rows - 1)]
    components = connected_components(strengths, directed=False)[1]
    sizes = np.bincount(components)[components]
    linked, ranked = sizes > (3 if len(sizes) > 60 else 1), np.lexsort((components, -sizes))
    free, result = len(places) - (~linked).sum(), np.empty((len(strengths), 2))
    result[ranked[linked.sum() :]] = places[free:]
    if linked.any():
        wanted = _least_stress(strengths[np.ix_(linked, linked)])
        # Only the shape of the layout counts, and the assignment spreads it evenly.
        wanted = wanted / (wanted.std(axis=0) + 1e-9) * places[:free].std(axis=0)
        costs = cdist(wanted + places[:free].mean(axis=0), places[:free], "sqeuclidean")
        result[linked] = places[linear_sum_assignment(costs)[1]]
    return result


def _least_stress(strengths: Array) -> Array:
    """Points whose distances are those along the graph, in Kamada and Kawai's sense."""
    lengths = np.where(strengths > 0, 1.6 - strengths / strengths.max(), 0)
    distances = shortest_path(lengths, directed=False)
    distances = np.minimum(distances, 1 + distances[np.isfinite(distances)].max()).astype(
        np.float32
    )
    squares = distances**2 - (distances**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    # Classical scaling gives the start. The waves part the channels that it puts in one place.
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2)
    points += np.sin(np.outer(np.arange(len(points)), [1, 2])) / 10
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    for _ in range(_STRESS_STEPS):
        pushes = weights * distances / (cdist(points, points) + 1e-9)
        moved = (weights - pushes) @ points + pushes.sum(axis=1, keepdims=True) * points
        points = 0.2 * points + 0.8 * moved
    centred: Array = points - points.mean(axis=0)
    return centred


def checked_positions(positions: Any, channels: list[Label]) -> Array:
    """The user's x and y for each channel, from a mapping, a table or an array."""
    if isinstance(positions, pd.DataFrame):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if isinstance(positions, Mapping):
        if lacking := [name for name in channels if name not in positions]:
            raise ValueError(f"positions has no x and y for {listed(lacking)}")
        positions = [positions[name] for name in channels]
    points = real_array(positions, "positions")
    if points.shape != (len(channels), 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions must have a finite x and y for each of {len(channels)} channels"
        )
    return points
