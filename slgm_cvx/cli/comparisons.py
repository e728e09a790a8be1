"""`slgm diff` and `slgm changes`, which test if the graph differs between groups or over time."""

import argparse
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli import recordings
from slgm_cvx.cli.known import subject_table
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text, with_flags
from slgm_cvx.cli.summary import shared_fit_line, table_lines
from slgm_cvx.core.messages import counted, listed
from slgm_cvx.io.atomic import CHANGE_FILES, DIFFERENCE_FILES, write_all
from slgm_cvx.io.wording import change_texts, drivers_text, p_value_text

if TYPE_CHECKING:
    from slgm_cvx.inference.changes import Changes
    from slgm_cvx.inference.differences import Differences
    from slgm_cvx.reading.series import TimeSeries


def add_parser(commands: Any) -> None:
    _add_diff(commands)
    _add_changes(commands)


def _add_diff(commands: Any) -> None:
    description = "Test whether two groups have different graphs, with hidden drivers taken out."
    parser = command(
        commands, "diff", _run_diff, "find the edges in which two groups differ", description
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


def _run_diff(options: argparse.Namespace) -> int:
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
    record = vars(result) | {"edges": result.edges.to_dict("records")}
    del record["model"]
    title = " against ".join(map(recordings.title_of, sides))
    text = _differences_text(result, options.top)
    return _finish(result, [first, second], title, record, text, options)


def _finish(
    result: "Differences | Changes",
    sides: list["TimeSeries"],
    title: str,
    record: dict[str, Any],
    text: str,
    options: argparse.Namespace,
) -> int:
    """Write any files, print the `text` or the `record`, and give the exit code."""
    notes = [note for side in sides for note in side.notes]
    warnings = [warning for side in sides for warning in side.warnings]
    record |= {"certified": result.model.converged_, "notes": notes}
    record["warnings"] = recordings.all_warnings(result.model, warnings)
    try:
        if options.out:
            from slgm_cvx.inference.differences import Differences
            from slgm_cvx.report.comparisons import change_files, difference_files

            if isinstance(result, Differences):
                files = difference_files(result, title, notes, warnings, with_flags)
            else:
                files = change_files(result, title, notes, warnings, with_flags)
            recordings.tell_written(write_all(options.out, files, options.overwrite))
    finally:  # a full disk must not lose the result
        print(json_text(record) if options.json else text)
    return CERTIFIED if result.model.converged_ else NOT_CERTIFIED


def _with(options: argparse.Namespace, files: list[str], outside: list[str]) -> argparse.Namespace:
    return argparse.Namespace(**vars(options) | {"files": files, "covariates_file": outside})


def _differences_text(result: "Differences", top: int) -> str:
    verdict = "differ" if result.p_value < result.fdr else "are not shown to differ"
    named = counted(result.edges["differs"].sum(), "pair")
    lines = [
        f"The graphs {verdict} ({p_value_text(result.p_value)}).",
        f"At a false discovery rate of {result.fdr:g}, a difference is found in {named}.",
        drivers_text(result.driver_p_value, result.driver_snr),
    ]
    return "\n".join([*lines, *table_lines(result.edges, top), "", shared_fit_line(result.model)])


def _add_changes(commands: Any) -> None:
    description = "Test whether a recording's graph is constant, with hidden drivers taken out."
    parser = command(
        commands, "changes", _run_changes, "find when the graph changes, and how", description
    )
    parser.usage = "slgm changes FILE [FILE ...] [--out DIR] [options]"
    add = parser.add_argument
    add("--alpha", type=float, default=0.05, metavar="LEVEL", help="of the test (default: 0.05)")
    add("--window", type=int, metavar="ROWS", help="for the strengths over time (default: a tenth)")
    recordings.add_options(parser, "trials that follow each other", "the tables and the report")
    recordings.add_example(parser)


def _run_changes(options: argparse.Namespace) -> int:
    recordings.check_request(options, CHANGE_FILES)
    series, covariates = recordings.read(options)
    from slgm_cvx.inference.changes import changes

    parameters = recordings.estimator_parameters(series, covariates, options)
    with recordings.warnings_printed():
        result = changes(series, window=options.window, alpha=options.alpha, **parameters)
    record = {
        "p_value": result.p_value,
        "alpha": result.alpha,
        "times": result.times.tolist(),
        "dates": result.dates.to_dict("records"),
        "edges": result.edges.to_dict("records"),
        "strengths": result.strengths.reset_index().to_dict("list"),
    }
    title, text = recordings.title_of(options), _changes_text(result, options.top)
    return _finish(result, [series], title, record, text, options)


def _changes_text(result: "Changes", top: int) -> str:
    times, p_value = change_texts(result), p_value_text(result.p_value)
    verdict = f"The graph is not shown to change ({p_value})."
    if times:
        verdict = f"The graph changes ({p_value}), at {listed(times, quote=False)}."
    return "\n".join([verdict, *table_lines(result.edges, top), "", shared_fit_line(result.model)])
