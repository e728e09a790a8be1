"""Tables from NumPy and MATLAB files. Nothing is unpickled."""

import io
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.io.reading.cells import clean_name, unnamed
from slgm_cvx.io.reading.context import Log, Part, ReadOptions, Table, listed
from slgm_cvx.io.reading.extras import check_unpacked, required
from slgm_cvx.io.reading.text import transposed_error

_TIME_NAMES = ("t", "time", "times", "timestamps")
_VECTORS = "vectors"


def numpy_variables(data: bytes) -> dict[str, Any]:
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


def matlab_variables(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        return _hdf5_variables(data)
    stream: Any = io.BytesIO(data)  # SciPy's stubs know only paths
    check_unpacked(sum(8.0 * math.prod(shape) for _, shape, _ in whosmat(stream)))
    stream.seek(0)
    loaded = loadmat(stream, simplify_cells=True)
    return dict(_flattened({name: v for name, v in loaded.items() if not name.startswith("__")}))


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _hdf5_variables(data: bytes) -> dict[str, Any]:
    h5py, datasets = required("h5py", "MATLAB v7.3", "matlab"), {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            datasets[name.replace("/", ".")] = item

    def is_numeric(item: Any) -> bool:
        inside = not (item.external or item.is_virtual)
        return inside and item.dtype.kind in "iuf" and item.attrs.get("MATLAB_class") != b"char"

    with h5py.File(io.BytesIO(data)) as file:
        file.visititems(collect)
        check_unpacked(sum(item.nbytes for item in datasets.values()))
        # HDF5 has the axes in the opposite order.
        return {
            n: item[()].T.squeeze() if is_numeric(item) else None for n, item in datasets.items()
        }


def array_parts(
    variables: dict[str, Any], trial_axis: int, options: ReadOptions, log: Log
) -> list[Part]:
    """Each matrix or stack of matrices; failing those, the vectors as the columns of one table."""
    stacks = {n: found for n, v in variables.items() if (found := _matrices(v, trial_axis))}
    vectors = {n: np.ravel(v) for n, v in variables.items() if _is_vector(v) and n not in stacks}
    if stacks:
        read = partial(_tables, variables, vectors, options, log)
        return [
            Part(name, " × ".join(map(str, stack[0].shape)), partial(read, name, stack))
            for name, stack in stacks.items()
        ]
    length = max(map(len, vectors.values()), default=0)
    columns = {name: vector for name, vector in vectors.items() if len(vector) == length}
    if not columns:
        raise ValueError(f"it has no array of 1, 2 or 3 axes of numbers, only {listed(variables)}")
    _note_unused(variables, set(columns), log)
    return [Part(_VECTORS, f"{length} rows", lambda: [Table(pd.DataFrame(columns))])]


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
    if stack[0].dtype.names:
        return [Table(pd.DataFrame(stack[0]).rename(columns=clean_name))]
    rows, width = stack[0].shape
    if options.transpose is None and rows < width:
        raise transposed_error(rows, width)
    if options.transpose:
        stack, rows, width = [matrix.T for matrix in stack], width, rows
    if len(stack) > 1:
        log.notes.append(f"{name!r} is read as {len(stack)} trials of {width} channels")
    labels = {n: found for n, v in variables.items() if len(found := _labels(v)) == width}
    times = [n for n in vectors if n.lower().split(".")[-1] in _TIME_NAMES or n == options.time]
    times = [n for n in times if len(vectors[n]) == rows and len(stack) == 1][:1]
    names = [unnamed(column) for column in range(width)]
    if len(labels) == 1:
        ((source, names),) = labels.items()
        log.notes.append(f"the channels' names are taken from {source!r}")
    used = {name, *times, *(labels if len(labels) == 1 else ())}
    _note_unused({n: v for n, v in variables.items() if not _matrices(v, 0)}, used, log)
    tables = []
    for matrix in stack:
        native = matrix.astype(matrix.dtype.newbyteorder("="), copy=False)
        cells = pd.DataFrame(native, columns=pd.Index(names[: matrix.shape[1]]), copy=False)
        tables.append(Table(cells.assign(**{time: vectors[time] for time in times})))
    return tables


def _labels(value: Any) -> list[str]:
    items = (
        np.ravel(value).tolist()
        if isinstance(value, np.ndarray) and value.dtype.kind in "USO"
        else []
    )
    texts = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in items]
    return [clean_name(t) for t in texts] if all(isinstance(t, str) for t in texts) else []


def _note_unused(variables: dict[str, Any], used: set[str], log: Log) -> None:
    if unused := [name for name in variables if name not in used]:
        log.notes.append(f"other variables are left out: {listed(unused)}")
