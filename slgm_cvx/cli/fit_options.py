"""The flags that set the reader's and the estimator's parameters."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import fields
from inspect import signature
from typing import Any

from slgm_cvx.cli.shared import flag_of
from slgm_cvx.core.messages import Remedy
from slgm_cvx.estimator.parameters import DECLARATIONS, Channels, Parameters
from slgm_cvx.reading.cells import split_names
from slgm_cvx.recording.steps import STEPS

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
    """The options that were given and are parameters of `function`, whose defaults thus hold."""
    values = {name: getattr(options, name, None) for name in signature(function).parameters}
    return {name: value for name, value in values.items() if value is not None}


def add_model_options(parser: argparse.ArgumentParser, fdr: str) -> None:
    """A flag for each of the estimator's parameters. `fdr` says what that rate is for here."""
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
    """Those whose flags take lists with commas."""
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
