"""`python -m validation CAMPAIGN`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from slgm_cvx.cli import crosscheck
from validation import audits, extensions
from validation.benchmark import command as benchmark
from validation.paper import command as paper
from validation.recovery import command as recovery


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation")
    campaigns = parser.add_subparsers(dest="campaign", required=True)
    crosscheck.add_parser(campaigns, parser.prog, Path("results"))
    audits.add_parser(campaigns)
    extensions.add_parser(campaigns)
    benchmark.add_parser(campaigns)
    recovery.add_parser(campaigns)
    paper.add_parser(campaigns)
    options = parser.parse_args(arguments)
    try:
        code: int = options.run(options)
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: {error}\n")
    return code


if __name__ == "__main__":
    sys.exit(main())
