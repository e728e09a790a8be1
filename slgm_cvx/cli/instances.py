"""`slgm instances`."""

import argparse
from pathlib import Path
from typing import Any

from slgm_cvx.cli.shared import command
from slgm_cvx.core.arrays import integer
from slgm_cvx.io.atomic import write_all
from slgm_cvx.io.store import file_contents


def add_parser(commands: Any) -> None:
    description = (
        "Write random sparse plus low-rank problems that have an optimum, to test another solver. "
        "`slgm verify` checks its answers."
    )
    parser = command(
        commands,
        "instances",
        run,
        "write random problems, for a solver in another language",
        description,
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--format", choices=("npz", "mat"), default="npz", help="default: npz")
    add("--overwrite", action="store_true", help="replace the files in DIR")
    add_draw_options(parser, 22)


def add_draw_options(parser: argparse.ArgumentParser, count: int) -> None:
    add = parser.add_argument
    add("--instances", type=int, default=count, metavar="COUNT", help=f"default: {count}")
    add("--seed", type=int, default=0, help="default: 0")
    add(
        "--order",
        type=int,
        metavar="N",
        help="only this number of lags, in the kinds of instance that allow it",
    )
    add("--channels", type=int, metavar="M", help="only this many channels (default: 4 to 10)")
    add(
        "--families",
        nargs="+",
        metavar="NAMES",
        help="kinds of instance to draw in turn, separated by commas (default: all). Among them "
        "are sparse-only (no low-rank part), order-0 (no lags) and graphical-lasso (neither). An "
        "unknown name prints all the names",
    )


def chosen_families(options: argparse.Namespace) -> list[str] | None:
    if options.families is None:
        return None
    return [name for names in options.families for name in names.split(",")]


def run(options: argparse.Namespace) -> int:
    from slgm_cvx.testing import instances

    count, seed = integer(options.instances, "--instances", 1), integer(options.seed, "--seed", 0)
    sizes = {"order": options.order, "channels": options.channels}
    files = {
        f"{name}.{options.format}": file_contents(problem, f".{options.format}")
        for name, problem in instances(count, seed, chosen_families(options), **sizes)
    }
    first, *_ = write_all(options.out, files, options.overwrite)
    print(f"wrote {count} problems, from {first} on")
    return 0
