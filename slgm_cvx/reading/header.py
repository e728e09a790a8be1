"""Which line names the columns."""

import re
from dataclasses import dataclass
from itertools import accumulate, zip_longest

from slgm_cvx.core.messages import Remedy
from slgm_cvx.reading.cells import Kind, clean_name, kind_of
from slgm_cvx.reading.context import Log
from slgm_cvx.reading.layout import Block, are_periods, is_comment
from slgm_cvx.reading.lines import Lines, split

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^²³$€].*|-|units?|a\.?u\.?|deg\w*|sec\w*|min|h|ppm|ppb|rpm|bpm|knots?|db"
    r"|[numµμckh]?(?:v|a|w|wh|s|m|g|l|t|n|j|k|pa|hz|bar|ohm|volts?)|usd|eur|counts?|y+-m+-d+.*"
    r"|yr|mo|dy|hr|mn|ft|nmi|kt|mb",
    re.I,
)


@dataclass(frozen=True)
class Header:
    """`lines` are the indices that the names came from; none if the table has no header."""

    names: list[str]
    lines: list[int]


def names_on(lines: Lines, index: int) -> list[str]:
    text = lines.texts[index]
    # Before a separator, # is the name of a column of row numbers.
    if is_comment(text) and not re.match(r"\s*#[,;|\t]", text):
        text = text.lstrip().lstrip("#")
    return [clean_name(cell) for cell in split(text, lines.separator)]


def find_header(lines: Lines, block: Block, log: Log) -> Header:
    """The line of names. If it is the block's first row, the caller must drop that row."""
    wide: list[int] = []
    for index in reversed(block.above[-8:]):
        if _could_name(lines, index, block):
            wide.insert(0, index)
        elif wide and not is_comment(lines.texts[index]):
            break
    if not (uncommented := [index for index in wide if not is_comment(lines.texts[index])]):
        while len(wide) > 1 and _are_units(names_on(lines, wide[-1])):
            wide.pop()
    wide = uncommented or wide[-1:]
    if wide:
        return _among(wide, [names_on(lines, index) for index in wide])
    first = block.rows[0]
    if _names_by_number(lines, block):
        log.note(
            f"{lines.span(first, first)} is read as the columns' names; if it is data, give ",
            Remedy("header", 0),
            ", and if it is neither, ",
            Remedy("skip", lines.numbers[first]),
        )
        return Header(names_on(lines, first), [first])
    log.note(
        f"there seems to be no header, so {lines.span(first, first)} is read as data; if it "
        "has the names, give ",
        Remedy("header", lines.numbers[first]),
    )
    return Header([], [])


def _could_name(lines: Lines, index: int, block: Block) -> bool:
    names = names_on(lines, index)
    used = [column for column, kind in enumerate(block.kinds) if kind is not Kind.MISSING]
    if not used:
        return False
    if lines.separator == " " or is_comment(lines.texts[index]):
        # R writes no name over its row labels.
        least = used[-1] + (is_comment(lines.texts[index]) and block.kinds[0] is not Kind.TIME)
        return max(least, 2) <= len(names) <= len(block.kinds)
    return sum(map(bool, names)) >= max(len(used) / 2, min(len(used) - (not names[0]), 2), 1)


def _among(indices: list[int], rows: list[list[str]]) -> Header:
    """Choose the names among several full lines: units come below them, and groups above."""
    while len(rows) > 1 and _are_units(rows[-1]):
        indices, rows = indices[:-1], rows[:-1]
    sizes = [sum(map(bool, row)) if _are_distinct(row) else 0 for row in rows]
    if (most := max(sizes)) >= max(sum(map(bool, rows[-1])) - 1, 1):
        fullest = [position for position, size in enumerate(sizes) if size == most]
        # Lines of two cells are as likely to be a key and its value.
        best = fullest[0] if most > 2 else fullest[-1]
        return Header(rows[best], [indices[best]])
    if len(rows) == 1:
        return Header(rows[0], indices)
    groups = accumulate(rows[-2], _carried)
    pairs = zip_longest(groups, rows[-1], fillvalue="")
    return Header([clean_name(f"{group} {name}") for group, name in pairs], indices[-2:])


def _are_units(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in filled) > 0.6 * len(filled)


def _are_distinct(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(set(filled)) == len(filled)


def _names_by_number(lines: Lines, block: Block) -> bool:
    """Whether the first row is a header such as 0, 1, 2, or the numbers of stations."""
    if len(block.rows) < 2:
        return False
    cells = [cell.strip() for cell in lines.cells(block.rows[0])]
    if block.misfits(cells) or (block.kinds[0] is Kind.TEXT and are_periods(cells)):
        return True
    numbers = [cell for cell in cells if kind_of(cell) is Kind.NUMBER]
    if len(numbers) < 2 or not all(cell.isascii() and cell.isdigit() for cell in numbers):
        return False
    if any(numbers == [str(first + step) for step in range(len(numbers))] for first in (0, 1)):
        return True
    below = [cell.strip() for row in lines.sample(block.rows[1:]) for cell in row[1:]]
    whole = sum(cell.lstrip("-").isdigit() for cell in below)
    return len(numbers) > 2 and _are_distinct(numbers) and whole < 0.05 * len(below)


def _carried(last: str, group: str) -> str:
    return group or last
