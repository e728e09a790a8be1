"""Standardising a recording, and telling what in it would mislead the fit."""

from collections.abc import Sequence

import numpy as np

from slgm_cvx.core.arrays import Array

_LEAST_ROWS = 3
# The Dickey–Fuller statistic T(1 − r) that a random walk exceeds once in twenty.
_RANDOM_WALK = 14


def standardise(series: Array, channels: Sequence[str]) -> Array:
    """Each channel with mean 0 and variance 1."""
    if len(series) < _LEAST_ROWS:
        raise ValueError(f"too few samples: {len(series)}, and at least {_LEAST_ROWS} are needed")
    constant = (series == series[0]).all(axis=0)
    if constant.any():
        raise ValueError(f"column {_listed(channels, constant)} is constant: leave it out")
    # A power of two rescales exactly, and keeps the squares from overflowing or vanishing.
    scaled = np.ldexp(series, -np.frexp(np.abs(series).max(axis=0))[1])
    centred = scaled - scaled.mean(axis=0)
    standard: Array = centred / centred.std(axis=0)
    return standard


def data_warnings(standard: Array, channels: Sequence[str]) -> list[str]:
    """What a user should know about standardised data before trusting its graph."""
    length, count = standard.shape
    found = []
    if length <= count:
        found.append(
            f"{length} time steps are few for {count} channels: check that each row is a time step"
        )
    else:
        values, vectors = np.linalg.eigh(standard.T @ standard / length)
        involved = np.linalg.norm(vectors[:, values < 1e-6], axis=1) > 0.05
        if involved.any():
            found.append(
                f"channels {_listed(channels, involved)} are linearly dependent (copies or sums of "
                "each other), so their edges are artefacts: leave one out"
            )
    wandering = (np.diff(standard, axis=0) ** 2).sum(axis=0) / 2 < _RANDOM_WALK
    if length > 4 * _RANDOM_WALK and wandering.any():
        found.append(
            f"{_listed(channels, wandering)} may not be stationary, and trends make false edges: "
            "consider fitting their differences"
        )
    return found


def _listed(channels: Sequence[str], chosen: Array, most: int = 8) -> str:
    names = [repr(channels[index]) for index in np.flatnonzero(chosen).tolist()]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
