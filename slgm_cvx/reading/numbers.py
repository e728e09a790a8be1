"""Columns of text as numbers."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError, Remedy
from slgm_cvx.reading.cells import MEASURE, MISSING_WORDS, Kind, bare_text, kind_of, plain
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.dates import holds_times

# Numbers of this magnitude or more are fill values for missing data, such as NetCDF's 9.97e36.
LEAST_FILL_VALUE = 1e30
# A column with a smaller share of numbers than this holds labels or remarks.
_LEAST_NUMERIC = 0.2
_OTHER = {".": ",", ",": "."}
_READABLE = {
    mark: re.compile(
        # A number must use the same thousands separator throughout.
        rf"[-+]?(?:[1-9]\d{{0,2}}([ '’{other}])\d{{3}}(?:\1\d{{3}})*|\d*)"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


@dataclass(frozen=True, eq=False)
class Numbers:
    """`values` is NaN where a cell is missing, and also where it is `unreadable`.

    `footnoted` is one cell whose footnote mark was dropped, if there is any.
    """

    values: Array
    unreadable: Array
    missing_words: frozenset[str] = frozenset()
    unit: str = ""
    footnoted: str = ""


def is_numeric(column: Numbers) -> bool:
    count = np.count_nonzero(~np.isnan(column.values))
    return bool(count >= _LEAST_NUMERIC * (count + column.unreadable.sum()))


def are_lists(cells: Iterable[str]) -> bool:
    """Whether the cells are lists of whole numbers, such as a survey's ticked boxes 1,3,4."""
    filled = [cell for one in set(cells) if (cell := one.strip()).lower() not in MISSING_WORDS]
    if not all(re.fullmatch(r"\d+([,;|] ?\d+)*", cell) for cell in filled):
        return False
    return sum(kind_of(cell) is Kind.TEXT for cell in filled) > 1


def numbers_in(table: Table, options: ReadOptions, wanted: Collection[str]) -> dict[str, Numbers]:
    """Parse the non-time columns. A complex one is an error, unless `wanted` names only others."""
    return {
        str(name): as_numbers(column, table.decimal, options.missing)
        for name, column in table.cells.items()
        if not holds_times(column) and (column.dtype.kind != "c" or not wanted or name in wanted)
    }


def decimal_mark(cells: Iterable[str], separator: str, log: Log) -> str:
    """The decimal mark, "." or ",". Raises an error if cells such as 1,234 leave it ambiguous."""
    proven, doubtful = _evidence(cells)
    if separator != ";" and "." in doubtful and "," not in proven:
        proven.setdefault(".", doubtful["."])
    if len(proven) == 1 or (proven and separator == ";"):
        mark = "," if "," in proven else "."
    elif doubtful and not proven:
        cell = next(iter(doubtful.values()))
        raise DataError(
            f"{cell!r} could have decimals or thousands: say which mark is the decimal one, with ",
            Remedy("decimal", "."),
            " or ",
            Remedy("decimal", ","),
        )
    else:
        mark = "."
    if "," in proven:
        log.note(f"commas are read as decimal marks, as in {proven[',']!r}")
    return mark


def _evidence(cells: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Two maps from a mark to an example cell: where it must be the decimal mark, and may be."""
    proven: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for cell in cells:
        if ("." in cell or "," in cell) and kind_of(cell) in (Kind.NUMBER, Kind.MEASURE):
            digits = _bare(bare_text(cell))[0]
            marks = [mark for mark, pattern in _READABLE.items() if pattern.fullmatch(digits)]
            if len(marks) == 1:
                proven.setdefault(marks[0], cell.strip())
            elif present := [mark for mark in marks if mark in digits]:
                doubtful.setdefault(present[0], cell.strip())
    return proven, doubtful


def as_numbers(column: "pd.Series[Any]", decimal: str, missing: Collection[str]) -> Numbers:
    if column.dtype.kind == "c":
        raise ValueError(f"column {column.name!r} holds complex numbers, and channels are real")
    if column.dtype.kind in "biuf":
        numbers = Numbers(column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
    else:
        numbers = _from_text(column, decimal, missing)
    values = numbers.values
    for word in missing:
        code = _number(_bare(plain(word))[0], "," if "," in word else ".")
        # A missing-value code may have been rounded to single precision in the file.
        with np.errstate(over="ignore"):
            values = np.where((values == code) | (values == np.float32(code)), np.nan, values)
    return replace(numbers, values=values)


def _from_text(column: "pd.Series[Any]", decimal: str, missing: Collection[str]) -> Numbers:
    codes, distinct = pd.factorize(column.astype(str).where(column.notna(), ""))
    marked = [plain(cell) for cell in distinct]
    cells = [one if one in missing else bare_text(one) for one in marked]
    footnoted = [one for one, cell in zip(marked, cells, strict=True) if one != cell]
    if 2 * len(footnoted) > len(cells) and len({one.split()[-1] for one in footnoted}) == 1:
        cells, footnoted = marked, []  # the same letter after most numbers is their unit
    absent = np.array([cell.lower() in MISSING_WORDS or cell in missing for cell in cells])
    proven, _ = _evidence(cells[:: max(len(cells) // 1000, 1)])
    mark = next(iter(proven)) if len(proven) == 1 else decimal
    bare = [_bare(cell) for cell in cells]
    values = np.array([_number(digits, mark) for digits, _ in bare])
    units = np.array([unit for _, unit in bare])
    # A unit is dropped only if most cells have the same one; 3 kg among grams is an error.
    usual = pd.Series(units[~np.isnan(values)]).mode()
    unit = str(usual.iloc[0]) if len(usual) else ""
    values[absent | are_lists(cells) | ((units != unit) & (units != ""))] = np.nan
    words = {cell for cell, gone in zip(cells, absent, strict=True) if gone} - {"", *missing}
    unreadable = (np.isnan(values) & ~absent)[codes]
    return Numbers(values[codes], unreadable, frozenset(words), unit, next(iter(footnoted), ""))


def _bare(cell: str) -> tuple[str, str]:
    """Split a cell into number and unit, as text. The accounting forms (5) and 5- become -5."""
    if cell.startswith("(") and cell.endswith(")"):
        cell = f"-{cell[1:-1]}"
    elif cell.endswith("-"):
        cell = f"-{cell[:-1]}"
    if not (match := MEASURE.fullmatch(cell)):
        return cell.lower(), ""
    number = match["sign"] + match["number"].lower().replace("d", "e")
    return number, match["before"] + (match["after"] or "")


def _number(digits: str, mark: str) -> float:
    if digits.lstrip("+-") in ("inf", "infinity"):
        return float(digits)
    if not _READABLE[mark].fullmatch(digits):
        return {"true": 1.0, "false": 0.0}.get(digits, np.nan)
    try:
        return float(re.sub(f"[ '’{_OTHER[mark]}]", "", digits).replace(",", "."))
    except ValueError:  # a sign or a mark with no digit
        return np.nan
