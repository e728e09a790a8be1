"""What a format needs before it is read: its library, and room in memory."""

from importlib import import_module
from typing import Any

from slgm_cvx.core.limits import check_bytes, in_gigabytes

# The reader's peak memory, as a multiple of the size of the text or the arrays.
OVERHEAD = 12


def required(module: str, format_name: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"reading {format_name} files needs {module.partition('.')[0]}: install it with "
            f"pip install {module.partition('.')[0]}, or as the extra slgm-cvx[{extra}]"
        ) from None


def check_unpacked(size: float) -> None:
    what = f"reading {in_gigabytes(size)} of data"
    check_bytes(OVERHEAD * size, what, "read a shorter stretch")
