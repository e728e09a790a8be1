"""Classifies a cell's text as a number, a time, missing or other text, and parses column names."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from enum import Enum, auto

import numpy as np

from slgm_cvx.core.arrays import Array


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    MEASURE = auto()  # a number with its unit
    TIME = auto()
    TEXT = auto()


MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "–", "—", "?", ":", ".", "..", "...", "\\n", "nd", "n.d.", "#nv", "#na"}
    | {"#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)

_DIGITS = r"(?:\d{1,3}(?:[ ,.'’]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}|inf|infinity)|\({_DIGITS}\)|{_DIGITS}-", re.I)
MEASURE = re.compile(
    rf"(?P<sign>[-+]?)(?P<before>[$€£¥]?) ?(?P<number>[-+]?{_DIGITS}) ?"
    r"(?P<after>(?:[%‰°$€£¥]|[^\W\d_])\S{0,7})?",
    re.I,
)

# Statistical offices mark a value as provisional, estimated and so on.
_FOOTNOTE = re.compile(
    r"(?<=[\d:])(?: +[bcdefnprsuz]{1,3}| ?\([a-zA-Z]{1,2}\)| ?\[[a-z]\]| ?[*†‡]+)$"
)

_TIME_WORDS = {"time", "times", "date", "datetime", "timestamp", "timestamps", "stamp", "epoch"}
_TIME_WORDS |= {"zeit", "datum"}
_TIME_NAMES = {"t", "ts", "s", "ms", "sec", "secs", "seconds", "day", "days", "year", "elapsed"}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d\d?(?:(?::\d\d){1,2}(?:[.,]\d+)?|\.\d\d(?:\.\d\d(?:[.,]\d+)?)?)(?: ?[ap]m)?"
_DATES = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d\d? \d\d? \d{4}|\d{4} \d\d? \d\d?",
    r"\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}",
    r"\d{4}[-: ]?[qmw]\d{1,2}|q\d[- ]?\d{4}",
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}[-/. ]*)?{_MONTH}[-/ ]*\d{{1,4}}(?:,? \d{{4}})?",
    r"\d{4}年\d{1,2}月(?:\d{1,2}日)?",
)
_ZONE = r"(?: ?(?:z|[a-z]{3,4}|[-+]\d\d(?::?\d\d)?))?"
_TIME = re.compile(
    rf"(?:{'|'.join(_DATES)})(?:[t ,_]+(?:{CLOCK}|\d\d){_ZONE})?|(?:\d+ days? )?{CLOCK}{_ZONE}"
    rf"|\d{{8}}t\d{{4,6}}{_ZONE}",
    re.I,
)


def plain(cell: str) -> str:
    """The text with full-width characters, odd spaces and typographic minus signs replaced."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return cell.strip()


def bare_text(cell: str) -> str:
    """The `plain` text without any footnote mark."""
    return cell if (cell := plain(cell))[-1:].isdigit() else _FOOTNOTE.sub("", cell)


def kind_of(cell: str) -> Kind:
    cell = bare_text(cell)
    if _NUMBER.fullmatch(cell) or cell.lower() in ("true", "false"):
        return Kind.NUMBER
    if cell.lower() in MISSING_WORDS:
        return Kind.MISSING
    if _TIME.fullmatch(cell):
        return Kind.TIME
    return Kind.MEASURE if MEASURE.fullmatch(cell) else Kind.TEXT


def clean_name(name: object) -> str:
    """A column's name as a user would type it: composed accents, and single spaces."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\ufeff\u200b]", " ", str(name))
    return " ".join(unicodedata.normalize("NFC", text).split())


def split_names(given: Iterable[str], known: Collection[str]) -> list[str]:
    """Split each comma-separated entry into names, keeping whole a `known` name that has commas."""
    names = []
    for entry in given:
        parts = entry.split(",")
        while parts:
            joined = [",".join(parts[:count]).strip() for count in range(len(parts), 0, -1)]
            skipped = next(
                (index for index, name in enumerate(joined) if name in known), len(parts) - 1
            )
            names.append(joined[skipped])
            parts = parts[len(parts) - skipped :]
    return names


def words_of(name: str) -> list[str]:
    """The words of a name in lower case, without any unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*[)\]]", "", name))
    return re.findall(r"[^\W_]+", spaced.lower())


def is_named(name: str, vocabulary: set[str]) -> bool:
    """Whether `name` is in `vocabulary`, ignoring words such as "number" and a final "id"."""
    words = [word for word in words_of(name) if word not in ("no", "nr", "num", "number", "of")]
    words = words[:-1] if words[1:] and words[-1] in ("id", "index", "code", "name") else words
    return "".join(words) in vocabulary


def is_whole(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and not (known % 1).any())


def has_time_word(name: str) -> bool:
    return bool(_TIME_WORDS & set(words_of(name)))


def is_time_name(name: str) -> bool:
    """Whether the name could be that of a time. "t" is one, but could also be a channel's."""
    return has_time_word(name) or "".join(words_of(name)) in _TIME_NAMES


def unnamed(position: int) -> str:
    return f"column {position + 1}"


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column \d+|Unnamed: \d+|", name))
