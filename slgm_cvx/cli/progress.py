"""A progress bar for a solve, shown only on a terminal."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from slgm_cvx.core.solution import Checkpoint
from slgm_cvx.solvers.run import Callback


@contextmanager
def progress_bar(target_gap: float) -> Iterator[Callback]:
    """Progress is the share of the digits gained, from the first gap down to `target_gap`."""
    layout = "solving {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    first_gap = None

    def update(checkpoint: Checkpoint) -> None:
        nonlocal first_gap
        if checkpoint.gap <= target_gap:
            bar.n = 1
        elif math.isfinite(checkpoint.gap):
            first_gap = first_gap or checkpoint.gap
            bar.n = max(math.log(first_gap / checkpoint.gap) / math.log(first_gap / target_gap), 0)
        bar.set_postfix_str(f"iteration {checkpoint.iteration}, gap {checkpoint.gap:.1e}")

    with tqdm(total=1, bar_format=layout, disable=None, leave=False) as bar:
        yield update
