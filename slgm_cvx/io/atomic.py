"""Files that appear whole or not at all."""

import errno
import os
import secrets
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends without an error."""
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        partial.replace(target)
    except OSError as error:
        if error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        if partial.exists():
            partial.unlink()


def check_writable(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Raise now what `write_all` would raise later."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "it is not a folder", str(existing))
    if not os.access(existing, os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "the folder cannot be written to", str(existing))
    for path in (folder / name for name in names):
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder", str(path))
        if os.path.lexists(path) and not overwrite:
            reason = "it exists already: choose another place, or give --overwrite"
            raise FileExistsError(errno.EEXIST, reason, str(path))


def write_all(folder: Path, contents: Mapping[str, bytes], overwrite: bool) -> list[Path]:
    """No file takes its name until all are written, so old and new results are never mixed."""
    check_writable(folder, contents, overwrite)
    with _interrupt_deferred(), ExitStack() as renames:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            with renames.enter_context(replacing(folder / name)).open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
    return [folder / name for name in contents]


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Ctrl-C takes effect after the block."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or handler is None:
        yield
        return
    received: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if received:
            signal.raise_signal(signal.SIGINT)
