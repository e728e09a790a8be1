"""Checks in other processes, so that a solver that prints or crashes cannot spoil a campaign."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from threadpoolctl import threadpool_limits

from slgm_cvx.core.problem import Problem

Result = TypeVar("Result")


def in_processes(
    check: Callable[[Problem], Result], problems: Sequence[Problem], jobs: int
) -> Iterator[Result | None]:
    """Each problem's result, in order, or None where the process died.

    Each process has a pool of its own, since a death would end every task of a shared pool.
    """
    idle = [_pool() for _ in range(min(jobs, len(problems)))]
    running: dict[Future[Result], tuple[int, ProcessPoolExecutor]] = {}
    results: dict[int, Result | None] = {}
    waiting = list(enumerate(problems))[::-1]
    others = set(multiprocessing.active_children())
    try:
        for wanted in range(len(problems)):
            while wanted not in results:
                while idle and waiting:
                    (index, problem), pool = waiting.pop(), idle.pop()
                    running[pool.submit(check, problem)] = index, pool
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    index, pool = running.pop(future)
                    idle.append(pool)
                    try:
                        results[index] = future.result()
                    except BrokenProcessPool:
                        results[index], idle[-1] = None, _pool()
            yield results.pop(wanted)
    finally:
        if running:  # after an interrupt, a solver that never returns must not be waited for
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown()


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare)


def _prepare() -> None:
    os.dup2(2, 1)  # standard output is kept for the report
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
