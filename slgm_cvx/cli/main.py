"""The parser, and the one place where errors become messages and exit codes."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from slgm_cvx import __version__
from slgm_cvx.cli import crosscheck, fit, instances, simulate, solve, verify
from slgm_cvx.cli.exits import BAD_INPUT, INTERRUPTED


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="slgm", description="Sparse plus low-rank graphical models of time series."
    )
    parser.add_argument("--version", action="version", version=f"slgm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (fit, simulate, solve, verify, crosscheck, instances):
        command.add_parser(commands)
    options, rest = parser.parse_known_args(arguments)
    if rest:
        # argparse takes only one run of files, and leaves those that follow an option.
        if options.command != "fit" or any(word.startswith("-") for word in rest):
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
        options.files += rest
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the encoding
    try:
        code: int = options.run(options)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        # The reader has had enough, as with `| head`; Python must not flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print("slgm: interrupted", file=sys.stderr)
        return INTERRUPTED
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError as error:
        message = f"out of memory: lower the order or the period ({error})"
    except ValueError as error:
        message = str(error)
    print(f"slgm: error: {message}", file=sys.stderr)
    return BAD_INPUT
