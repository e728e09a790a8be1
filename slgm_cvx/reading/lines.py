"""Decodes text, detects its separator, and splits it into lines and cells."""

import csv
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd
from charset_normalizer import from_bytes

from slgm_cvx.core.messages import DataError, Remedy
from slgm_cvx.reading.cells import Kind, kind_of
from slgm_cvx.reading.context import Log

Item = TypeVar("Item")

# Of two encodings that fit equally well, the earlier is taken.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251", "cp932"]
_SEPARATORS = "\t;|, "
_SAMPLED_CELLS = 20_000
_LINES_IN_A_CELL = 10
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines of text, with their `numbers` for messages. A space as `separator` means any blanks.

    For a spreadsheet, `values` has the typed cells, and `texts` serves only to locate the table.
    """

    texts: list[str]
    numbers: Sequence[int]
    separator: str
    unit: str = "line"
    values: Sequence[Sequence[object]] | None = None

    def cells(self, index: int) -> list[str]:
        return split(self.texts[index], self.separator)

    def sample(self, indices: Sequence[int]) -> list[list[str]]:
        """The cells of some of these lines, evenly spread."""
        width = len(self.cells(indices[len(indices) // 2]))
        count = max(_SAMPLED_CELLS // max(width, 1), 5)
        return [self.cells(index) for index in spread(indices, count)]

    def span(self, first: int, last: int) -> str:
        if first == last:
            return f"{self.unit} {self.numbers[first]}"
        return f"{self.unit}s {self.numbers[first]}–{self.numbers[last]}"


class NotText(DataError):
    def __init__(self) -> None:
        cause = "it is not text, nor a kind of file that is known"
        super().__init__(f"{cause}. If it is text, give ", Remedy("encoding"))


def decoded(data: bytes, encoding: str | None, log: Log) -> str:
    if encoding:
        return data.decode(encoding)
    # steps=1 scores only the start, since the header tells encodings apart and numbers do not.
    found = from_bytes(data, steps=1, threshold=2, cp_isolation=_ENCODINGS)
    matches = sorted(found, key=lambda one: _ENCODINGS.index(one.encoding))
    if not (best := min(matches, key=lambda one: (one.encoding != "utf_8", one), default=None)):
        raise NotText
    if not (best.bom or best.encoding == "utf_8"):
        name = best.encoding.replace("utf_", "UTF-")
        log.note(f"the text is read as {name}: if names are garbled, give ", Remedy("encoding"))
    return str(best)


def spread(items: Sequence[Item], count: int) -> Sequence[Item]:
    return items[:: max(len(items) // count, 1)]


def split(text: str, separator: str) -> list[str]:
    if '"' not in text:
        return text.split(None if separator == " " else separator)
    if separator == " ":
        text = text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a quote that never closes, on a very long line
        return text.split(separator)


def from_text(text: str, separator: str | None, skip: int = 0) -> Lines:
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    texts = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    texts[:skip] = [""] * len(texts[:skip])
    numbers: Sequence[int] = range(1, len(texts) + 1)
    if '"' in text:
        texts, numbers = _with_quotes_closed(texts)
    return Lines(texts, numbers, separator or _separator(texts))


def from_rows(rows: Sequence[Sequence[object]], unit: str) -> Lines:
    texts = [",".join(map(_quoted, row)) for row in rows]
    return Lines(texts, range(1, len(texts) + 1), ",", unit, rows)


def _quoted(value: object) -> str:
    cell = str(pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value)
    if re.search(r'[,"\r\n]', cell):
        return '"' + " ".join(cell.replace('"', '""').splitlines()) + '"'
    return cell


def _with_quotes_closed(texts: list[str]) -> tuple[list[str], list[int]]:
    """The lines and their numbers, after joining lines that a single quoted cell spans."""
    joined, numbers, index = [], [], 0
    while index < len(texts):
        last = index
        if texts[index].count('"') % 2 and _OPEN_QUOTE.search(texts[index]):
            following = range(index + 1, min(index + _LINES_IN_A_CELL, len(texts)))
            last = next((later for later in following if texts[later].count('"') % 2), index)
        joined.append(" ".join(texts[index : last + 1]))
        numbers.append(index + 1)
        index = last + 1
    return joined, numbers


def _separator(texts: list[str]) -> str:
    """The separator that puts the most characters into cells that parse as numbers or times."""
    sample = [text[:2000] for text in spread([text for text in texts if text.strip()], 60)]

    def score(separator: str) -> tuple[float, int]:
        rows = [cells for text in sample if len(cells := split(text, separator)) > 1]
        values = (c for row in rows for c in row if kind_of(c) not in (Kind.TEXT, Kind.MISSING))
        # Spaces also pad cells and separate words, so a space must score clearly higher to win.
        weight = 0.8 if separator == " " else 1
        return weight * sum(len(cell.strip()) for cell in values), bool(rows)

    return max(_SEPARATORS, key=score)
