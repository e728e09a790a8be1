"""The flags that set the reader's and the estimator's parameters."""

import argparse
from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

from slgm_cvx.reading.cells import split_names
from slgm_cvx.recording.steps import STEPS
from slgm_cvx.selection.settings import CRITERIA
from slgm_cvx.solvers.dispatch import METHODS

_PER_CHANNEL = {
    "difference": "fit differences",
    "log_returns": "fit differences of logarithms",
    "detrend": "take out a straight line",
    "normal_scores": "fit normal scores",
}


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
    """The options that were given and are parameters of `function`, whose defaults thus hold."""
    values = {name: getattr(options, name, None) for name in signature(function).parameters}
    return {name: value for name, value in values.items() if value is not None}


def add_model_options(parser: argparse.ArgumentParser, fdr: str) -> None:
    add = parser.add_argument_group("preparation", "NAMES are separated by commas.").add_argument
    for name, effect in _PER_CHANNEL.items():
        flag, words = f"--{name.replace('_', '-')}", f"{effect}, in these channels or in all"
        add(flag, nargs="?", action="append", const=True, metavar="NAMES", help=words)
    add("--shares", action="store_true", help="the channels are parts of a whole: fit log-ratios")
    add("--season", type=int, metavar="ROWS", help="take out the means of a cycle this long")
    add("--no-whiten", dest="whiten", action="store_false", help="do not filter each channel first")
    add(
        "--no-correct",
        dest="correct",
        action="store_false",
        help="take none of the steps that --disable names",
    )
    add(
        "--disable",
        action="append",
        default=[],
        metavar="STEPS",
        help=f"steps that the fit must not take by itself: {', '.join(STEPS)}",
    )
    add("--sampling-rate", type=float, metavar="HZ", help="give frequencies in Hz")
    add("--band", type=_band, metavar="LOW,HIGH", help="fit only these frequencies")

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

    add = parser.add_argument_group("model", "What is not given is chosen.").add_argument
    add("--order", type=int, metavar="n", help="number of lags")
    add("--max-order", type=int, metavar="n", help="most lags to try (default: up to 48)")
    add("--period", type=int, metavar="N", help="number of frequencies, above 2n")
    add("--sparse-penalty", type=float, metavar="a", help="larger gives fewer edges")
    add("--rank-penalty", type=float, metavar="b", help="larger gives fewer drivers; inf, none")
    add("--latent", dest="n_latent", type=int, metavar="COUNT", help="number of hidden drivers")
    add("--fdr", type=float, metavar="RATE", help=fdr)
    add(
        "--criterion",
        choices=CRITERIA,
        help="default: auto, which weighs the evidence; the others choose by held-out prediction",
    )
    add("--no-shrink", dest="shrink", action="store_false", help="refit without shrinkage")
    add(
        "--bootstrap",
        dest="n_bootstrap",
        type=int,
        metavar="COUNT",
        help="resamples that show how sure each edge is",
    )
    add(
        "--seed",
        dest="random_state",
        type=int,
        metavar="SEED",
        help="for resamples",
    )

    add = parser.add_argument_group("solver").add_argument
    add("--method", choices=METHODS, help="default: admm")
    add("--tol", type=float, help="gap per channel to certify (default: 1e-5)")
    add("--max-iter", type=int, metavar="COUNT", help="most iterations for each solve")
    add("--time-limit", type=float, metavar="SECONDS", help="most time for each solve")
    add("--jobs", dest="n_jobs", type=int, metavar="COUNT", help="processes; -1 for all cores")


def step_parameters(options: argparse.Namespace, channels: Sequence[str]) -> dict[str, Any]:
    """Those whose flags take lists with commas."""
    parameters: dict[str, Any] = {"disable": split_names(options.disable, STEPS) or None}
    for name in _PER_CHANNEL:
        named = getattr(options, name) or []
        parameters[name] = True in named or split_names(named, channels) or False
    return parameters


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give two numbers, such as 8,12, not {text!r}") from None
    return low, high
