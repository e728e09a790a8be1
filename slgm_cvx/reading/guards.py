"""Checks for the file readers: missing libraries, the memory limit, and damaged files."""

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
    """Raise TooLarge if parsing `size` uncompressed bytes would exceed the memory limit.

    The numbers of `cells` and `lines`, if they are known, add to the estimate.
    """
    needed = _PER_BYTE * size + _PER_CELL * cells + _PER_LINE * lines
    check_bytes(needed, f"reading {in_gigabytes(size)} of data", "read a shorter stretch")


def check_cells(count: float) -> None:
    """Raise TooLarge if `count` numbers would exceed the memory limit, whatever their dtype."""
    check_unpacked(2 * count, count)


def check_text(text: str) -> None:
    sample = text[len(text) // 2 : len(text) // 2 + 50_000]
    density = len(re.findall(r"[,;|\t\n]| +", sample)) / max(len(sample), 1)
    check_unpacked(len(text), density * len(text), max(text.count("\n"), text.count("\r")))


def check_sheet(xml: bytes) -> None:
    """Refuse an Excel sheet that spans too many cells, since its empty ones are loaded too."""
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
    """Put `name` before the message of any ValueError that is raised in the block."""
    try:
        # Guessing a column's type may overflow on arbitrary data, which should give no warning.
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
    """The bytes that a .npz file's arrays take as 64-bit floats, according to their headers."""
    total = 0.0
    for member in archive.infolist():
        size: float = member.file_size
        with archive.open(member) as file:
            if file.read(6) == b"\x93NUMPY":
                size = max(size, npy_bytes(b"\x93NUMPY" + file.read(2**16)))
        total += size
    return total


def npy_bytes(start: bytes) -> float:
    """The bytes that a .npy file's array takes as 64-bit floats, from the header in `start`."""
    file = io.BytesIO(start)
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    read_header = formats.read_array_header_1_0 if old else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return float(math.prod(shape)) * max(dtype.itemsize, 8 * len(dtype.names or "."))


def matlab_bytes(data: bytes) -> float:
    """The uncompressed size of a MATLAB file of version 5 to 7. Counting stops at the memory limit.

    It includes the contents of structs and cell arrays. A sparse matrix counts at its stored size.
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
        # zlib expands data at most about a thousandfold, so small pieces bound the memory used.
        for first in range(0, len(body), _PIECE):
            total += len(inflater.decompress(body[first : first + _PIECE]))
            if total > limit:
                break
    return total
