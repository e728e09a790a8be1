"""Run-time estimates, parallel tasks and progress reports for long fits."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from tqdm import tqdm

from slgm_cvx.core.limits import descent_suffices
from slgm_cvx.core.messages import Message, Remedy
from slgm_cvx.core.problem import default_period
from slgm_cvx.core.workers import workers
from slgm_cvx.selection.settings import SelectionSettings

Result = TypeVar("Result")

# If stderr is no terminal, the seconds before the first progress line, and the least between two.
_PROGRESS_SECONDS = 10.0
# With m channels, a default fit takes about this many seconds times m³ for each frequency.
_SECONDS_PER_OPERATION = 3e-7
# The descent solver, which is used for many channels, takes about this share of that time.
_DESCENT_EFFORT = 1 / 25
# A bootstrap resample takes about this share of the time of a default fit.
_RESAMPLE_EFFORT = 0.05
# The order that the first forecast of the time assumes, before the order is chosen.
USUAL_ORDER = 2


class Pool:
    """Runs tasks in joblib, each on one thread, so that no result depends on `n_jobs`.

    `step` names the current stage of the fit, for the progress report.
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
    """A `Pool` that by default shows a status line on a terminal, or else logs occasional lines."""
    hidden = None if progress is None else not progress
    with ExitStack() as stack:
        bar = stack.enter_context(tqdm(bar_format="{desc} {elapsed}", disable=hidden, leave=False))
        # The package's own worker threads replace BLAS's threads for the whole fit.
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


def expected_seconds(channels: int, order: int, settings: SelectionSettings, jobs: int) -> float:
    """The fit's time on the machine of docs/performance.md, to a factor of about three.

    With many channels it assumes the descent solver. If drivers dominate, a fit takes far longer.
    """
    period = settings.solver.period or default_period(order)
    # At order 0 there is one real matrix, which takes a quarter of the work of a complex one.
    matrices = period // 2 + 1 if order else 1 / 4
    # Small matrices cost more for each operation, and Python's overhead is the same for all.
    operations = matrices * channels**2 * (channels + 200)
    share = _DESCENT_EFFORT if descent_suffices(channels, order, period) else 1
    plain = 0.5 + _SECONDS_PER_OPERATION * operations * share
    repeats = settings.n_bootstrap * _RESAMPLE_EFFORT
    if settings.criterion != "auto":
        folds = settings.n_folds if settings.criterion == "cv" else 1
        repeats += folds * (settings.n_penalties + 2)
    return plain * (1 + repeats / jobs)


def effort_warning(channels: int, order: int, settings: SelectionSettings, jobs: int) -> str | None:
    """A warning, with what would shorten the fit, if it may take an hour or more."""
    hours = expected_seconds(channels, order, settings, jobs) / 3600
    if hours < 1:
        return None
    remedies = {
        Message("fewer channels (", Remedy("channels"), ")"): True,
        Message("a lower ", Remedy("order"), " or ", Remedy("max_order")): order > 0,
        Message("a shorter ", Remedy("period")): (settings.solver.period or 0)
        > default_period(order),
        Message(Remedy("n_latent", 0)): settings.fixed_latent != 0,
        Message("a lower ", Remedy("n_bootstrap")): settings.n_bootstrap > 0,
        Message(Remedy("criterion", "auto")): settings.criterion != "auto",
        Message("a higher ", Remedy("n_jobs")): settings.n_bootstrap > 0
        or settings.criterion == "cv",
    }
    return Message(
        f"with {channels} channels at order {order}, this fit may take about {hours:,.0f} h. It is "
        "shorter with ",
        Message.joined(", ", (one for one, helps in remedies.items() if helps)),
    )
