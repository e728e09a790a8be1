"""The group lasso's norm: a pair pays for its Euclidean length. It is its own dual."""

import numpy as np

from slgm_cvx.core.arrays import Array

_MOST_STEPS = 50


def value(rows: Array) -> Array:
    norms: Array = np.sqrt(np.einsum("pi,pi->p", rows, rows))
    return norms


dual_value = value


def project(rows: Array, radii: Array, metric: Array) -> Array:
    """The nearest point is metric·row / (metric + λ), for the λ that puts it on the sphere.

    Its length's reciprocal is concave in λ and nearly linear, so Newton's steps rise to that λ
    (Moré and Sorensen, 1983).
    """
    # The floor keeps λ finite at a radius of zero, where the last line gives the exact answer.
    targets, pulled = np.maximum(radii, 1e-50 * value(rows)), metric * rows
    shifted = metric
    for _ in range(_MOST_STEPS):
        point = pulled / shifted
        lengths = value(point)
        excess = lengths / targets - 1
        if not (excess > 1e-14).any():
            break
        unit = point / lengths[:, None]
        shifted = shifted + (excess / np.einsum("pi,pi->p", unit, unit / shifted))[:, None]
    projected: Array = point * (radii / lengths)[:, None]
    return projected
