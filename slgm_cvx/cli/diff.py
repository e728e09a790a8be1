"""`slgm diff`."""

import argparse
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli import recordings
from slgm_cvx.cli.known import subject_table
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text, with_flags
from slgm_cvx.cli.summary import shared_fit_line, table_lines
from slgm_cvx.core.messages import counted
from slgm_cvx.io.atomic import write_all
from slgm_cvx.io.names import DIFFERENCE_FILES
from slgm_cvx.io.wording import drivers_text, p_value_text

if TYPE_CHECKING:
    from slgm_cvx.inference.differences import Differences


def add_parser(commands: Any) -> None:
    description = "Test whether two groups have different graphs, with hidden drivers taken out."
    parser = command(
        commands, "diff", run, "find the edges in which two groups differ", description
    )
    parser.usage = "slgm diff FILE [FILE ...] --against FILE [FILE ...] [--out DIR] [options]"
    add = parser.add_argument
    add(
        "--against",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="the second side",
    )
    add(
        "--paired", action="store_true", help="both sides have the same subjects, in the same order"
    )
    add("--names", nargs=2, default=("first", "second"), metavar="NAME", help="of the two sides")
    add(
        "--adjust",
        metavar="FILE",
        help="a table of covariates such as age and sex, with a row for each subject",
    )
    add(
        "--adjust-for",
        action="append",
        default=[],
        metavar="NAMES",
        help="the columns of that table to use (default: all)",
    )
    rate = "the false discovery rate among the edges that differ (default: 0.05)"
    recordings.add_options(parser, "subjects", "the table and the report", rate)
    parser.set_defaults(example=None, fdr=0.05)


def run(options: argparse.Namespace) -> int:
    if not options.files:
        raise ValueError("give the files of the first side before --against")
    count, outside = len(options.files), options.covariates_file
    both = _with(options, options.files + options.against, outside)
    recordings.check_request(both, DIFFERENCE_FILES)
    if outside and len(outside) != len(both.files):
        raise ValueError("give one --covariates-file for each recording, in the same order")
    sides = (
        _with(options, options.files, outside[:count]),
        _with(options, options.against, outside[count:]),
    )
    (first, covariates), (second, _) = map(recordings.read, sides)
    from slgm_cvx.inference.differences import differences

    adjust = subject_table(options, (first, second))
    parameters = recordings.estimator_parameters(first, covariates, options)
    with recordings.warnings_printed():
        result = differences(
            first, second, paired=options.paired, adjust=adjust, names=options.names, **parameters
        )
    notes, warnings = first.notes + second.notes, first.warnings + second.warnings
    record = vars(result) | {"edges": result.edges.to_dict("records"), "notes": notes}
    record["certified"] = result.model.converged_
    record["warnings"] = recordings.all_warnings(result.model, warnings)
    del record["model"]
    try:
        if options.out:
            from slgm_cvx.report.comparisons import difference_files

            title = " against ".join(map(recordings.title_of, sides))
            files = difference_files(result, title, notes, warnings, with_flags)
            recordings.tell_written(write_all(options.out, files, options.overwrite))
    finally:  # a full disk must not lose the result
        print(json_text(record) if options.json else _as_text(result, options.top))
    return CERTIFIED if result.model.converged_ else NOT_CERTIFIED


def _with(options: argparse.Namespace, files: list[str], outside: list[str]) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"files": files, "covariates_file": outside})


def _as_text(result: "Differences", top: int) -> str:
    verdict = "differ" if result.p_value < result.fdr else "are not shown to differ"
    named = counted(result.edges["differs"].sum(), "pair")
    lines = [
        f"The graphs {verdict} ({p_value_text(result.p_value)}).",
        f"At a false discovery rate of {result.fdr:g}, a difference is found in {named}.",
        drivers_text(result.driver_p_value, result.driver_snr),
    ]
    return "\n".join([*lines, *table_lines(result.edges, top), "", shared_fit_line(result.model)])
