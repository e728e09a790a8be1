"""`slgm fit`."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli.exits import CERTIFIED, NOT_CERTIFIED
from slgm_cvx.cli.model_options import add_model_options, model_parameters
from slgm_cvx.cli.summary import as_json, as_text
from slgm_cvx.core.arrays import integer
from slgm_cvx.core.solution import ConvergenceWarning, DataWarning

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
    add("--top", type=int, default=15, metavar="COUNT", help="edges to print (default: 15)")
    add("--json", action="store_true", help="print one JSON object, with every edge")
    add_model_options(parser)


def run(options: argparse.Namespace) -> int:
    integer(options.top, "--top", minimum=0)
    recording = _read(options)
    for note in recording.notes:
        print(f"slgm: note: {note}", file=sys.stderr)
    import pandas as pd

    from slgm_cvx.estimation.estimator import LatentGraphicalModel

    model = LatentGraphicalModel(**model_parameters(options, recording.channels))
    with warnings.catch_warnings():
        for kind in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("ignore", kind)
        model.fit(pd.DataFrame(recording.values, columns=recording.channels))
    for warning in model.warnings_:
        print(f"slgm: warning: {warning}", file=sys.stderr)
    print(
        json.dumps(as_json(model), allow_nan=False) if options.json else as_text(model, options.top)
    )
    return CERTIFIED if model.converged_ else NOT_CERTIFIED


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
