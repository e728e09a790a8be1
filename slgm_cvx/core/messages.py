"""Warnings and errors that name a parameter to change (a remedy), and helpers to format text."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Remedy(NamedTuple):
    """A parameter of `read_series` or of the estimator, and its value if one can be suggested."""

    parameter: str
    value: Any = None

    def __str__(self) -> str:
        return f"`{self.parameter}`" if self.value is None else f"`{self.parameter}={self.value!r}`"


class Message(str):
    """A string that keeps its `Remedy` objects, so the `slgm` command can show them as flags.

    Its `parts` are texts and remedies. Pass messages as arguments: an f-string loses the remedies.
    """

    parts: tuple[str | Remedy, ...]

    def __new__(cls, *parts: str | Remedy) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(one for part in parts for one in getattr(part, "parts", [part]))
        return message

    @classmethod
    def of(cls, problem: BaseException) -> "Message":
        """The message of a warning or an error, with any remedies."""
        return problem.text if isinstance(problem, _WithRemedies) else cls(str(problem))

    @classmethod
    def joined(cls, separator: str, texts: Iterable[str]) -> "Message":
        return cls(*[part for text in texts for part in (separator, text)][1:])

    @property
    def remedies(self) -> list[Remedy]:
        return [part for part in self.parts if isinstance(part, Remedy)]

    def worded(self, word: Callable[[Remedy], str]) -> str:
        """The text, with each remedy replaced by `word(remedy)`."""
        return "".join(word(part) if isinstance(part, Remedy) else part for part in self.parts)


class _WithRemedies(Exception):
    def __init__(self, *parts: str | Remedy) -> None:
        self.text = Message(*parts)
        super().__init__(str(self.text))

    @property
    def remedies(self) -> list[Remedy]:
        """The suggested fixes, each with its `parameter` and `value`."""
        return self.text.remedies


class DataWarning(_WithRemedies, UserWarning):
    """Something in a recording could mislead the fit."""


class DataError(_WithRemedies, ValueError):
    """A recording cannot be read or fitted as it is."""


def listed(items: Iterable[object], *, quote: bool = True, most: int = 12) -> str:
    texts = [repr(item) if quote else str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if texts[most:] else "")


def printable(text: str, keep: str = "") -> str:
    """The text with its control characters escaped, except those in `keep`."""
    return _CONTROL.sub(lambda one: one[0] if one[0] in keep else ascii(one[0])[1:-1], text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table whose columns line up."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
