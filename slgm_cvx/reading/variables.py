"""The variables of an HDF5 or MATLAB file. Each field of a struct becomes a variable."""

import io
import struct
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.reading.guards import check_unpacked, matlab_bytes, required

# NetCDF's default fill values by dtype. Under the CF conventions, one-byte types have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), int(9.969209968386869e36))


def is_matlab(data: bytes) -> bool:
    return (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI")) or _is_version_4(data)


def _is_version_4(data: bytes) -> bool:
    """Whether the file starts as version 4 does: with a type code, a shape, a flag and a name."""
    for order, least in (("<", 0), (">", 1000)) if len(data) > 22 else ():
        code, rows, columns, imaginary, length = struct.unpack_from(f"{order}5I", data)
        name = data[20 : 20 + length]
        named = name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
        if least <= code <= least + 52 and imaginary < 2 and named and rows * columns < len(data):
            return True
    return False


def matlab_variables(data: bytes, *, squeezed: bool = True) -> dict[str, Any]:
    """The variables by name. Before v7.3, `squeezed=False` keeps structs and axes of length 1."""
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        return hdf5_variables(data, matlab=True)
    if data.startswith(b"MATLAB"):
        check_unpacked(matlab_bytes(data))
    stream: Any = io.BytesIO(data)  # SciPy's stubs know only paths
    loaded = loadmat(stream, simplify_cells=squeezed)
    return dict(_flattened({name: v for name, v in loaded.items() if not name.startswith("__")}))


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def hdf5_variables(data: bytes, *, matlab: bool) -> dict[str, Any]:
    h5py, datasets = required("h5py", "MATLAB v7.3" if matlab else "HDF5", "matlab"), {}
    total = 0.0

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            datasets[name.replace("/", ".")] = item

    def value(item: Any, in_cell: bool = False) -> Any:
        """The array, text or cell array; None for anything else, or for a link to another file."""
        nonlocal total
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return None
        check_unpacked(total := total + item.nbytes)
        # MATLAB has the axes in the opposite order.
        array = np.asarray(item[()]).T if matlab else np.asarray(item[()])
        if array.dtype.names or h5py.check_string_dtype(item.dtype):
            return array
        if h5py.check_ref_dtype(item.dtype) and not in_cell:
            cells = np.empty(array.size, object)
            for index, reference in enumerate(array.ravel(order="F")):
                cells[index] = value(item.file[reference], in_cell=True)
            return cells
        if item.dtype.kind not in "iuf" or item.attrs.get("MATLAB_empty"):
            return None
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            rows = [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)]
            return np.array(rows) if rows[1:] else rows[0]
        invalid = is_invalid(array, item.attrs, {})
        return (np.where(invalid, np.nan, array) if invalid.any() else array).squeeze()

    with h5py.File(io.BytesIO(data)) as file:
        file.visititems(collect)
        return {name: value(item) for name, item in datasets.items()}


def is_invalid(values: Array, attrs: Mapping[str, Any], stored: Mapping[str, Any]) -> Array:
    """A mask of fill values and values outside the valid range. `stored` is xarray's `encoding`."""
    raw = (values - stored.get("add_offset", 0)) / stored.get("scale_factor", 1)
    kind = np.dtype(stored.get("dtype", values.dtype))
    raw = raw if kind.kind == "f" else raw.round()
    limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = np.ravel(attrs.get("valid_range", limits))
    # Integer limits apply to the packed values as stored, and float limits to the unpacked ones.
    typed = np.ravel(attrs.get("valid_range", [one for one in limits if np.isfinite(one)][:1]))
    ranged = values if typed.dtype.kind == "f" else raw
    fills = [np.ravel(attrs[name]) for name in ("_FillValue", "missing_value") if name in attrs]
    if stored and not fills and np.isnan(stored.get("_FillValue", np.nan)):
        fills = [np.ravel(float(_DEFAULT_FILLS.get(kind.str[1:], np.nan)))]
    return np.asarray(np.isin(raw, np.concatenate([[], *fills])) | (ranged < low) | (ranged > high))
