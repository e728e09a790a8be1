"""Checks in other processes, so that a solver that prints or crashes cannot spoil a campaign."""

import faulthandler
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits

Task = TypeVar("Task")
Result = TypeVar("Result")
_NO_LIMIT = 1e9


@dataclass(frozen=True)
class Death:
    """The result of a check whose process crashed or was ended, `seconds` after its start."""

    seconds: float


@contextmanager
def time_limited(seconds: float) -> Iterator[None]:
    """Print a traceback and end this process if the block takes longer, even in compiled code."""
    if seconds < _NO_LIMIT:
        faulthandler.dump_traceback_later(seconds, exit=True, file=2)
    try:
        yield
    finally:
        if seconds < _NO_LIMIT:
            faulthandler.cancel_dump_traceback_later()


def in_processes(
    check: Callable[[Task], Result], problems: Sequence[Task], jobs: int
) -> Iterator[Result | Death]:
    """Each problem's result, in order.

    Each process has a pool of its own, since a crash would end every task of a shared pool.
    """
    idle = [_pool() for _ in range(min(jobs, len(problems)))]
    running: dict[Future[Result], tuple[int, ProcessPoolExecutor, float]] = {}
    results: dict[int, Result | Death] = {}
    waiting = list(enumerate(problems))[::-1]
    others = set(multiprocessing.active_children())
    try:
        for wanted in range(len(problems)):
            while wanted not in results:
                while idle and waiting:
                    (index, problem), pool = waiting.pop(), idle.pop()
                    running[pool.submit(check, problem)] = index, pool, time.monotonic()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index, pool, started = running.pop(future)
                    idle.append(pool)
                    try:
                        results[index] = future.result()
                    except BrokenProcessPool:
                        results[index], idle[-1] = Death(time.monotonic() - started), _pool()
            yield results.pop(wanted)
    finally:
        if running:  # after an interrupt, a solver that never returns must not be waited for
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
        for pool in [*idle, *(pool for _, pool, _ in running.values())]:
            pool.shutdown()


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)


def _prepare() -> None:
    os.dup2(2, 1)  # standard output is kept for the report
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
