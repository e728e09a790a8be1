"""What the commands share: exit codes, their parsers' set-up, and how their output is written.

If standard output or error is closed, a command still writes its files and keeps its exit code.
"""

import argparse
import errno
import io
import json
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from slgm_cvx.core.messages import Message, Remedy, printable
from slgm_cvx.io.store import json_ready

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
    """The message, with each parameter that it suggests written as a command-line flag."""
    return Message(message).worded(flag_of)


def flag_of(remedy: Remedy) -> str:
    name, value = remedy.parameter.removeprefix("n_").replace("_", "-"), remedy.value
    name = "seed" if name == "random-state" else name
    if value is None or isinstance(value, bool):
        return f"--{'no-' * (value is False)}{name}"
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return f"--{name}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


class Lenient:
    """A stream that drops what it cannot write, and escapes what would control a terminal.

    `error` is the first failure, unless the stream was closed on purpose, as by `| head`.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = io.StringIO() if stream is None else stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._guarded():
            # A progress bar starts with a carriage return. Any other is from a name: escape it.
            start = "\r" * text.startswith("\r")
            self._stream.write(start + printable(text.removeprefix(start), keep="\n\t"))
        return len(text)

    def flush(self) -> None:
        with self._guarded():
            self._stream.flush()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EBADF):
                self.error = self.error or error
            # Python flushes again at exit, and would change the exit code if that failed.
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())


@contextmanager
def lenient_streams() -> Iterator[Lenient]:
    """Within the block, writing to a closed standard output or error raises nothing."""
    # Fill any closed descriptor 0 to 2, or the next file opened would get it and any stray output.
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the encoding
    before = sys.stdout, sys.stderr
    output, messages = map(Lenient, before)
    sys.stdout, sys.stderr = output, messages
    try:
        yield output
    finally:
        output.flush()
        messages.flush()
        sys.stdout, sys.stderr = before
