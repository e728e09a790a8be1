"""The edges that the user requires or forbids."""

from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.recording import Label


def known_edges(required: Any, forbidden: Any, channels: list[Label]) -> Array | None:
    """m × m: 1 where an edge is required, −1 where it is forbidden, and 0 where it is chosen."""
    if required is None and forbidden is None:
        return None
    present = _as_matrix(required, "required_edges", channels)
    absent = _as_matrix(forbidden, "forbidden_edges", channels)
    if (both := present & absent).any():
        p, q = np.argwhere(both)[0]
        raise ValueError(
            f"the pair {channels[p]!r}, {channels[q]!r} is both required and forbidden"
        )
    known: Array = present.astype(np.int8) - absent
    return known


def _as_matrix(given: Any, name: str, channels: list[Label]) -> Array:
    """A symmetric boolean matrix, from pairs of channels or from a mask."""
    count = len(channels)
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        if set(given.columns) == set(channels):
            given = given.loc[channels, channels]
        elif not given.columns.equals(pd.RangeIndex(count)):
            odd = sorted(set(given.columns) ^ set(channels), key=str)[0]
            raise ValueError(f"only one of {name} and the channels has {odd!r}")
    items = np.array(list(given) if isinstance(given, set | frozenset) else given, object)
    matrix = np.zeros((count, count), bool)
    if given is None or not items.size:
        return matrix
    flags = all(isinstance(item, bool | np.bool_) for item in items.flat)
    if flags or (items.shape == matrix.shape and count > 2):
        if items.shape != matrix.shape or not set(items.flat) <= {0, 1}:
            raise ValueError(f"as a matrix, {name} must be {count} × {count} booleans")
        matrix = items.astype(bool)
    elif items.ndim == 2 and items.shape[1] == 2:
        for pair in items.tolist():
            if unknown := [label for label in pair if label not in channels]:
                raise ValueError(f"{name} names {unknown[0]!r}, and there is no such channel")
            if pair[0] == pair[1]:
                raise ValueError(f"{name} pairs {pair[0]!r} with itself")
            matrix[channels.index(pair[0]), channels.index(pair[1])] = True
    else:
        raise ValueError(f"{name} must be a list of pairs of channels, or a matrix of booleans")
    matrix = matrix | matrix.T
    np.fill_diagonal(matrix, False)
    return matrix
