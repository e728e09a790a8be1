"""The value and the derivatives of a CVXPY expression, atom by atom.

CVXPY's own `value` and `grad` are wrong or fail for some affine atoms, and wherever an argument is
broadcast. So each atom's value is reshaped to its declared shape, an affine atom's derivative comes
from its values, and CVXPY differentiates any other atom alone, with its arguments broadcast first.
"""

import re
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from scipy import sparse

from slgm_cvx.core.arrays import Array
from slgm_cvx.solvers.conic.symbols import Expression


class AtomError(ValueError):
    """CVXPY gave no usable value or gradient for an atom. The message names it."""


def atom_name(kind: type) -> str:
    """The atom's name as users write it, such as `geo_mean` for the class `GeoMeanApprox`."""
    name = kind.__name__.removesuffix("Approx")
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return words if name[0].isupper() else name


def value_of(expression: Expression) -> Array:
    """The expression's value at the variables' present values."""
    if not isinstance(expression, Atom):
        return dense(expression.value)
    return _applied(expression, [value_of(arg) for arg in expression.args])


def _applied(atom: Expression, values: list[Array]) -> Array:
    result = dense(atom.numeric(values))
    if result.size != atom.size:
        raise AtomError(f"CVXPY's value of {atom_name(type(atom))} has the wrong shape")
    return result.reshape(atom.shape, order="F")


def dense(value: Any) -> Array:
    return np.array(value.toarray() if hasattr(value, "toarray") else value)


class Jacobians:
    """Sparse matrices with a row for each entry of an expression, and a column for each entry of
    the `blocks`. Entries are counted column by column, as in CVXPY. Parameters must not change.
    """

    def __init__(self, blocks: Iterable[Expression]) -> None:
        self._known: dict[int, tuple[Expression, Any]] = {}
        self._slopes: dict[int, tuple[Expression, list[Any]]] = {}
        blocks = list(blocks)
        *firsts, self._columns = accumulate((block.size for block in blocks), initial=0)
        for first, block in zip(firsts, blocks, strict=True):
            own = sparse.eye_array(block.size, self._columns, k=first, format="csr")
            self._known[id(block)] = block, own

    def of(self, expression: Expression) -> Any:
        """The Jacobian at the variables' present values. At a kink, each row is a subgradient."""
        if expression.is_constant():
            return sparse.csr_array((expression.size, self._columns))
        if id(expression) in self._known:
            return self._known[id(expression)][1]
        if not isinstance(expression, Atom):
            raise AtomError(f"{type(expression).__name__} is not an atom with a gradient")
        varying = [index for index, arg in enumerate(expression.args) if not arg.is_constant()]
        if not isinstance(expression, AffAtom):
            slopes = _gradients(expression, varying)
        elif id(expression) in self._slopes:
            slopes = self._slopes[id(expression)][1]
        else:
            slopes = [_linear_map(expression, varying, index) for index in varying]
            self._slopes[id(expression)] = expression, slopes
        total = sum(
            one @ self.of(expression.args[i]) for one, i in zip(slopes, varying, strict=True)
        )
        if expression.is_affine():
            self._known[id(expression)] = expression, total
        return total


def _linear_map(atom: Expression, varying: list[int], index: int) -> Any:
    """The matrix of an affine atom in one argument, from its value at each unit vector."""
    if isinstance(atom, AddExpression):
        return _broadcasting(atom.args[index].shape, atom.shape)
    values = [np.zeros(a.shape) if i in varying else value_of(a) for i, a in enumerate(atom.args)]
    columns, origin = [], _applied(atom, values)
    for entry in np.ndindex(values[index].shape[::-1]):
        values[index].T[entry] = 1
        columns.append(np.ravel(_applied(atom, values) - origin, order="F"))
        values[index].T[entry] = 0
    return sparse.csr_array(np.transpose(columns))


def _broadcasting(shape: tuple[int, ...], wider: tuple[int, ...]) -> Any:
    entries = np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")
    sources = np.broadcast_to(entries, wider).ravel(order="F")
    return sparse.eye_array(entries.size, format="csr")[sources]


def _gradients(atom: Expression, varying: list[int]) -> list[Any]:
    """The derivative of a convex or concave atom in each argument that varies."""
    arguments, widenings = list(atom.args), []
    for index, arg in enumerate(atom.args):
        shape = atom.shape if isinstance(atom, Elementwise) else arg.shape
        if index in varying:
            arguments[index] = cp.Variable(shape)
            arguments[index].save_value(np.array(np.broadcast_to(value_of(arg), shape)))
            widenings.append(_broadcasting(arg.shape, shape))
        elif shape != arg.shape or sparse.issparse(arg.value):
            arguments[index] = cp.Constant(np.broadcast_to(value_of(arg), shape))
    try:
        found = _restated(atom, arguments).grad
        transposed = [_matrix(found[arguments[index]], atom.size) for index in varying]
        slopes = [one.T @ widening for one, widening in zip(transposed, widenings, strict=True)]
        if all(one.shape[0] == atom.size and np.isfinite(one.data).all() for one in slopes):
            return slopes
    except (NotImplementedError, TypeError, ValueError, IndexError, np.linalg.LinAlgError):
        pass  # each of these is one of CVXPY's ways to say that it has none
    raise AtomError(f"CVXPY gives no gradient for {atom_name(type(atom))} at this point")


def _restated(atom: Expression, arguments: list[Expression]) -> Expression:
    """The atom on these arguments, or an equivalent expression if CVXPY lacks its gradient."""
    if isinstance(atom, cp.norm_inf):
        return cp.max(cp.abs(arguments[0]), atom.axis, atom.keepdims)
    if isinstance(atom, cp.quad_over_lin) and atom.axis is not None and arguments[1].is_constant():
        return cp.sum(cp.square(arguments[0]), atom.axis, atom.keepdims) / arguments[1]
    return atom.copy(arguments)


def _matrix(gradient: Any, columns: int) -> Any:
    """CVXPY gives a sparse matrix, an array, a number or None. The last becomes NaN."""
    if not sparse.issparse(gradient):
        gradient = np.array(gradient, float).reshape(-1, columns)
    return sparse.csr_array(gradient)
