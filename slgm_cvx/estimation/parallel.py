"""Independent tasks through joblib, with one progress bar."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from slgm_cvx.solvers.threads import workers

Result = TypeVar("Result")


class Pool:
    """Each task runs on one thread, so that its result does not depend on where it runs."""

    def __init__(self, n_jobs: int | None = 1, bar: "tqdm[Any] | None" = None) -> None:
        self._n_jobs, self._bar = n_jobs, bar

    def announce(self, label: str) -> None:
        """Show that a step has begun."""
        if self._bar is not None:
            self._bar.set_description_str(label)

    def run(self, label: str, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        bar, results = self._bar, []
        if bar is not None:
            bar.total = bar.n + len(tasks)
            bar.set_description_str(label)
        if len(tasks) < 2 or effective_n_jobs(self._n_jobs) == 1:
            finished = map(_on_one_thread, tasks)
        else:
            parallel = Parallel(self._n_jobs, return_as="generator")
            finished = parallel(delayed(_on_one_thread)(task) for task in tasks)
        for result in finished:
            results.append(result)
            if bar is not None:
                bar.update()
        return results


@contextmanager
def pool(n_jobs: int | None, progress: bool | None) -> Iterator[Pool]:
    """With `progress` None, the bar is shown only on a terminal."""
    layout = "{desc} |{bar}| {n_fmt}/{total_fmt} {elapsed}"
    hidden = None if progress is None else not progress
    with tqdm(total=0, bar_format=layout, disable=hidden, leave=False) as bar, workers(1):
        yield Pool(n_jobs, None if bar.disable else bar)


def _on_one_thread(task: Callable[[], Result]) -> Result:
    with workers(1):
        return task()
