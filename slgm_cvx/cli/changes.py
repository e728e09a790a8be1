"""`slgm changes`."""

import argparse
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli import recordings
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text, with_flags
from slgm_cvx.cli.summary import shared_fit_line, table_lines
from slgm_cvx.core.messages import listed
from slgm_cvx.io.atomic import write_all
from slgm_cvx.io.names import CHANGE_FILES
from slgm_cvx.io.wording import change_texts, p_value_text

if TYPE_CHECKING:
    from slgm_cvx.inference.changes import Changes


def add_parser(commands: Any) -> None:
    description = "Test whether a recording's graph is constant, with hidden drivers taken out."
    parser = command(commands, "changes", run, "find when the graph changes, and how", description)
    parser.usage = "slgm changes FILE [FILE ...] [--out DIR] [options]"
    add = parser.add_argument
    add("--alpha", type=float, default=0.05, metavar="LEVEL", help="of the test (default: 0.05)")
    add("--window", type=int, metavar="ROWS", help="for the strengths over time (default: a tenth)")
    recordings.add_options(parser, "trials that follow each other", "the tables and the report")
    recordings.add_example(parser)


def run(options: argparse.Namespace) -> int:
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
        "certified": result.model.converged_,
        "notes": series.notes,
        "warnings": recordings.all_warnings(result.model, series.warnings),
    }
    try:
        if options.out:
            from slgm_cvx.report.comparisons import change_files

            files = change_files(
                result, recordings.title_of(options), series.notes, series.warnings, with_flags
            )
            recordings.tell_written(write_all(options.out, files, options.overwrite))
    finally:  # a full disk must not lose the result
        print(json_text(record) if options.json else _as_text(result, options.top))
    return CERTIFIED if result.model.converged_ else NOT_CERTIFIED


def _as_text(result: "Changes", top: int) -> str:
    times, p_value = change_texts(result), p_value_text(result.p_value)
    verdict = f"The graph is not shown to change ({p_value})."
    if times:
        verdict = f"The graph changes ({p_value}), at {listed(times, quote=False)}."
    return "\n".join([verdict, *table_lines(result.edges, top), "", shared_fit_line(result.model)])
