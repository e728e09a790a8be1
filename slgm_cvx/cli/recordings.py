"""What the commands that fit recordings share. Heavy libraries load late, for quick refusals."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli.fit_options import (
    PER_CHANNEL,
    add_model_options,
    add_read_options,
    given,
    step_parameters,
)
from slgm_cvx.cli.known import named_pairs, with_covariates
from slgm_cvx.cli.shared import with_flags
from slgm_cvx.core.arrays import integer
from slgm_cvx.core.limits import check_resamples, check_size
from slgm_cvx.core.messages import DataWarning, Message, printable
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import ConvergenceWarning
from slgm_cvx.estimator.parameters import Parameters
from slgm_cvx.io.atomic import check_writable

if TYPE_CHECKING:
    from slgm_cvx.estimator.estimator import LatentGraphicalModel
    from slgm_cvx.reading.series import TimeSeries


def add_options(
    parser: argparse.ArgumentParser,
    several: str,
    written: str,
    fdr: str = "report the edges at this false discovery rate",
) -> None:
    """The texts say what `several` files are, what is `written`, and what the rate is for."""
    add = parser.add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="text, JSON, Excel, Parquet, NumPy, MATLAB, HDF5, NetCDF, Stata, SPSS, or what MNE "
        f"reads; - for standard input. Several files are {several}",
    )
    add("--out", type=Path, metavar="DIR", help=f"write {written} here")
    add("--overwrite", action="store_true", help="replace the results in DIR")
    add("--top", type=int, default=15, metavar="COUNT", help="edges to print (default: 15)")
    add("--json", action="store_true", help="print one JSON object, with every edge")
    add_read_options(parser)
    add_model_options(parser, fdr)


def add_example(parser: argparse.ArgumentParser) -> None:
    names = ("euro", "fmri", "macrodata")
    parser.add_argument("--example", choices=names, help="use a bundled recording")


def check_request(options: argparse.Namespace, names: Sequence[str]) -> None:
    """Refuse at once what would fail later. `names` are the files that will be written."""
    integer(options.top, "--top", minimum=0)
    named = [name for option in PER_CHANNEL for name in getattr(options, option) or ()]
    files = [name for name in named if name is not True and Path(name).is_file()]
    if files and not (options.files or options.example):
        raise ValueError(f"{files[0]!r} was taken for the name of a channel: put FILE before flags")
    if bool(options.files) == bool(options.example):
        raise ValueError("give FILE or --example, and not both; the FILE - is standard input")
    check_resamples(options.n_bootstrap or 0, "--bootstrap")
    order = max(options.order or 0, 0)
    check_size(2, order, options.period or default_period(order))
    if options.out:
        check_writable(options.out, names, options.overwrite)
        inputs = {Path(file).resolve() for file in options.files + options.covariates_file}
        if clashes := [name for name in names if (options.out / name).resolve() in inputs]:
            raise ValueError(f"the results would replace the input {clashes[0]}: change --out")


def read(options: argparse.Namespace) -> tuple["TimeSeries", list[str]]:
    """The recording and the names of its covariates. The reader's messages are printed."""
    from slgm_cvx.datasets import load_example
    from slgm_cvx.reading.series import read_series

    source = load_example(options.example) if options.example else options.files
    # Covariates are kept even if they look like labels, as a stimulus in blocks does.
    kept = [] if options.covariates_file else options.covariates
    series = read_series(source, **given(options, read_series), keep=kept, quiet=True)
    series, covariates = with_covariates(series, options)
    series = replace(series, notes=_flagged(series.notes), warnings=_flagged(series.warnings))
    _tell("note", series.notes)
    _tell("warning", series.warnings)
    order = max(options.order or 0, 0)
    check_size(len(series.channels), order, options.period or default_period(order))
    return series, covariates


def estimator_parameters(
    series: "TimeSeries", covariates: list[str], options: argparse.Namespace
) -> dict[str, Any]:
    channels = [name for name in series.channels if name not in covariates]
    return (
        given(options, Parameters)
        | step_parameters(options, series.channels)
        | {
            "covariates": covariates or None,
            "required_edges": named_pairs(options.require, channels, "--require"),
            "forbidden_edges": named_pairs(options.forbid, channels, "--forbid"),
        }
    )


def all_warnings(model: "LatentGraphicalModel", earlier: list[str]) -> list[str]:
    """Each of the reader's and the model's, once, with its remedies worded as flags."""
    return list(dict.fromkeys(earlier + _flagged(model.warnings_)))


def title_of(options: argparse.Namespace) -> str:
    names = [Path(file).name if file != "-" else "Standard input" for file in options.files]
    title = f"{names[0]} and {len(names) - 1} more" if names[3:] else ", ".join(names)
    return title or f"The {options.example} example"


def tell_written(paths: list[Path]) -> None:
    (report,) = [path for path in paths if path.suffix == ".html"]
    others = ", ".join(path.name for path in paths if path != report)
    print(printable(f"slgm: wrote {report}, with {others} beside it"), file=sys.stderr)


def _flagged(messages: list[str]) -> list[str]:
    return [with_flags(message) for message in messages]


@contextmanager
def warnings_printed() -> Iterator[None]:
    """Print each warning when it is raised, so that those about the data precede the fit."""
    with warnings.catch_warnings():
        for kind in (ConvergenceWarning, DataWarning):
            warnings.simplefilter("always", kind)
        warnings.showwarning = lambda message, *_, **__: _tell(
            "warning", _flagged([Message.of(message)])
        )
        yield


def _tell(kind: str, messages: list[str]) -> None:
    from tqdm import tqdm

    for message in messages:
        # On a terminal, this keeps the message clear of the line of progress.
        tqdm.write(f"slgm: {kind}: {message}", file=sys.stderr)
