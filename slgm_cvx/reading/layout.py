"""Where the tables are among the lines of a file."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import dropwhile, zip_longest

from slgm_cvx.reading.cells import Kind, kind_of
from slgm_cvx.reading.lines import Lines

_SUMMARY = re.compile(
    r"\W*(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|stdev|sd|min|max"
    r"|minimum|maximum|count)\b",
    re.I,
)
_VALUES = (Kind.NUMBER, Kind.MEASURE, Kind.TIME)


@dataclass(frozen=True, eq=False)
class Block:
    """Indices of lines: the `rows` of data, and those with text `above` and `below` them.

    `kinds` has what each column mostly holds.
    """

    rows: list[int]
    kinds: list[Kind]
    above: list[int]
    below: list[int]

    @property
    def is_table(self) -> bool:
        return len(self.rows) > 2 and sum(kind in _VALUES for kind in self.kinds) > 1

    def misfits(self, cells: list[str]) -> list[int]:
        """The columns in which these cells are not like the rest."""
        return [column for column, fits in _agreement(cells, self.kinds).items() if not fits]


def is_blank(text: str, separator: str) -> bool:
    return not text.strip(f' \t\xa0"{separator}')


def is_comment(text: str) -> bool:
    return bool(re.match(r"\s*#(?!N/?[AV]|DIV|VALUE|NUM|REF|NAME|NULL)", text))


def are_periods(cells: list[str]) -> bool:
    """Whether these are some names and then many consecutive years, or many dates."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if len(filled) < 12 or kind_of(filled[-1]) is Kind.TEXT:
        return False
    periods = list(dropwhile(lambda cell: kind_of(cell) is Kind.TEXT, filled))
    if len(periods) < 10 or not (periods[0].isdecimal() and len(periods[0]) == 4):
        return len(periods) >= 10 and all(kind_of(cell) is Kind.TIME for cell in periods)
    return periods == [str(int(periods[0]) + step) for step in range(len(periods))]


def find_blocks(lines: Lines, first: int, missing: Collection[str]) -> list[Block]:
    """The tables from line index `first` on; failing any, the longest run of values."""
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
    """Whether the cells have text only where a `row` of the table has its labels."""
    pairs = zip_longest(cells, row, fillvalue="")
    return all(kind_of(above) is Kind.TEXT for one, above in pairs if kind_of(one) is Kind.TEXT)


def _trimmed(lines: Lines, run: list[int]) -> Block:
    """The block without titles and footers, whose numbers are not where the table's are."""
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
        start = 1  # units, for channels that have none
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
