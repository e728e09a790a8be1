"""How often each edge is selected when the recording is resampled in blocks."""

import math
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.solution import Status
from slgm_cvx.estimation.parallel import Pool
from slgm_cvx.estimation.refit.structure import independent
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.refinement import Refined, refined
from slgm_cvx.estimation.selection.sample import Sample
from slgm_cvx.estimation.selection.screening import Setting, path


def default_block_length(length: int, order: int) -> int:
    """No lag is taken across a join, so a block must be many times the order."""
    return max(min(max(10 * (order + 1), round(math.cbrt(length))), length // 4), 1)


def resampled_graphs(
    sample: Sample,
    setting: Setting,
    options: Options,
    rng: np.random.Generator,
    pool: Pool,
) -> list[Array]:
    """The graph of each resample that converged, chosen afresh at this setting."""
    length = sample.length
    block = options.block_length or default_block_length(length, setting.order)
    if not setting.order < block <= length // 2:
        raise ValueError(
            f"block_length must exceed the order, {setting.order}, and be at most half of the "
            f"{length} samples, not {block}"
        )
    starts = rng.integers(length, size=(options.n_bootstrap, round(length / block))).tolist()
    tasks = [partial(_graph, sample, firsts, block, setting, options) for firsts in starts]
    return [graph for graph in pool.run("bootstrap", tasks) if graph is not None]


def _graph(
    sample: Sample, firsts: list[int], block: int, setting: Setting, options: Options
) -> Array | None:
    # Blocks wrap around, so that the first and last rows are drawn as often as any.
    spans = [(first, first + block) for first in firsts]
    resample = sample.part(spans + [(0, last - sample.length) for _, last in spans])
    (solution,) = path(resample, [setting], options, None)
    if solution.status is not Status.OPTIMAL:
        return None
    if not options.prunes:
        return solution.adjacency
    blank = independent(sample.channels, setting.order, options.period)
    model = refined(
        Refined(blank.on_graph(solution.adjacency)), resample, options, setting.order, 1
    )
    return model.structure.adjacency if model.converged else None
