"""What the commands that fit recordings share: their flags, the reading, and the messages.

Heavy libraries load late, so that a bad request is refused quickly.
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli.known import named_pairs, with_covariates
from slgm_cvx.cli.shared import flag_of, with_flags
from slgm_cvx.core.arrays import integer
from slgm_cvx.core.limits import check_resamples, check_size
from slgm_cvx.core.messages import DataWarning, Message, Remedy, printable
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.solution import ConvergenceWarning
from slgm_cvx.estimator.parameters import DECLARATIONS, Channels, Parameters
from slgm_cvx.io.atomic import check_writable
from slgm_cvx.reading.cells import split_names
from slgm_cvx.recording.settings import STEPS

if TYPE_CHECKING:
    from slgm_cvx.estimator.estimator import LatentGraphicalModel
    from slgm_cvx.reading.series import TimeSeries

_TOPICS = {
    "preparation": "NAMES are separated by commas.",
    "model": "What is not given is chosen.",
    "solver": None,
}
_TYPES = {one.name: one.type for one in fields(Parameters)}
PER_CHANNEL = [name for name, kind in _TYPES.items() if kind == Channels]


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading",
        "Options that you leave out are detected from the file, and each guess is printed.",
    ).add_argument
    several: dict[str, Any] = {"action": "append", "default": []}
    add("--channels", **several, metavar="NAMES", help="fit only these columns")
    add("--exclude", **several, metavar="NAMES", help="leave these columns out")
    add("--missing", **several, metavar="VALUE", help="a code for missing, as --missing=-200")
    add("--table", **several, metavar="NAME", help="a sheet, array or table; 'all' for trials")
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether rows are channels")
    add("--header", type=int, metavar="LINE", help="the line with the names; 0 for none")
    add("--skip", type=int, metavar="LINES", help="ignore this many lines at the top")
    add(
        "--trial",
        **several,
        metavar="NAMES",
        help="columns of subjects and days; no lag crosses a change",
    )
    add("--long", **several, metavar="NAME,TIME,VALUE", help="the columns of a long table")
    add("--separator", metavar="MARK", help="a character, 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--time", metavar="NAME", help="the column of time stamps")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--keep-rows", action="store_true", help="take rows as they stand, blank ones as missing")


def given(options: argparse.Namespace, function: Callable[..., object]) -> dict[str, Any]:
    """The options that are parameters of `function`. Those that are None keep its defaults."""
    values = {name: getattr(options, name, None) for name in signature(function).parameters}
    return {name: value for name, value in values.items() if value is not None}


def add_model_options(parser: argparse.ArgumentParser, fdr: str) -> None:
    """Add the flags for the estimator's parameters. `fdr` is the help text of `--fdr`."""
    groups = {topic: parser.add_argument_group(topic, text) for topic, text in _TOPICS.items()}
    for name, declared in DECLARATIONS.items():
        if declared.topic:
            flag = flag_of(Remedy(name, False if getattr(Parameters, name) is True else None))
            how = _parsing(name)
            how |= {"metavar": declared.symbol} if declared.symbol else {}
            summary = fdr if name == "fdr" else declared.summary
            groups[declared.topic].add_argument(flag, dest=name, help=summary, **how)

    add = parser.add_argument_group("what is known").add_argument
    several: dict[str, Any] = {"action": "append", "default": []}
    add("--covariates", **several, metavar="NAMES", help="outside signals to condition on")
    add(
        "--covariates-file",
        **several,
        metavar="FILE",
        help="take them from this file: all of its columns, or those named",
    )
    for flag, verb in (("--require", "must"), ("--forbid", "cannot")):
        add(
            flag,
            **several,
            metavar="A,B",
            help=f"a pair that {verb} be an edge, or a file with pairs or an m × m mask",
        )


def _parsing(name: str) -> dict[str, Any]:
    """How argparse takes the value of this parameter, by its type."""
    kind = _TYPES[name]
    if kind is bool:
        return {"action": "store_false" if getattr(Parameters, name) else "store_true"}
    if kind == Channels:
        return {"action": "append", "nargs": "?", "const": True}
    if kind == Sequence[str] | None:
        return {"action": "append", "default": []}
    if kind == tuple[float, float] | None:
        return {"type": _band}
    return {"type": int if kind in (int, int | None, Any) else str if kind is str else float}


def step_parameters(options: argparse.Namespace, channels: Sequence[str]) -> dict[str, Any]:
    """The preprocessing parameters whose flags take comma-separated names of steps or channels."""
    parameters: dict[str, Any] = {"disable": split_names(options.disable, STEPS) or None}
    for name in PER_CHANNEL:
        named = getattr(options, name) or []
        parameters[name] = True in named or split_names(named, channels) or False
    return parameters


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give two numbers, such as 8,12, not {text!r}") from None
    return low, high


def add_options(
    parser: argparse.ArgumentParser,
    several: str,
    written: str,
    fdr: str = "report the edges at this false discovery rate",
) -> None:
    """`several`, `written` and `fdr` go into the help texts of FILE, `--out` and `--fdr`."""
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
    # Keep covariates that the reader would take for labels, such as an on/off stimulus.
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
    """The reader's and the model's warnings, once each, with parameters written as flags."""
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
        # On a terminal, this keeps the message clear of the progress bar.
        tqdm.write(f"slgm: {kind}: {message}", file=sys.stderr)
