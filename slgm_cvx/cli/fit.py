"""`slgm fit`."""

import argparse
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli.exits import CERTIFIED, NOT_CERTIFIED
from slgm_cvx.cli.progress import progress_bar
from slgm_cvx.cli.summary import as_json, as_text
from slgm_cvx.core.arrays import integer
from slgm_cvx.core.solution import Status
from slgm_cvx.estimation.fit import fit_series
from slgm_cvx.solvers.dispatch import METHODS, takes

if TYPE_CHECKING:
    from slgm_cvx.io.table import Recording


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="find the graph and the hidden drivers of a recording",
        description="Find which channels depend directly on each other, and the hidden drivers.",
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, help="CSV file, one row per time step")
    source.add_argument("--example", choices=("fmri", "macrodata"), help="fit a bundled recording")
    add = parser.add_argument
    add("--exclude", action="append", default=[], metavar="NAME", help="leave a column out")
    add("--order", type=int, metavar="n", help="number of lags (default: by AIC and BIC)")
    add("--period", type=int, metavar="N", help="frequencies, above 2n (default: max(16, 4n))")
    add("--sparse-penalty", type=float, metavar="a", help="more gives fewer edges")
    add("--rank-penalty", type=float, metavar="b", help="more gives fewer drivers; inf, none")
    add("--method", choices=METHODS, default="admm", help="default: admm")
    add("--tol", type=float, default=1e-5, help="gap per channel to certify (default: 1e-5)")
    add("--max-iter", type=int, metavar="COUNT", help="stop after this many iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    add("--top", type=int, default=15, metavar="COUNT", help="edges to print (default: 15)")
    add("--json", action="store_true", help="print one JSON object, with every edge")


def run(options: argparse.Namespace) -> int:
    integer(options.top, "--top", minimum=0)
    recording = _read(options)
    for note in recording.notes:
        print(f"slgm: note: {note}", file=sys.stderr)
    with progress_bar(options.tol * len(recording.channels)) as callback:
        fit = fit_series(
            recording.values,
            recording.channels,
            order=options.order,
            period=options.period,
            sparse_penalty=options.sparse_penalty,
            rank_penalty=options.rank_penalty,
            method=options.method,
            tol=options.tol,
            max_iter=options.max_iter,
            time_limit=options.time_limit,
            callback=callback if takes(options.method, "callback") else None,
        )
    certified = fit.solution.status is Status.OPTIMAL
    for warning in fit.warnings + ([] if certified else [fit.solution.message]):
        print(f"slgm: warning: {warning}", file=sys.stderr)
    print(json.dumps(as_json(fit), allow_nan=False) if options.json else as_text(fit, options.top))
    return CERTIFIED if certified else NOT_CERTIFIED


def _read(options: argparse.Namespace) -> "Recording":
    # Imported here, so that --help does not wait for pandas.
    from slgm_cvx.datasets import load_example
    from slgm_cvx.io.table import from_table, read_csv

    if options.example:
        return from_table(load_example(options.example), options.exclude)
    try:
        return read_csv(options.file, options.exclude)
    except ValueError as error:
        raise ValueError(f"{options.file}: {error}") from None
