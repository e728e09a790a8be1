"""The two penalties: the group norm h(S) with its dual norm, and the weight W of ⟨W, L⟩.

docs/method.md defines the norms that a pair's entries can take.
"""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, cholesky_roots, frozen, positive, real_array
from slgm_cvx.core.lags import block_toeplitz

_MOST_STEPS = 50


class Norm(Protocol):
    """Three functions of rows. The norm of one entry must be its absolute value."""

    def value(self, rows: Array) -> Array:
        """Each row's norm."""

    def dual_value(self, rows: Array) -> Array:
        """Each row's dual norm."""

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """For rows outside the dual balls of these radii, the nearest points inside.

        `metric` has the rows' shape, and weighs each entry's square in the distance. By Moreau's
        identity, what the projection removes is the prox of the norm.
        """


class Maximum:
    """The paper's norm: a pair is penalised by its largest entry. The dual norm is ℓ1."""

    def value(self, rows: Array) -> Array:
        norms: Array = np.abs(rows).max(axis=1)
        return norms

    def dual_value(self, rows: Array) -> Array:
        return np.abs(rows) @ np.ones(rows.shape[1])

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """Each entry is lowered by one threshold over its metric, or to zero."""
        levels = np.abs(rows) * metric
        ranking = np.argsort(-levels, axis=1) + rows.shape[1] * np.arange(len(rows))[:, None]
        descending, rates = levels.take(ranking), 1 / metric.take(ranking)
        # The threshold is the largest of those that each leading set of entries would need.
        excess = (descending * rates).cumsum(axis=1) - radii[:, None]
        threshold = (excess / rates.cumsum(axis=1)).max(axis=1, keepdims=True)
        projected: Array = np.copysign(np.maximum(levels - threshold, 0) / metric, rows)
        return projected


class Euclidean:
    """The group lasso's norm: a pair is penalised by its length. It is its own dual."""

    def value(self, rows: Array) -> Array:
        norms: Array = np.sqrt(np.einsum("pi,pi->p", rows, rows))
        return norms

    dual_value = value

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        """The nearest point is metric·row / (metric + λ), for the λ that puts it on the sphere.

        Its length's reciprocal is concave in λ and nearly linear, so Newton's steps rise to that λ
        (Moré and Sorensen, 1983).
        """
        # The floor keeps λ finite at a radius of zero, where the last line gives the exact answer.
        targets, pulled = np.maximum(radii, 1e-50 * self.value(rows)), metric * rows
        shifted = metric
        for _ in range(_MOST_STEPS):
            point = pulled / shifted
            lengths = self.value(point)
            excess = lengths / targets - 1
            if not (excess > 1e-14).any():
                break
            unit = point / lengths[:, None]
            shifted = shifted + (excess / np.einsum("pi,pi->p", unit, unit / shifted))[:, None]
        projected: Array = point * (radii / lengths)[:, None]
        return projected


class Lasso:
    """Each entry is penalised alone, so an edge may use few lags. The dual norm is ℓ∞."""

    def value(self, rows: Array) -> Array:
        return Maximum().dual_value(rows)

    def dual_value(self, rows: Array) -> Array:
        return Maximum().value(rows)

    def project(self, rows: Array, radii: Array, metric: Array) -> Array:
        return np.clip(rows, -radii[:, None], radii[:, None])


NORMS: dict[str, Norm] = {"max": Maximum(), "l2": Euclidean(), "l1": Lasso()}


def checked_rank_number(value: ArrayLike) -> float:
    if np.ndim(value) == 0 and value == 0:
        raise ValueError(
            "rank_penalty must be positive: at 0, hidden drivers explain every dependence for "
            "free. For the unpenalised fit, use sparse_penalty=0 and rank_penalty=inf"
        )
    return positive(value, "rank_penalty", allow_infinite=True)


def checked_rank_penalty(value: ArrayLike, shape: tuple[int, ...]) -> float | Array:
    """A number, or a read-only vector, matrix or blocks for lags of this shape."""
    weight = real_array(value, "rank_penalty").copy()
    if weight.ndim == 0:
        return checked_rank_number(value)
    if weight.shape != shape[-weight.ndim :]:
        raise ValueError(
            f"rank_penalty must be a positive number, or of shape {shape[2:]}, {shape[1:]} or "
            f"{shape}, not {weight.shape}"
        )
    blocks = weight_blocks(weight, shape)
    if not (np.isfinite(blocks).all() and np.diag(blocks[0]).min() > 0):
        raise ValueError("as an array, rank_penalty must be finite, and positive on its diagonal")
    sizes = np.sqrt(np.diag(blocks[0]))
    blocks /= np.outer(sizes, sizes)
    if (asymmetric := np.abs(blocks[0] - blocks[0].T) > 1e-6).any():
        p, q = np.argwhere(asymmetric)[0]
        raise ValueError(
            f"rank_penalty must be symmetric at lag 0, but [{p}, {q}] and [{q}, {p}] differ"
        )
    try:
        cholesky_roots(block_toeplitz(blocks if weight.ndim == 3 else blocks[:1])[None])
    except np.linalg.LinAlgError:
        raise ValueError(
            "rank_penalty must be positive definite, and as blocks it must be the lags of a "
            "positive definite spectrum: otherwise some hidden driver would cost nothing"
        ) from None
    if weight.ndim > 1:
        first = weight[0] if weight.ndim == 3 else weight
        first[:] = (first + first.T) / 2
    return frozen(weight)


def weight_blocks(rank_penalty: float | Array, shape: tuple[int, ...]) -> Array:
    """W as blocks of this shape."""
    blocks, weight = np.zeros(shape), np.asarray(rank_penalty)
    if weight.ndim < 2:
        np.fill_diagonal(blocks[0], weight)
    else:
        blocks[: len(weight) if weight.ndim == 3 else 1] = weight
    return blocks
