"""What the commands share: exit codes, their parsers' set-up, and the wording of their output."""

import argparse
import json
import shlex
from collections.abc import Callable
from typing import Any

from slgm_cvx.core.messages import Message, Remedy
from slgm_cvx.io.json_values import json_ready

CERTIFIED, NOT_CERTIFIED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def command(
    commands: Any, name: str, run: Callable[..., int], summary: str, description: str
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, allow_abbrev=False)
    parser.description = description
    parser.set_defaults(run=run)
    return parser


def json_text(record: Any) -> str:
    return json.dumps(json_ready(record), allow_nan=False)


def with_flags(message: str) -> str:
    """The message, with the library's remedies worded as flags."""
    return Message(message).worded(flag_of)


def flag_of(remedy: Remedy) -> str:
    name, value = remedy.parameter.removeprefix("n_").replace("_", "-"), remedy.value
    name = "seed" if name == "random-state" else name
    if value is None or isinstance(value, bool):
        return f"--{'no-' * (value is False)}{name}"
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"
