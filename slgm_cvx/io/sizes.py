"""How much a packed file would take in memory, found without unpacking it there."""

import io
import math
import struct
import zipfile
import zlib

import numpy as np

from slgm_cvx.core.limits import check_bytes, in_gigabytes, memory_limit

_MATLAB_HEADER = 128
_COMPRESSED = 15
_PIECE = 2**14


def check_loading(size: float) -> None:
    """Refuse saved arrays of this many bytes, which are copied and checked as they are loaded."""
    check_bytes(3 * size, f"loading {in_gigabytes(size)} of arrays", "load a smaller file")


def npz_bytes(archive: zipfile.ZipFile) -> float:
    """The arrays' size once they are floats, by what their headers declare."""
    total = 0.0
    for member in archive.infolist():
        size: float = member.file_size
        with archive.open(member) as file:
            if file.read(6) == b"\x93NUMPY":
                size = max(size, npy_bytes(b"\x93NUMPY" + file.read(2**16)))
        total += size
    return total


def npy_bytes(start: bytes) -> float:
    """The size of a .npy file's array once it is floats, from the file's first bytes."""
    file = io.BytesIO(start)
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    return float(math.prod(shape)) * max(dtype.itemsize, 8 * len(dtype.names or "."))


def matlab_bytes(data: bytes) -> float:
    """The size of a file of version 5 to 7 once it is inflated, counted up to the memory limit.

    This also sees into structs and cells, and takes a sparse matrix for what it holds.
    """
    order, view = "<" if data[126:128] == b"IM" else ">", memoryview(data)
    position, total, limit = _MATLAB_HEADER, 0.0, memory_limit()
    while position + 8 <= len(data) and total <= limit:
        kind, size = struct.unpack_from(f"{order}II", data, position)
        body, position = view[position + 8 : position + 8 + size], position + 8 + size
        if kind != _COMPRESSED:
            total += len(body)
            continue
        inflater = zlib.decompressobj()
        # A piece inflates at most a thousandfold.
        for first in range(0, len(body), _PIECE):
            total += len(inflater.decompress(body[first : first + _PIECE]))
            if total > limit:
                break
    return total
