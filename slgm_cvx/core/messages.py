"""Warnings and errors that carry their remedy, and the pieces that messages are made of.

A remedy is written into a message as `parameter=value`, in backticks. It so survives being joined
to other text or saved, and can always be read back.
"""

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

_REMEDY = re.compile(r"`([a-z_]+)(?:=([^`]+))?`")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Remedy(NamedTuple):
    """A parameter of `read_series` or of the estimator, and its value if one can be suggested."""

    parameter: str
    value: Any = None

    def __str__(self) -> str:
        value = "" if self.value is None else "=" + repr(self.value).replace("`", r"\x60")
        return f"`{self.parameter}{value}`"


class _HasRemedies:
    @property
    def remedies(self) -> list[Remedy]:
        """The parameters that would settle it, each with its `parameter` and `value`."""
        return [one for match in _REMEDY.finditer(str(self)) if (one := _remedy(match))]


class DataWarning(_HasRemedies, UserWarning):
    """Something in a recording could mislead the fit."""


class DataError(_HasRemedies, ValueError):
    """A recording cannot be read or fitted as it is."""


def reworded(text: str, word: Callable[[Remedy], str]) -> str:
    """The text with each of its remedies put in other words."""
    return _REMEDY.sub(lambda match: word(one) if (one := _remedy(match)) else match[0], text)


def _remedy(match: re.Match[str]) -> Remedy | None:
    try:
        return Remedy(match[1], match[2] and ast.literal_eval(match[2]))
    except (ValueError, SyntaxError):  # the backticks are part of something that is quoted
        return None


def listed(items: Iterable[object], *, quote: bool = True, most: int = 12) -> str:
    texts = [repr(item) if quote else str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters escaped, but for those to `keep`."""
    return _CONTROL.sub(lambda one: one[0] if one[0] in keep else ascii(one[0])[1:-1], text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table whose columns line up."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
