"""What a format needs to be read: its library, room in memory, and clear errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from slgm_cvx.core.limits import TooLarge, check_bytes, in_gigabytes
from slgm_cvx.core.locks import warnings_ignored

# The reader's peak memory in bytes, for each unpacked byte, each cell and each line of text.
_PER_BYTE, _PER_CELL, _PER_LINE = 3.3, 9, 150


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
