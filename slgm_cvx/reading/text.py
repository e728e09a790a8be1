"""Tables from lines of cells."""

import io
import re
from bisect import bisect_right
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.limits import check_channels
from slgm_cvx.core.messages import DataError, Remedy, counted
from slgm_cvx.reading.cells import Kind, is_time_name, kind_of, unnamed
from slgm_cvx.reading.context import Log, Part, ReadOptions, Table
from slgm_cvx.reading.layout import (
    Block,
    Header,
    are_periods,
    find_blocks,
    find_header,
    is_blank,
    is_comment,
    names_on,
)
from slgm_cvx.reading.lines import Lines, from_rows, spread
from slgm_cvx.reading.numbers import are_lists, decimal_mark

# The limit on channels allows for this many further columns, of dates, row numbers and labels.
_SPARE_COLUMNS = 20
_SETTING = re.compile(r'\s*(<|"?[^\W\d][^=:,;\t]{0,40}(=|:\s))')
# With this many columns of values, distinct row names and no times, a table may be transposed.
_LONG_HEADER = 20
# Before 3.1, pandas' default parser loses the digits of numbers with many leading zeros.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def transposed_error(rows: int, columns: int) -> ValueError:
    return DataError(
        f"it has {rows} rows and {columns} columns, and looks transposed: give ",
        Remedy("transpose", True),
        " if each row is a channel, or ",
        Remedy("transpose", False),
        " if each row is a time step",
    )


def blocks_in(lines: Lines, options: ReadOptions) -> list[Block]:
    first = _header_index(lines, options) + 1 if options.header else 0
    first = max(first, bisect_right(lines.numbers, options.skip))
    return find_blocks(lines, first, options.missing)


def as_part(lines: Lines, block: Block, options: ReadOptions, log: Log) -> Part:
    return lines.span(block.rows[0], block.rows[-1]), partial(_tables, lines, block, options, log)


def _header_index(lines: Lines, options: ReadOptions) -> int:
    if options.header not in lines.numbers:
        raise ValueError(f"there is no {lines.unit} {options.header} to take the names from")
    return lines.numbers.index(options.header)


def _tables(lines: Lines, block: Block, options: ReadOptions, log: Log) -> list[Table]:
    if options.transpose:
        return _transposed(lines, block, options, log)
    guesses = Log()
    header = _header(lines, block, options, guesses)
    rows = [index for index in block.rows if index not in header.lines]
    if options.transpose is None and _has_times_across(header, block, len(rows)):
        log.note(
            "each row is read as a channel; if it is a time step, give ", Remedy("transpose", False)
        )
        return _transposed(lines, block, options, log)
    log.notes.extend(guesses.notes)
    if options.header is None and not options.channels:
        _refuse_prose(lines, rows, header, block)
    sample = list(zip_longest(*lines.sample(rows), fillvalue=""))
    _check_shape(header, block, sample[0], len(rows), options)
    _note_margins(lines, block, header, log)
    widths = np.array([len(lines.cells(index)) for index in rows])
    names = _aligned_names(lines, rows, widths, header, log)
    numbers = (cell for column in sample if not are_lists(column) for cell in column)
    decimal = options.decimal or decimal_mark(numbers, lines.separator, log)
    cells = _parsed(lines, rows, max(int(widths.max()), len(names)), decimal)
    cells = cells.iloc[:, : len(names)].set_axis(names, axis=1)
    return [Table(_with_blank_rows(cells, lines, rows, options, log), lines.unit, decimal)]


def _header(lines: Lines, block: Block, options: ReadOptions, log: Log) -> Header:
    if options.header is None:
        return find_header(lines, block, log)
    if not options.header:
        return Header([], [])
    index = _header_index(lines, options)
    above = [i for i in range(index) if not is_blank(lines.texts[i], lines.separator)]
    block.above[:0] = [i for i in above if i not in block.above]
    return Header(names_on(lines, index), [index])


def _has_times_across(header: Header, block: Block, length: int) -> bool:
    """Whether time runs along the header, as dates or evenly rising numbers, over named rows."""
    pairs = zip(header.names, block.kinds, strict=False)
    names = [name for name, kind in pairs if kind is Kind.NUMBER]
    if block.kinds[0] is Kind.TEXT and are_periods(header.names):
        return True
    if block.kinds[0] is not Kind.TEXT or len(names) < max(3 * length, 20):
        return False
    steps = np.diff(pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float))
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01))


def _refuse_prose(lines: Lines, rows: list[int], header: Header, block: Block) -> None:
    """Refuse settings, markup and logs, whose numbers only happen to line up."""
    texts = [lines.texts[index] for index in spread(rows, 50)]
    keyed = 2 * sum(bool(_SETTING.match(text)) for text in texts) > len(texts)
    words = block.kinds.count(Kind.TEXT)
    least = max(block.kinds.count(Kind.NUMBER), 2)
    wordy = words >= (min(least, 3) if lines.separator == " " else least)
    if keyed or (wordy and not header.names):
        raise DataError(
            f"it is no table of samples, but seems to hold settings or a log, such as "
            f"{texts[0].strip()[:60]!r}. If it is a table, give ",
            Remedy("header"),
        )


def _check_shape(
    header: Header, block: Block, labels: tuple[str, ...], length: int, options: ReadOptions
) -> None:
    """Raise an error if the table may be transposed and the user has not said, or is too wide."""
    width = sum(kind not in (Kind.TEXT, Kind.MISSING) for kind in block.kinds)
    headed = 2 * sum(kind_of(name) is Kind.TEXT for name in header.names) > width
    timed = options.time or Kind.TIME in block.kinds or any(map(is_time_name, header.names[:1]))
    named = block.kinds[0] is Kind.TEXT and len(set(labels)) == len(labels) and not timed
    wide = 1 < length < width and (Kind.TEXT in block.kinds or not headed)
    if options.transpose is None and (wide or (named and width >= _LONG_HEADER)):
        raise transposed_error(length, width)
    if not (options.channels or options.exclude):
        check_channels(width, _SPARE_COLUMNS)


def _transposed(lines: Lines, block: Block, options: ReadOptions, log: Log) -> list[Table]:
    """Each line becomes a column, and a header becomes a column of times or labels."""
    header = _header(lines, block, options, Log())
    _note_margins(lines, block, header, log)
    indices = sorted({*header.lines, *block.rows})
    rows = [lines.cells(index) for index in indices]
    if header.lines and len(rows[0]) == len(rows[-1]) - 1:
        rows[0].insert(0, "")
    decimal = options.decimal or decimal_mark(rows[-1], lines.separator, log)
    turned = from_rows(list(zip_longest(*rows, fillvalue="")), "column")
    options = replace(options, transpose=False, header=None, decimal=decimal, skip=0)
    parts = find_blocks(turned, 0, options.missing)
    return [table for part in parts for table in _tables(turned, part, options, log)]


def _note_margins(lines: Lines, block: Block, header: Header, log: Log) -> None:
    boundary = min(header.lines, default=block.rows[0])
    others = [index for index in block.above if index not in header.lines]
    for indices, what in (
        ([index for index in others if index < boundary], "text above the table is"),
        ([index for index in others if index > boundary], "units or remarks under the names are"),
        (block.below, "text below the table is"),
    ):
        if indices:
            start = " ".join(lines.texts[indices[0]].split())[:40]
            span = lines.span(indices[0], indices[-1])
            log.note(f"{what} left out: {span}, {start!r}")


def _aligned_names(
    lines: Lines, rows: list[int], widths: Array, header: Header, log: Log
) -> list[str]:
    """One name for each column, or an error if the lines do not line up with the header."""
    ((usual, _),) = Counter(widths.tolist()).most_common(1)
    names = list(header.names) or [""] * usual
    if len(names) == usual - 1 and (widths == usual).all() and _fills(lines, rows, usual - 1):
        log.note("the header is one name short, so the first column is taken to have none")
        names.insert(0, "")
    if len(names) == usual + 1 and (widths == usual).all() and lines.separator != " ":
        if last := names[-1]:
            log.note(f"the header's last name, {last!r}, has no field in any row")
        names.pop()
    needed = max((column + 1 for column, name in enumerate(names) if name), default=len(names))
    longer = (
        i for i in np.flatnonzero(widths > len(names)) if _fills(lines, [rows[i]], len(names))
    )
    shorter = np.flatnonzero(widths < min(needed, usual) if widths.max() >= needed else widths)
    wrong = next(longer, None)
    if wrong is None and len(shorter) and (lines.separator == " " or widths.max() < needed):
        wrong = shorter[0]
    if wrong is not None:
        other = "the header has" if header.names else "the others have"
        raise DataError(
            f"{lines.span(rows[wrong], rows[wrong])} has {counted(widths[wrong], 'field')}, but "
            f"{other} {len(names)}: correct it, or give ",
            Remedy("separator"),
            " or ",
            Remedy("header"),
        )
    if len(shorter):
        log.warn(
            f"fields are lacking on {counted(len(shorter), lines.unit)}, first on "
            f"{lines.span(rows[shorter[0]], rows[shorter[0]])}: they are read as missing values "
            "in the last columns"
        )
    return [name or unnamed(column) for column, name in enumerate(names)]


def _fills(lines: Lines, rows: list[int], column: int) -> bool:
    """Whether a sample of these rows has a non-blank cell in this column or a later one."""
    return any(cell.strip() for cells in lines.sample(rows) for cell in cells[column:])


def _parsed(lines: Lines, rows: list[int], width: int, decimal: str) -> pd.DataFrame:
    """Columns of plain numbers come back as numbers, and the others as text."""
    numbers = pd.Index([lines.numbers[index] for index in rows])
    if lines.values is not None:
        typed = [[np.nan if cell == "" else cell for cell in lines.values[index]] for index in rows]
        return pd.DataFrame(typed, numbers).reindex(columns=range(width))
    # pandas takes the width from the first line, so it is given a full one.
    texts = [lines.separator.join(map(str, range(width))), *(lines.texts[i] for i in rows)]
    try:
        cells = pd.read_csv(
            io.BytesIO("\n".join(texts).encode()),
            sep=r"\s+" if lines.separator == " " else lines.separator,
            decimal="." if decimal == lines.separator else decimal,
            # pandas cannot use "," for both, and with "." it would misread 2.101, which means 2101.
            dtype=str if decimal == lines.separator else None,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan"],
            low_memory=False,
            **_EXACT,
        )
    except pd.errors.ParserError:
        cells = pd.DataFrame()
    if len(cells) != len(rows):
        odd = next((index for index in rows if lines.texts[index].count('"') % 2), rows[0])
        raise ValueError(f"{lines.span(odd, odd)} has a quote that is never closed")
    numbered: pd.DataFrame = cells.set_axis(numbers)
    return numbered


def _with_blank_rows(
    cells: pd.DataFrame, lines: Lines, rows: list[int], options: ReadOptions, log: Log
) -> pd.DataFrame:
    skipped = np.setdiff1d(np.arange(rows[0], rows[-1]), rows).tolist()
    comments = [index for index in skipped if is_comment(lines.texts[index])]
    blank = [index for index in skipped if not is_comment(lines.texts[index])]
    if comments:
        first = lines.span(comments[0], comments[0])
        log.note(f"{counted(len(comments), 'comment')} left out, first on {first}")
    after = lines.texts[rows[-1] + 1 :]
    bare = [text for text in after if text.strip() and is_blank(text, lines.separator)]
    if bare:
        log.note(f"{counted(len(bare), f'empty {lines.unit}')} after the table left out")
    if blank and options.keep_rows:
        return cells.reindex([lines.numbers[index] for index in sorted(rows + blank)])
    if blank:
        log.note(
            f"{counted(len(blank), f'blank {lines.unit}')} left out, first "
            f"{lines.span(blank[0], blank[0])}; if they stand for missing steps, give ",
            Remedy("keep_rows", True),
        )
    return cells
