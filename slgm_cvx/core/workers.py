"""Work shared among threads. It is cut into the same pieces for any number of them."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

import numpy as np

from slgm_cvx.core.arrays import Array

Result = TypeVar("Result")
# This many numbers fit in a cache, and are worth handing to a thread.
_SHARE = 40_000
_TEAM: ContextVar["Workers | None"] = ContextVar("team", default=None)


class Workers:
    """Runs independent tasks on the calling thread and `count` − 1 others."""

    def __init__(self, count: int, pool: ThreadPoolExecutor | None = None) -> None:
        self.count = count
        self._pool = pool

    def shares(self, items: int, size: int, *, cached: bool = False) -> list[slice]:
        """Ranges of `items` things of `size` numbers each, for light work on each number.

        There are a few, or more if each must be `cached`. They do not depend on the number of
        threads, so neither does any rounding error.
        """
        pieces = -(-items * size // _SHARE)
        pairs = -(-pieces // (2 if cached else 32))
        count = max(min(2 * pairs, items), 1) if pieces > 1 else 1
        return [slice(items * one // count, items * (one + 1) // count) for one in range(count)]

    def each(self, task: Callable[[slice], Result], shares: Sequence[slice]) -> list[Result]:
        return self.run([partial(task, share) for share in shares])

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """The tasks' results, in order. Each thread takes the next task that is waiting."""
        if self._pool is None or len(tasks) < 2:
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

        helpers = [self._pool.submit(work) for _ in range(min(self.count, len(tasks)) - 1)]
        try:
            work()
        finally:
            # A thread that is busy elsewhere is not waited for, so tasks may share work in turn.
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
def team_of(count: int) -> Iterator[Workers]:
    """`count` workers, which become the enclosing ones."""
    with ExitStack() as stack:
        pool = None
        if count > 1:
            pool = stack.enter_context(ThreadPoolExecutor(count - 1, thread_name_prefix="slgm"))
        team = Workers(count, pool)
        stack.callback(_TEAM.reset, _TEAM.set(team))
        yield team


def has_team() -> bool:
    return _TEAM.get() is not None


def enclosing_team() -> Workers:
    """The workers of the enclosing solve or fit, or else the calling thread alone."""
    return _TEAM.get() or Workers(1)


def across(function: Callable[..., Array], *stacks: Array) -> Array:
    """`function` of these stacks of matrices, a few at a time on the enclosing workers."""
    team = enclosing_team()
    shares = team.shares(len(stacks[0]), stacks[0][0].size, cached=True)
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

    team.each(work, shares)
    return results[0]
