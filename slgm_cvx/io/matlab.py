"""Named arrays in MATLAB's layout, which stacks matrices along the last axis."""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.io import savemat

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.limits import check_loading
from slgm_cvx.reading.variables import matlab_variables

_BLOCKS = ("lags", "S", "L", "Z", "sparse", "low_rank", "fitted_lags")
_SYMBOLS = ("covariance_symbol", "multiplier_symbol")


def matlab_file(arrays: Mapping[str, Any]) -> bytes:
    """A file of version 5, which MATLAB and Octave both read."""
    variables = {}
    for name, value in arrays.items():
        if _is_stack(name, value):
            value = np.moveaxis(value, 0, -1)
        # MATLAB would round whatever is computed from an integer.
        variables[name] = float(value) if type(value) is int else value
    buffer: Any = io.BytesIO()  # SciPy's stubs know only paths
    savemat(buffer, variables, do_compression=True)
    return bytes(buffer.getvalue())


def read_matlab(data: bytes) -> dict[str, Array]:
    """A file's variables, with stacks of matrices along their first axis."""
    variables = matlab_variables(data, squeezed=False)
    # Only these are converted from sparse to dense storage. Other sparse matrices are skipped.
    used = [name for name in variables if name in (*_BLOCKS, "sparse_penalty", "rank_penalty")]
    check_loading(sum(8.0 * math.prod(variables[name].shape) for name in used))
    arrays = {}
    for name, value in variables.items():
        if hasattr(value, "toarray"):
            if name not in used:
                continue
            value = value.toarray()
        array = np.asarray(value)
        if _is_stack(name, array):
            array = _stack_first(array, sure="header" in variables)
        elif array.size == 1:
            array = array.reshape(())
        elif name == "rank_penalty":  # MATLAB stores a vector as a row or a column
            array = array.squeeze()
        arrays[name] = array
    return arrays


def _is_stack(name: str, value: Any) -> bool:
    return name in _BLOCKS + _SYMBOLS or (name == "rank_penalty" and np.ndim(value) == 3)


def _stack_first(stack: Array, sure: bool) -> Array:
    """Reorder m × m × k to k × m × m. Unless `sure`, the input may be in that order already."""
    if stack.ndim == 2:  # MATLAB drops a last axis of length 1
        return stack[None]
    if stack.ndim != 3 or stack.shape[0] != stack.shape[1]:
        return stack
    moved = np.moveaxis(stack, -1, 0)
    if sure or stack.shape[1] != stack.shape[2] or not np.issubdtype(stack.dtype, np.number):
        return moved
    # If k = m, take the layout whose first matrix, that of lag 0, is nearer to symmetric.
    return min(moved, stack, key=lambda blocks: np.abs(blocks[0] - blocks[0].T).max())
