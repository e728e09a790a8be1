"""What a format needs to be read: its library, room in memory, and clear errors."""

import io
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from slgm_cvx.core.limits import TooLarge, check_bytes, in_gigabytes, memory_limit
from slgm_cvx.core.messages import DataError, Message
from slgm_cvx.core.workers import warnings_ignored

# The reader's peak memory in bytes, for each unpacked byte, each cell and each line of text.
_PER_BYTE, _PER_CELL, _PER_LINE = 3.3, 18, 150
_MATLAB_HEADER = 128
_COMPRESSED = 15
_PIECE = 2**14


def required(module: str, format_name: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"reading {format_name} files needs {module.partition('.')[0]}: install it with "
            f"pip install {module.partition('.')[0]}, or as the extra slgm-cvx[{extra}]"
        ) from None


def check_unpacked(size: float, cells: float = 0, lines: float = 0) -> None:
    """Refuse `size` bytes of data, with as many `cells` and `lines` as are known so far."""
    needed = _PER_BYTE * size + _PER_CELL * cells + _PER_LINE * lines
    check_bytes(needed, f"reading {in_gigabytes(size)} of data", "read a shorter stretch")


def check_cells(count: float) -> None:
    """Refuse a table of this many numbers, however small a type they are stored in."""
    check_unpacked(2 * count, count)


def check_text(text: str) -> None:
    sample = text[len(text) // 2 : len(text) // 2 + 50_000]
    density = len(re.findall(r"[,;|\t\n]| +", sample)) / max(len(sample), 1)
    check_unpacked(len(text), density * len(text), max(text.count("\n"), text.count("\r")))


def check_sheet(xml: bytes) -> None:
    """Refuse a sheet whose filled cells span too large a rectangle, since that is read whole."""
    cells = re.findall(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>', xml)
    row = max((int(number) for _, number in cells), default=0)
    column = max({name.decode() for name, _ in cells}, key=lambda one: (len(one), one), default="")
    span = row * sum(26**power * (ord(one) - 64) for power, one in enumerate(column[::-1]))
    if span > 100 * len(cells) + 1e6:
        raise TooLarge(
            f"a sheet has {len(cells)} filled cells, which reach column {column} and row {row}: "
            "delete the stray ones that lie far from the table"
        )
    check_cells(5 * span)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Within the block, an error names its source."""
    try:
        # Guesses are tried on columns that may hold anything, even numbers that overflow.
        with np.errstate(all="ignore"):
            yield
    except ValueError as error:
        raise DataError(f"{name}: ", Message.of(error)) from None


@contextmanager
def reading(format_name: str) -> Iterator[None]:
    """Turn the many kinds of error that libraries raise on damaged files into a ValueError."""
    try:
        with warnings_ignored():
            yield
    except (MemoryError, TooLarge):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        if "allow_pickle" in reason:
            reason = "it holds Python objects, which are never unpickled: save plain numbers"
        raise ValueError(f"it cannot be read as {format_name}: {reason}") from None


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
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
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
