"""Warning filters and Matplotlib's settings belong to the whole process.

Two threads that each save and restore them would leave one's changes in place for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()


@contextmanager
def warnings_ignored(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start with the pattern `message`. One thread enters at a time."""
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
