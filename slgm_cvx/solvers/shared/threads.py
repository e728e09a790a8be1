"""Threads over frequencies, with BLAS held to one thread so that the two do not compete."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from slgm_cvx.core.workers import Workers, enclosing_team, has_team, team_of

_BLAS_LOCK = threading.Lock()


@cache
def _blas(with_scipy: bool) -> Any:
    # Finding the libraries takes milliseconds, so it is repeated only once SciPy brings its own.
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _blas_held() -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that it was allowed before.

    The limit can be process-wide, and threadpoolctl lets only the thread that set it lift it. So a
    solve that finds it in place leaves it alone, or it would later restore the 1 that it found.
    """
    with ExitStack() as stack:
        with _BLAS_LOCK:
            blas = _blas("scipy.linalg" in sys.modules)
            # Each library counts for itself, since SCS brings one that never has a second thread.
            free = {one["filepath"]: one["num_threads"] for one in blas.info()}
            free = {path: count for path, count in free.items() if count > 1}
            if free:
                stack.enter_context(blas.select(filepath=list(free)).limit(limits=1))
        yield min(free.values(), default=1)


@contextmanager
def workers(threads: int | None) -> Iterator[Workers]:
    """`threads` workers. By default, the enclosing ones, or as many as BLAS was allowed."""
    if threads is None and has_team():
        yield enclosing_team()
        return
    with _blas_held() as allowed, team_of(threads or allowed) as team:
        yield team
