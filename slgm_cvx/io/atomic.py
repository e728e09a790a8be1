"""The names of the result files, and atomic writing of one file or of a set of files."""

import errno
import os
import secrets
import shutil
import signal
import stat
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from slgm_cvx.core.messages import Message, Remedy

RESULT_FILES = ("model.npz", "edges.csv", "effects.csv", "graph.graphml", "report.html")
STRENGTHS_FILE = "strengths.csv"
DIFFERENCE_FILES = ("differences.csv", "report.html")
CHANGE_FILES = ("changes.csv", STRENGTHS_FILE, "report.html")
_WORK, _SWITCH = ".slgm-writing", "current"


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which becomes `target` if the block ends without an error."""
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        partial.touch()
        _keep_mode(target, partial, also=stat.S_IWUSR)
        yield partial
        _keep_mode(target, partial)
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
        if not overwrite and (path.exists() or (path.is_symlink() and not _is_switched(path))):
            reason = Message(
                "it exists already: choose another place, or give ", Remedy("overwrite", True)
            )
            raise FileExistsError(errno.EEXIST, reason, str(path))


def write_all(folder: Path, contents: Mapping[str, bytes | None], overwrite: bool) -> list[Path]:
    """Write all files or none, even if the process is killed. A content of None deletes that file.

    Only a single rename is atomic. So each file is first replaced by a symbolic link that goes
    through one shared link, the switch, to a copy of the old file. One rename points the switch to
    the new files, which then replace the links. Without symbolic links, files change one by one.
    """
    check_writable(folder, contents, overwrite)
    written = {name: content for name, content in contents.items() if content is not None}
    work = folder / _WORK
    with _signals_deferred(), _sole_writer(folder):
        _settle(folder)  # clean up after any earlier writer that was killed
        check_writable(folder, contents, overwrite)
        try:
            for kind in ("old", "new"):
                (work / kind).mkdir()
            for name, content in written.items():
                with _naming(folder / name), (work / "new" / name).open("xb") as file:
                    _keep_mode(folder / name, work / "new" / name)
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            _switch(folder, list(contents))
        finally:
            _settle(folder)
    return [folder / name for name in written]


def _switch(folder: Path, names: list[str]) -> None:
    work = folder / _WORK
    try:
        (work / _SWITCH).symlink_to("old", target_is_directory=True)
    except OSError:  # on a file system without links, the files can only change one by one
        for name in names:
            new = work / "new" / name
            new.replace(folder / name) if new.exists() else (folder / name).unlink(missing_ok=True)
        return
    for name in names:
        with _naming(folder / name):
            if (folder / name).exists():
                shutil.copy2(folder / name, work / "old" / name)
            (work / "link").symlink_to(Path(_WORK, _SWITCH, name))
            (work / "link").replace(folder / name)
    with _naming(folder):
        (work / "link").symlink_to("new", target_is_directory=True)
        (work / "link").replace(work / _SWITCH)


def _settle(folder: Path) -> None:
    """Replace each link that `_switch` made by its target, and delete the temporary files."""
    for path in filter(_is_switched, list(folder.iterdir())):
        (folder / path.readlink()).replace(path) if path.exists() else path.unlink()
    for name in (_SWITCH, "link"):
        (folder / _WORK / name).unlink(missing_ok=True)
    for name in ("old", "new"):
        shutil.rmtree(folder / _WORK / name, ignore_errors=True)


def _is_switched(path: Path) -> bool:
    return path.is_symlink() and path.readlink() == Path(_WORK, _SWITCH, path.name)


@contextmanager
def _sole_writer(folder: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout  # slow to load, and needed only here

    (work := folder / _WORK).mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(work / "lock", timeout=0).acquire()
    except (Timeout, FileNotFoundError):  # the second if the other writer has just finished
        reason = "another process is writing its results there: choose another folder"
        raise BlockingIOError(errno.EAGAIN, reason, str(folder)) from None
    try:
        with lock:
            try:
                yield
            finally:
                with suppress(OSError):
                    (work / "lock").unlink()
    finally:
        with suppress(OSError):
            work.rmdir()


def _keep_mode(old: Path, new: Path, also: int = 0) -> None:
    """Give `new` the permissions of `old`, plus the bits in `also`, so a private file stays so."""
    if old.is_file():
        new.chmod(stat.S_IMODE(old.stat().st_mode) | also)


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """Within the block, an OSError names the file that the user asked for."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Ctrl-C, a request to terminate and a lost terminal take effect after the block."""
    numbers = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    in_main = threading.current_thread() is threading.main_thread()
    # A handler that was set outside Python reads as None, and could not be put back.
    handlers = {number: one for number, one in handlers.items() if in_main and one is not None}
    received: list[int] = []
    for number in handlers:
        signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(received):
            signal.raise_signal(number)
