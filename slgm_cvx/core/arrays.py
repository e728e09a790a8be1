"""Arrays: their types, the checks of what users pass in, and operations on stacks of matrices."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Symbols are complex, but real at order 0, so the alias leaves the dtype open.
Array: TypeAlias = NDArray[Any]


def adjoint(matrices: Array) -> Array:
    """Conjugate transpose of each matrix in a stack."""
    return matrices.conj().mT


def diagonals(matrices: Array) -> Array:
    """A writable view of each matrix's diagonal."""
    view: Array = np.einsum("...ii->...i", matrices)
    return view


def lifted(blocks: Array, amount: Array | float) -> Array:
    """A copy with `amount` added to the diagonal of block 0."""
    result = blocks.copy()
    diagonals(result)[0] += amount
    return result


def from_eigenpairs(values: Array, vectors: Array) -> Array:
    """The Hermitian matrices with these eigenvalues and eigenvectors (columns)."""
    matrices: Array = (vectors * values[..., None, :]) @ adjoint(vectors)
    return matrices


def definite_inverse(matrices: Array) -> Array:
    """The inverses of positive definite matrices, in a form that rounding keeps semidefinite."""
    return inverse_from_roots(cholesky_roots(matrices))


def cholesky_roots(matrices: Array) -> list[Array]:
    """The lower Cholesky factors of the transposes, in the matrices' own precision."""
    from scipy.linalg import get_lapack_funcs  # slow to load, and most solves do without it

    factorise: Any = get_lapack_funcs("potrf", (matrices,))
    roots = []
    for matrix in matrices:
        root, failed = factorise(matrix.T, lower=True)
        if failed:
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        roots.append(root)
    return roots


def inverse_from_roots(roots: Sequence[Array]) -> Array:
    """The inverses of Hermitian matrices, from the lower Cholesky factors of their transposes."""
    from scipy.linalg import get_lapack_funcs  # as in `cholesky_roots`

    invert: Any = get_lapack_funcs("potri", (roots[0],))
    inverses = np.empty((len(roots), *roots[0].shape), roots[0].dtype)
    for inverse, root in zip(inverses, roots, strict=True):
        triangle = invert(root, lower=True)[0]
        np.add(triangle.T, triangle.conj(), out=inverse)
    diagonals(inverses)[:] /= 2
    return inverses


def frozen(array: Array) -> Array:
    """A read-only copy."""
    copy = np.array(array, order="C")
    copy.setflags(write=False)
    return copy


def real_array(value: ArrayLike, name: str) -> Array:
    """`value` as float64, or a ValueError that names it."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked (missing) entries")
    try:
        array = np.asarray(value)
        if value is not None and not np.iscomplexobj(array):
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    raise ValueError(f"{name} must hold real numbers, not {'None' if value is None else 'complex'}")


def integer(value: Any, name: str, minimum: int) -> int:
    """`value` as an int of at least `minimum`, or a ValueError that names it."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return number


def positive(value: Any, name: str, *, allow_infinite: bool = False) -> float:
    """`value` as a float above zero, or a ValueError that names it."""
    array = real_array(value, name)
    if array.ndim or not array > 0 or (math.isinf(array) and not allow_infinite):
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    return float(array)


def pack(hermitian: Array) -> Array:
    return hermitian.real + hermitian.imag if np.iscomplexobj(hermitian) else hermitian


def unpack(packed: Array, *, real: bool) -> Array:
    """The inverse of `pack`. At order 0 matrices are `real`, and packing changes nothing."""
    half: Array = 0.5 * packed
    if real:
        # `eigh` reads one triangle, so rounding error in the other would become a lasting bias.
        return half + half.mT
    hermitian = np.empty(packed.shape, np.result_type(packed, np.complex64))
    np.add(half, half.mT, out=hermitian.real)
    np.subtract(half, half.mT, out=hermitian.imag)
    return hermitian


def packed_congruence(packed: Array, outer: Array, outer_adjoint: Array) -> Array:
    """Q*HQ, with H and the result packed. The first product is real, which halves its cost."""
    product = outer_adjoint @ (packed @ outer.view(packed.dtype)).view(outer.dtype)
    result: Array = product.real - product.imag.mT if np.iscomplexobj(outer) else product
    return result


def packed_from_eigenpairs(values: Array, vectors: Array) -> Array:
    """The packed matrices with these eigenvalues and eigenvectors, by one real product."""
    scaled = vectors * ((1 - 1j if np.iscomplexobj(vectors) else 1) * values[..., None, :])
    matrices: Array = scaled.view(float) @ vectors.view(float).mT
    return matrices
