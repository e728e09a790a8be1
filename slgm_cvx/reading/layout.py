"""Finds the tables among the lines of a file, and the header line of each."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, dropwhile, zip_longest

from slgm_cvx.core.messages import Remedy
from slgm_cvx.reading.cells import Kind, clean_name, kind_of
from slgm_cvx.reading.context import Log
from slgm_cvx.reading.lines import Lines, split

_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|min|max"
    r"|minimum|maximum|count)\b",
    re.I,
)
_VALUES = (Kind.NUMBER, Kind.MEASURE, Kind.TIME)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^²³$€].*|-|units?|a\.?u\.?|deg\w*|sec\w*|min|h|ppm|ppb|rpm|bpm|knots?|db"
    r"|[numµμckh]?(?:v|a|w|wh|s|m|g|l|t|n|j|k|pa|hz|bar|ohm|volts?)|usd|eur|counts?|y+-m+-d+.*"
    r"|yr|mo|dy|hr|mn|ft|nmi|kt|mb",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Block:
    """A table's line indices: its `rows` of data, and the lines of text `above` and `below` them.

    `kinds` has the most common kind of cell in each column.
    """

    rows: list[int]
    kinds: list[Kind]
    above: list[int]
    below: list[int]

    @property
    def is_table(self) -> bool:
        return len(self.rows) > 2 and sum(kind in _VALUES for kind in self.kinds) > 1

    def misfits(self, cells: list[str]) -> list[int]:
        """The columns of values in which `cells` has another kind of cell than is usual there."""
        return [column for column, fits in _agreement(cells, self.kinds).items() if not fits]


def is_blank(text: str, separator: str) -> bool:
    return not text.strip(f' \t\xa0"{separator}')


def is_comment(text: str) -> bool:
    return bool(re.match(r"\s*#(?!N/?[AV]|DIV|VALUE|NUM|REF|NAME|NULL)", text))


def are_periods(cells: list[str]) -> bool:
    """Whether the cells are any text labels and then 10 or more consecutive years, or dates."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(filled) < 12 or kind_of(filled[-1]) is Kind.TEXT:
        return False
    periods = list(dropwhile(lambda cell: kind_of(cell) is Kind.TEXT, filled))
    if len(periods) < 10 or not (periods[0].isdecimal() and len(periods[0]) == 4):
        return len(periods) >= 10 and all(kind_of(cell) is Kind.TIME for cell in periods)
    return periods == [str(int(periods[0]) + step) for step in range(len(periods))]


def find_blocks(lines: Lines, first: int, missing: Collection[str]) -> list[Block]:
    """The tables from line index `first` on, or if none, the longest run of lines with values."""
    runs: list[list[int]] = [[]]
    written, held, last = [], list[int](), list[str]()
    for index in range(first, len(lines.texts)):
        if is_blank(text := lines.texts[index], lines.separator):
            continue
        written.append(index)
        if is_comment(text):
            continue
        if _has_values(cells := lines.cells(index), missing):
            runs[-1] += [*held, index]
            held, last = [], cells
        elif _has_only_labels(cells, last) and (
            len(cells) == len(last) or written[-2] == index - 1
        ):
            held.append(index)  # it is a row of the table if one with values follows
        elif runs[-1]:
            runs.append([])
            held, last = [], []
    found = [block for run in runs if run and (block := _trimmed(lines, run)).rows]
    blocks = [block for block in found if block.is_table]
    blocks = blocks or sorted(found, key=lambda block: len(block.rows))[-1:]
    position = 0
    for block in blocks:
        start = written.index(block.rows[0], position)
        block.above.extend(written[position:start])
        position = written.index(block.rows[-1], start) + 1
    if blocks:
        blocks[-1].below.extend(written[position:])
    return blocks


def _has_values(cells: list[str], missing: Collection[str]) -> bool:
    has_text = False
    for cell in reversed(cells):
        kind = kind_of(cell)
        if kind in _VALUES:
            return True
        has_text |= kind is Kind.TEXT and cell.strip() not in missing
    return not has_text


def _has_only_labels(cells: list[str], row: list[str]) -> bool:
    """Whether `cells` has text only in columns where the data `row` has text too."""
    pairs = zip_longest(cells, row, fillvalue="")
    return all(kind_of(above) is Kind.TEXT for one, above in pairs if kind_of(one) is Kind.TEXT)


def _trimmed(lines: Lines, run: list[int]) -> Block:
    """The `run` of lines as a block, less any title or footer lines that do not fit its columns."""
    sample = lines.sample(run)
    kinds = [_usual_kind(column) for column in zip_longest(*sample, fillvalue="")]
    ((width, _),) = Counter(map(len, sample)).most_common(1)

    def is_row(index: int, apart: bool) -> bool:
        cells = lines.cells(index)
        agreement = _agreement(cells, kinds)
        fitting = sum(agreement.values())
        if apart and len(cells) < width:
            return False
        if agreement.get(0) is False and (kinds[0] is Kind.TIME or _SUMMARY.match(cells[0])):
            return False
        # One bad cell in a full row is an error to report, and no reason to drop the row.
        damaged = agreement.get(0, False) and len(cells) == width and not apart
        return damaged or not agreement or 2 * fitting > len(agreement)

    start, end = 0, len(run)
    if end > 1 and {cell.strip() for cell in lines.cells(run[0])} - {""} == {"-"}:
        start = 1  # a first line of dashes is a row of units, for dimensionless channels
    while start < end - 1 and not is_row(run[start], run[start + 1] > run[start] + 1):
        start += 1
    while end > start + 1 and not is_row(run[end - 1], run[end - 1] > run[end - 2] + 1):
        end -= 1
    return Block(run[start:end], kinds, [], [])


def _usual_kind(column: tuple[str, ...]) -> Kind:
    counts = Counter(map(kind_of, column[::-1][:200]))
    del counts[Kind.MISSING]
    return counts.most_common(1)[0][0] if counts else Kind.MISSING


def _agreement(cells: list[str], kinds: list[Kind]) -> dict[int, bool]:
    """For each filled cell in a column of values, whether it is of that column's kind."""
    return {
        column: kind is usual or (kind is Kind.NUMBER and usual is Kind.MEASURE)
        for column, (kind, usual) in enumerate(zip(map(kind_of, cells), kinds, strict=False))
        if usual in _VALUES and kind is not Kind.MISSING
    }


@dataclass(frozen=True)
class Header:
    """The column `names`, and the indices of the `lines` that hold them. Both may be empty."""

    names: list[str]
    lines: list[int]


def names_on(lines: Lines, index: int) -> list[str]:
    text = lines.texts[index]
    # Before a separator, # is the name of a column of row numbers.
    if is_comment(text) and not re.match(r"\s*#[,;|\t]", text):
        text = text.lstrip().lstrip("#")
    return [clean_name(cell) for cell in split(text, lines.separator)]


def find_header(lines: Lines, block: Block, log: Log) -> Header:
    """Guess the block's header. If that is the block's first row, the caller must drop that row."""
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
    """Choose the header among candidate lines, allowing for units below and group names above."""
    while len(rows) > 1 and _are_units(rows[-1]):
        indices, rows = indices[:-1], rows[:-1]
    sizes = [sum(map(bool, row)) if _are_distinct(row) else 0 for row in rows]
    if (most := max(sizes)) >= max(sum(map(bool, rows[-1])) - 1, 1):
        fullest = [position for position, size in enumerate(sizes) if size == most]
        # A line of two cells may be a key and its value, so then take the one nearest the data.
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
