"""Work shared among threads, with BLAS held to one thread so that the two do not compete.

Work is cut into the same pieces for any number of threads, so rounding does not depend on it.
"""

import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from slgm_cvx.core.arrays import Array

Result = TypeVar("Result")
# An array of this many numbers fits in the CPU's cache, and is worth handing to a thread.
_SHARE = 40_000
# Products with fewer multiplications take under about a millisecond, and are not split.
_LEAST_SHARED_PRODUCT = 30_000_000
_ENCLOSING: ContextVar["Workers | None"] = ContextVar("pool", default=None)


class Workers:
    """Runs independent tasks on the calling thread and `count` − 1 others."""

    def __init__(self, count: int, executor: ThreadPoolExecutor | None = None) -> None:
        self.count = count
        self._executor = executor

    def shares(self, items: int, size: int, *, cached: bool = False) -> list[slice]:
        """Slices that split `items` items, of `size` numbers each, into tasks for the threads.

        If `cached`, each is about small enough for the CPU's cache. Otherwise there are fewer. They
        do not depend on the number of threads, so neither does any rounding error.
        """
        pieces = -(-items * size // _SHARE)
        pairs = -(-pieces // (2 if cached else 32))
        count = max(min(2 * pairs, items), 1) if pieces > 1 else 1
        return [slice(items * one // count, items * (one + 1) // count) for one in range(count)]

    def each(self, task: Callable[[slice], Result], shares: Sequence[slice]) -> list[Result]:
        return self.run([partial(task, share) for share in shares])

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """The tasks' results, in order. Each thread takes the next task that is waiting."""
        if self._executor is None or len(tasks) < 2:
            return [task() for task in tasks]
        results: dict[int, Result] = {}
        waiting = deque(range(len(tasks)))
        error_state = np.geterr()

        def work() -> None:
            try:
                with np.errstate(**error_state):
                    while (index := _next_of(waiting)) is not None:
                        results[index] = tasks[index]()
            finally:
                waiting.clear()  # after an error, the other threads stop too

        helpers = [self._executor.submit(work) for _ in range(min(self.count, len(tasks)) - 1)]
        try:
            work()
        finally:
            # Cancel helpers that have not started, so that nested calls cannot deadlock.
            errors = [helper.exception() for helper in helpers if not helper.cancel()]
        if error := next(filter(None, errors), None):
            raise error
        return [results[index] for index in range(len(tasks))]


def _next_of(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@contextmanager
def _started(count: int) -> Iterator[Workers]:
    """Start `count` workers, which `enclosing_workers` returns within the block."""
    with ExitStack() as stack:
        executor = None
        if count > 1:
            executor = stack.enter_context(ThreadPoolExecutor(count - 1, thread_name_prefix="slgm"))
        pool = Workers(count, executor)
        stack.callback(_ENCLOSING.reset, _ENCLOSING.set(pool))
        yield pool


def has_workers() -> bool:
    return _ENCLOSING.get() is not None


def enclosing_workers() -> Workers:
    """The workers of the enclosing solve or fit, or else the calling thread alone."""
    return _ENCLOSING.get() or Workers(1)


def across(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply `function` to chunks of these stacks of matrices in parallel, and join the results."""
    pool = enclosing_workers()
    shares = pool.shares(len(stacks[0]), stacks[0][0].size, cached=True)
    if len(shares) == 1:
        return function(*stacks)
    # The first result gives the shape, and the others go straight to their places.
    results, lock = list[Array](), threading.Lock()

    def work(part: slice) -> None:
        values = function(*(stack[part] for stack in stacks))
        with lock:
            if not results:
                results.append(np.empty((len(stacks[0]), *values.shape[1:]), values.dtype))
        results[0][part] = values

    pool.each(work, shares)
    return results[0]


def product(first: Array, second: Array) -> Array:
    """`first` @ `second`, with the rows of a large product shared among the enclosing workers."""
    if first.size * second.shape[-1] < _LEAST_SHARED_PRODUCT:
        whole: Array = first @ second
        return whole
    shape = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    result = np.empty(
        (*shape, rows := first.shape[-2], second.shape[-1]), np.result_type(first, second)
    )
    quarters = [slice(rows * one // 4, rows * (one + 1) // 4) for one in range(4)]
    enclosing_workers().each(
        lambda some: np.matmul(first[..., some, :], second, out=result[..., some, :]), quarters
    )
    return result


_BLAS_LOCK = threading.Lock()


@cache
def _blas(with_scipy: bool) -> Any:
    # Finding the BLAS libraries takes milliseconds. `with_scipy` renews the cache once SciPy loads.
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
            # Skip single-threaded libraries, such as that of SCS, or the minimum would always be 1.
            free = {one["filepath"]: one["num_threads"] for one in blas.info()}
            free = {path: count for path, count in free.items() if count > 1}
            if free:
                stack.enter_context(blas.select(filepath=list(free)).limit(limits=1))
        yield min(free.values(), default=1)


@contextmanager
def workers(threads: int | None) -> Iterator[Workers]:
    """`threads` workers. By default, the enclosing ones, or as many as BLAS was allowed."""
    if threads is None and has_workers():
        yield enclosing_workers()
        return
    with _blas_held() as allowed, _started(threads or allowed) as pool:
        yield pool


# Warning filters and Matplotlib's settings belong to the whole process. Two threads that each save
# and restore them would leave one's changes in place for good.
_LOCK = threading.RLock()


@contextmanager
def warnings_ignored(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start with the pattern `message`. One thread enters at a time."""
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
