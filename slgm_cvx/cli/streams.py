"""Standard streams that cannot end the command, so its files are written and its verdict stands."""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from slgm_cvx.core.messages import printable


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
            # A line of progress starts with a carriage return. Any other comes from a user's name.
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
    # A closed descriptor would be given to the next file, and get what a library prints.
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
