"""The flags that tell the reader what it cannot guess."""

import argparse
from typing import Any

_NAMES = (
    *("channels", "exclude", "missing", "table", "transpose", "header", "separator", "decimal"),
    *("encoding", "time", "date_format", "keep_rows", "skip", "trial", "long"),
)


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading",
        "Options that you leave out are detected from the file, and each guess is printed.",
    ).add_argument
    several: dict[str, Any] = {"action": "append", "default": []}
    add("--channels", **several, metavar="NAMES", help="fit only these columns")
    add("--exclude", **several, metavar="NAMES", help="leave these columns out")
    add("--missing", **several, metavar="VALUE", help="a code for missing, as --missing=-200")
    add("--table", **several, metavar="NAME", help="a sheet, array or table; 'all' for trials")
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether rows are channels")
    add("--header", type=int, metavar="LINE", help="the line with the names; 0 for none")
    add("--skip", type=int, default=0, metavar="LINES", help="ignore this many lines at the top")
    add(
        "--trial",
        **several,
        metavar="NAMES",
        help="columns of subjects and days; no lag crosses a change",
    )
    add("--long", **several, metavar="NAME,TIME,VALUE", help="the columns of a long table")
    add("--separator", metavar="MARK", help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--time", metavar="NAME", help="the column of time stamps")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--keep-rows", action="store_true", help="take rows as they stand, blank ones as missing")


def read_parameters(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _NAMES}
