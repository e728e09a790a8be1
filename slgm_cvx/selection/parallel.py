"""Independent tasks through joblib, and the report of progress."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from slgm_cvx.core.workers import workers

Result = TypeVar("Result")

# Off a terminal, the seconds before the first line of progress, and the least between two.
_PROGRESS_SECONDS = 10.0


class Pool:
    """Each task runs on one thread, so that its result does not depend on where it runs.

    `step` is what is being done.
    """

    def __init__(self, n_jobs: int | None = 1, bar: "tqdm[Any] | None" = None) -> None:
        self._n_jobs, self._bar, self.step = n_jobs, bar, "preparation"

    @property
    def jobs(self) -> int:
        return int(effective_n_jobs(self._n_jobs))

    def announce(self, step: str) -> None:
        self.step = step
        if self._bar is not None:
            self._bar.set_description_str(step)

    def run(self, label: str, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        self.announce(f"{label} 0/{len(tasks)}")
        if len(tasks) < 2 or self.jobs == 1:
            finished = map(_on_one_thread, tasks)
        else:
            try:
                parallel = Parallel(self._n_jobs, return_as="generator")
            except ValueError:  # some backends, such as multiprocessing, return all at the end
                parallel = Parallel(self._n_jobs)
            finished = parallel(delayed(_on_one_thread)(task) for task in tasks)
        results = []
        for result in finished:
            results.append(result)
            self.announce(f"{label} {len(results)}/{len(tasks)}")
        return results


@contextmanager
def pool(n_jobs: int | None, progress: bool | None) -> Iterator[Pool]:
    """Workers, with a report of progress: by default a status line, or a log line at times."""
    hidden = None if progress is None else not progress
    with ExitStack() as stack:
        bar = stack.enter_context(tqdm(bar_format="{desc} {elapsed}", disable=hidden, leave=False))
        # These take the place of BLAS's threads for the whole fit.
        stack.enter_context(workers(None))
        tasks = Pool(n_jobs, None if bar.disable else bar)
        if progress is None and bar.disable:
            finished = threading.Event()
            reporter = threading.Thread(target=_report, args=(tasks, finished))
            reporter.start()
            stack.callback(reporter.join)
            stack.callback(finished.set)
        yield tasks


def _report(tasks: Pool, finished: threading.Event) -> None:
    """Print a line of progress at growing intervals, so that a long fit fills no log."""
    started, interval = time.monotonic(), _PROGRESS_SECONDS
    while not finished.wait(interval):
        elapsed = time.monotonic() - started
        tqdm.write(f"slgm: still fitting after {elapsed:.0f} s: {tasks.step}", file=sys.stderr)
        interval = max(interval, elapsed / 4)


def _on_one_thread(task: Callable[[], Result]) -> Result:
    with workers(1):
        return task()
