"""The paper's norm: a pair pays for its largest entry. The dual norm is ℓ1."""

import numpy as np

from slgm_cvx.core.arrays import Array


def value(rows: Array) -> Array:
    norms: Array = np.abs(rows).max(axis=1)
    return norms


def dual_value(rows: Array) -> Array:
    norms: Array = np.abs(rows) @ np.ones(rows.shape[1])
    return norms


def project(rows: Array, radii: Array, metric: Array) -> Array:
    """Each entry is lowered by one threshold over its metric, or to zero."""
    levels = np.abs(rows) * metric
    ranking = np.argsort(-levels, axis=1) + rows.shape[1] * np.arange(len(rows))[:, None]
    descending, rates = levels.take(ranking), 1 / metric.take(ranking)
    # The threshold is the largest of those that each leading set of entries would need.
    excess = (descending * rates).cumsum(axis=1) - radii[:, None]
    threshold = (excess / rates.cumsum(axis=1)).max(axis=1, keepdims=True)
    projected: Array = np.copysign(np.maximum(levels - threshold, 0) / metric, rows)
    return projected
