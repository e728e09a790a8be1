"""The `slgm` command's entry point, and the one place where errors become exit codes."""

import argparse
import sys
from collections.abc import Sequence

from slgm_cvx.cli import comparisons, crosscheck, fit, instances, simulate, solve, verify
from slgm_cvx.cli.shared import BAD_INPUT, INTERRUPTED, lenient_streams, with_flags
from slgm_cvx.core import __version__
from slgm_cvx.core.messages import Message, printable


def main(arguments: Sequence[str] | None = None) -> int:
    with lenient_streams() as output:
        code = _run(_parsed(arguments))
        output.flush()
        if output.error:
            print(f"slgm: error: standard output: {output.error.strerror}", file=sys.stderr)
    return BAD_INPUT if output.error else code


def _parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="slgm", description="Sparse plus low-rank graphical models of time series."
    )
    parser.add_argument("--version", action="version", version=f"slgm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (fit, comparisons, simulate, solve, verify, crosscheck, instances):
        module.add_parser(commands)
    options, rest = parser.parse_known_args(arguments)
    if rest:
        # argparse reads file names only up to the next option, and leaves later ones in `rest`.
        if options.command not in ("fit", "changes") or any(word.startswith("-") for word in rest):
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
        options.files += rest
    return options


def _run(options: argparse.Namespace) -> int:
    try:
        code: int = options.run(options)
        return code
    except KeyboardInterrupt:
        print("slgm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except OSError as error:
        message = Message.of(error)
        if error.filename:
            message = Message(printable(f"{error.filename}: "), error.strerror or "")
    except MemoryError as error:
        message = Message(
            f"the machine ran out of memory: use fewer rows, channels or lags ({error})"
        )
    except ValueError as error:
        message = Message.of(error)
    print(f"slgm: error: {with_flags(message)}", file=sys.stderr)
    return BAD_INPUT
