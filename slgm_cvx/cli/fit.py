"""`slgm fit`."""

import argparse
from typing import TYPE_CHECKING, Any

import numpy as np

from slgm_cvx.cli import recordings
from slgm_cvx.cli.known import positions_in
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text, with_flags
from slgm_cvx.cli.summary import as_json, as_text
from slgm_cvx.io.atomic import RESULT_FILES, STRENGTHS_FILE

if TYPE_CHECKING:
    from slgm_cvx.estimator.estimator import LatentGraphicalModel
    from slgm_cvx.reading.series import TimeSeries


def add_parser(commands: Any) -> None:
    description = "Find which channels depend directly on each other, and the hidden drivers."
    parser = command(
        commands, "fit", run, "find the graph and the hidden drivers of a recording", description
    )
    parser.usage = "slgm fit FILE [FILE ...] [--out DIR] [options]"
    recordings.add_options(
        parser, "trials, or are joined on time", "the model, edges, graph and report"
    )
    recordings.add_example(parser)
    words = "a table with each channel's name, x and y, at which the report draws it"
    parser.add_argument("--positions", metavar="FILE", help=words)


def run(options: argparse.Namespace) -> int:
    recordings.check_request(options, (*RESULT_FILES, STRENGTHS_FILE))
    series, covariates = recordings.read(options)
    positions = positions_in(options.positions, [n for n in series.channels if n not in covariates])
    from slgm_cvx.estimator.estimator import LatentGraphicalModel

    model = LatentGraphicalModel(**recordings.estimator_parameters(series, covariates, options))
    with recordings.warnings_printed():
        model.fit(series)
    record = as_json(model) | {"notes": series.notes}
    record["warnings"] = recordings.all_warnings(model, series.warnings)
    try:
        if options.out:
            _write(model, series, options, positions)
    finally:  # print even if the disk is full; write first, in case standard output is closed
        print(json_text(record) if options.json else as_text(model, options.top))
    return CERTIFIED if model.converged_ else NOT_CERTIFIED


def _write(
    model: "LatentGraphicalModel", series: "TimeSeries", options: argparse.Namespace, positions: Any
) -> None:
    from slgm_cvx.report import write_results

    strengths = None
    if len(set(series.recordings)) > 1 and model.converged_:
        with recordings.warnings_printed():
            strengths = model.strengths(series.trials, groups=np.array(series.recordings))
    paths = write_results(
        model,
        options.out,
        overwrite=options.overwrite,
        title=recordings.title_of(options),
        notes=series.notes,
        warnings=series.warnings,
        strengths=strengths,
        positions=positions,
        wording=with_flags,
    )
    recordings.tell_written(paths)
