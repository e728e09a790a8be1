"""Tables from NumPy, MATLAB and HDF5 files. Nothing is unpickled."""

import io
import math
import zipfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import listed
from slgm_cvx.reading.cells import clean_name, unnamed
from slgm_cvx.reading.context import Log, Parts, ReadOptions, Table
from slgm_cvx.reading.guards import check_cells, npy_bytes, npz_bytes, reading
from slgm_cvx.reading.text import transposed_error

_TIME_NAMES = ("t", "time", "times", "timestamps")


@reading("a series in NumPy's format")
def numpy_variables(data: bytes) -> dict[str, Any]:
    packed = data.startswith(b"PK")
    check_cells((npz_bytes(zipfile.ZipFile(io.BytesIO(data))) if packed else npy_bytes(data)) / 8)
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"array": loaded}
    if "header" in loaded and "slgm-cvx" in str(loaded["header"]):
        raise ValueError("it is a saved model or problem, not a series: open it with slgm_cvx.load")
    variables = {}
    for name in loaded.files:
        try:
            variables[name] = loaded[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            variables[name] = None
    return variables


def array_parts(
    variables: dict[str, Any], trial_axis: int, options: ReadOptions, log: Log
) -> Parts:
    """A candidate table for each matrix or stack of trials, or else one of the longest vectors."""
    stacks = {n: found for n, v in variables.items() if (found := _matrices(v, trial_axis))}
    if not stacks:  # a sparse matrix beside a full one is more likely a graph than a series
        stacks = {name: [v] for name, v in variables.items() if hasattr(v, "toarray")}
    vectors = {n: np.ravel(v) for n, v in variables.items() if _is_vector(v) and n not in stacks}
    if stacks:
        read = partial(_tables, variables, vectors, options, log)
        sizes = {name: " × ".join(map(str, stack[0].shape)) for name, stack in stacks.items()}
        return {name: (sizes[name], partial(read, name, stacks[name])) for name in stacks}
    length = max(map(len, vectors.values()), default=0)
    columns = {name: vector for name, vector in vectors.items() if len(vector) == length}
    check_cells(length * len(columns))
    if not columns:
        raise ValueError(f"it has no array of 1, 2 or 3 axes of numbers, only {listed(variables)}")
    _note_unused(variables, set(columns), log)
    return {"vectors": (f"{length} rows", lambda: [Table(pd.DataFrame(columns))])}


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM"


def _is_vector(value: Any) -> bool:
    return _is_numeric(value) and value.size > 1 and value.size in value.shape


def _matrices(value: Any, trial_axis: int) -> list[Array]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        return [value]
    if _is_numeric(value):
        array = value.squeeze()
        if array.ndim == 3:
            return list(np.moveaxis(array, trial_axis, 0))
        return [array] if array.ndim == 2 else []
    # A MATLAB cell array, with one matrix for each trial.
    cells = list(value) if isinstance(value, list | np.ndarray) and np.iterable(value) else []
    return cells if all(_is_numeric(cell) and cell.ndim == 2 for cell in cells) else []


def _tables(
    variables: dict[str, Any],
    vectors: dict[str, Array],
    options: ReadOptions,
    log: Log,
    name: str,
    stack: list[Array],
) -> list[Table]:
    check_cells(sum(math.prod(matrix.shape) for matrix in stack))
    stack = [matrix.toarray() if hasattr(matrix, "toarray") else matrix for matrix in stack]
    if stack[0].dtype.names:
        return [Table(pd.DataFrame(stack[0]).rename(columns=clean_name))]
    rows, width = stack[0].shape
    if options.transpose is None and rows < width:
        raise transposed_error(rows, width)
    if options.transpose:
        stack, rows, width = [matrix.T for matrix in stack], width, rows
    if len(stack) > 1:
        log.note(f"{name!r} is read as {len(stack)} trials of {width} channels")
    labels = {n: found for n, v in variables.items() if len(found := _labels(v)) == width}
    times = [n for n in vectors if n.lower().split(".")[-1] in _TIME_NAMES or n == options.time]
    times = [n for n in times if len(vectors[n]) == rows and len(stack) == 1][:1]
    names = [unnamed(column) for column in range(width)]
    if len(labels) == 1:
        ((source, names),) = labels.items()
        log.note(f"the channels' names are taken from {source!r}")
    used = {name, *times, *(labels if len(labels) == 1 else ())}
    _note_unused({n: v for n, v in variables.items() if not _matrices(v, 0)}, used, log)
    tables = []
    for matrix in stack:
        native = matrix.astype(matrix.dtype.newbyteorder("="), copy=False)
        cells = pd.DataFrame(native, columns=pd.Index(names[: matrix.shape[1]]), copy=False)
        tables.append(Table(cells.assign(**{time: vectors[time] for time in times})))
    return tables


def _labels(value: Any) -> list[str]:
    is_text = isinstance(value, np.ndarray) and value.dtype.kind in "USO"
    items = np.ravel(value).tolist() if is_text else []
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [clean_name(t) for t in texts] if all(isinstance(t, str) for t in texts) else []


def _note_unused(variables: dict[str, Any], used: set[str], log: Log) -> None:
    if unused := [name for name in variables if name not in used]:
        log.note(f"other variables are left out: {listed(unused)}")
