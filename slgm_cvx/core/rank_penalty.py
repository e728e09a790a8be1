"""The weight W of the term ⟨W, L⟩: the forms that it may take."""

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, frozen, positive, real_array
from slgm_cvx.core.lags import block_toeplitz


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
        np.linalg.cholesky(block_toeplitz(blocks if weight.ndim == 3 else blocks[:1]))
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
