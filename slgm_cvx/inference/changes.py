"""Did the graph change during a recording, when, and in which edges?"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from scipy.special import softmax

from slgm_cvx.core.arrays import Array, integer
from slgm_cvx.core.limits import check_resamples
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.estimator.parameters import checked_rate
from slgm_cvx.estimator.plan import generator
from slgm_cvx.fitted.edges import LEVEL
from slgm_cvx.inference.parts import (
    Parts,
    order_for,
    parts_of,
    strengths_of,
    usable_rows,
    with_drawn_values,
)
from slgm_cvx.inference.resampling import InferenceSettings, Pairs, Resampler
from slgm_cvx.inference.scan import Search, block_length, in_blocks, least_block, least_per_side
from slgm_cvx.inference.sides import TwoSides, compared
from slgm_cvx.recording.recording import date_texts
from slgm_cvx.selection.progress import pool

_COLUMNS = {"time": int, "source": object, "target": object}
_COLUMNS |= dict.fromkeys(("before", "after", "q_value"), float)


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What `changes` found. Rows are counted from 0, through all trials.

    Attributes
    ----------
    p_value
        For the hypothesis that the graph is constant.
    times
        The rows at which it changes, in order. There are none unless `p_value` is below `alpha`.
    dates
        One row for each change, indexed by its row. `time` is its date, and `low` and `high` are
        the ends of a 95% credible interval for it. If the recording has no dates, these are rows.
    edges
        One row for each pair that changes at row `time` (and `date`, if any), and at least one for
        each change. `source` and `target` are the channels. `before` and `after` are the partial
        coherences of the two adjoining segments. `q_value` treats the time as known.
    strengths
        One row for each window, indexed by its first row, and one column "source -- target" for
        each pair that changes and each edge of `model`. The values are partial coherences.
    alpha
        The level that was asked for.
    model
        The model that was fitted to the whole recording.
    row_dates
        The date of each row, or None. `row_dates[strengths.index]` are the windows' first dates.
    """

    p_value: float
    times: Array
    edges: pd.DataFrame
    strengths: pd.DataFrame
    alpha: float
    model: LatentGraphicalModel
    dates: pd.DataFrame
    row_dates: pd.DatetimeIndex | None

    def __repr__(self) -> str:
        dated = (
            ""
            if self.row_dates is None
            else f", dates={date_texts(self.row_dates[self.times], self.row_dates)}"
        )
        return f"Changes(p_value={self.p_value:.3g}, times={self.times.tolist()}{dated})"


def changes(
    series: Any,
    *,
    window: int | None = None,
    alpha: float = 0.05,
    random_state: Any = 0,
    **parameters: Any,
) -> Changes:
    """Test whether the graph is constant, with the hidden drivers taken out, and find its changes.

    A change in a channel's level, variance or autocorrelation, or in the drivers' strength, does
    not count as a change of the graph.

    Parameters
    ----------
    series
        One recording, in any form that `LatentGraphicalModel.fit` takes. Its trials are in order.
    window
        The rows in each window of the table of strengths, by default a tenth of all. The test and
        the times do not depend on it.
    alpha
        The level of the test, and the false discovery rate among the edges of each change.
    random_state
        Seeds the resampling, and the estimator.
    **parameters
        For the `LatentGraphicalModel` that is fitted to the whole recording. Its `n_jobs`,
        `progress` and `block_length` apply to the resampling too.

    Returns
    -------
    Changes
        The p-value, the times and their edges, and the strengths over time.

    Raises
    ------
    ValueError
        If there are too few rows for `alpha`. It says how many are needed.

    Examples
    --------
    >>> series = np.random.default_rng(0).standard_normal((1000, 4))
    >>> series[600:, 1] += series[599:-1, 0]
    >>> found = changes(series)
    >>> found.times.round(-2).tolist(), found.edges[["source", "target"]].to_numpy().tolist()
    ([600], [[0, 1]])
    """
    level, settings = checked_rate(alpha, "alpha"), InferenceSettings()
    check_resamples(settings.resamples_per_level / level, f"a level of {level:g}")
    window = None if window is None else integer(window, "window", 1)
    model = LatentGraphicalModel(random_state=random_state, **parameters)
    fit = with_drawn_values(model._fit(series, None, compares=True), generator(random_state))
    with pool(model.n_jobs, model.progress) as tasks:
        tasks.announce("partial correlations")
        order, needed = order_for(fit, fit.sample.length // 2), 2 * least_per_side(level)
        usable = usable_rows(fit.sample, model.order_, order)
        length = block_length(fit, order, usable.sum(), needed, "the recording", settings)
        windows = _windows(fit, window, order, settings)
        parts = parts_of(fit, in_blocks(usable, length), order)
        tests = Resampler(level, generator(random_state), tasks, settings)
        search = Search(Pairs(parts.correlations(model.adjacency_), parts.rows), tests)
        p_value, proposed = search.test(0, parts.count)
        blocks = (
            search.confirmed(search.changes(0, parts.count, proposed)) if p_value < level else []
        )
        edges, places = _edges(fit, parts, [0, *blocks, parts.count], tests)
        strengths = _strengths(
            fit, replace(parts, labels=windows), search.pairs, [edges, model.edges_]
        )
    times, dates = places[:, 0], fit.recording.source.dates
    stamps = (one if dates is None else dates[one] for one in places.T)
    table = pd.DataFrame(
        dict(zip(("time", "low", "high"), stamps, strict=True)), pd.Index(times, name="row")
    )
    if dates is not None:
        edges["date"] = dates[edges["time"].to_numpy()]
    return Changes(p_value, times, edges, strengths, level, model, table, dates)


def _windows(fit: Fit, window: int | None, order: int, settings: InferenceSettings) -> Array:
    """The start of each sample row's window. A remainder under half a window joins the last one."""
    total = fit.model.n_samples
    least = int(np.ceil(least_block(order, settings) / fit.model.corrections.band.share))
    length = window or max(total // settings.windows, least)
    if window and not least <= window <= total:
        raise ValueError(
            f"window must be from {least} to {total} rows at order {order}, not {window}"
        )
    starts: Array = np.minimum(fit.rows // length, max(round(total / length), 1) - 1) * length
    return starts


def _edges(fit: Fit, parts: Parts, ends: list[int], tests: Resampler) -> tuple[pd.DataFrame, Array]:
    """The pairs that differ at each change, and each change's row with its credible limits.

    `ends` has the boundaries of the segments, in blocks: 0, the changes, and the number of blocks.
    """
    places, stretches = [], np.repeat(np.arange(len(ends) - 1), np.diff(ends))
    (p, q), names, records = np.triu_indices(fit.sample.channels, 1), fit.model.channels, []
    for first, middle, last in zip(ends, ends[1:], ends[2:], strict=False):
        found = compared(parts, stretches, partial(_around, first, middle, last), tests)
        ranked = np.lexsort((found.nominal, found.q_values))
        ranked = ranked[: max((found.q_values <= tests.level).sum(), 1)]
        places.append(fit.rows[_change_rows(parts, p[ranked], q[ranked], first, middle, last)])
        before, after = found.strengths
        records += [
            (places[-1][0], names[p[n]], names[q[n]], before[n], after[n], found.q_values[n])
            for n in ranked
        ]
    table = pd.DataFrame(records, columns=list(_COLUMNS)).astype(_COLUMNS)
    table = table.sort_values("time", kind="stable", ignore_index=True).infer_objects()
    return table, np.unique(np.array(places, int).reshape(-1, 3), axis=0)


def _around(first: int, middle: int, last: int, pairs: Pairs) -> TwoSides:
    return TwoSides(pairs.part(first, last), middle - first)


def _change_rows(parts: Parts, p: Array, q: Array, first: int, middle: int, last: int) -> Array:
    """The posterior median and limits of the row where these pairs' residual products change."""
    start, guess, end = parts.starts[[first, middle, last]]
    series, order = parts.series[start:end], parts.residuals.order
    before = np.arange(1, len(series))
    deviances = np.zeros(len(before))
    for lag in range(-order, order + 1):
        products = series[:, p] * np.roll(series[:, q], lag, axis=0)
        sums = np.cumsum((products - products.mean(axis=0)) / products.std(axis=0), axis=0)[:-1]
        curves = sums**2 * (len(series) / (before * before[::-1]))[:, None]
        # Weight each squared CUSUM by the James–Stein factor max(1 − 1/χ², 0), with χ² at `guess`.
        deviances += curves @ (1 - 1 / curves[guess - start - 1].clip(min=1))
    # The prior is flat from `guess` to halfway to the next change, or end, on either side.
    near = (2 * before > guess - start) & (2 * before < guess + end - 2 * start)
    chances = softmax(np.where(near, deviances / 2, -np.inf))
    levels = 1 / 2, (1 - LEVEL) / 2, (1 + LEVEL) / 2
    rows: Array = start + before[np.searchsorted(np.cumsum(chances), levels)]
    return rows


def _strengths(fit: Fit, windows: Parts, blocks: Pairs, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Each window's strengths of the pairs in `tables`. Their noise is estimated from `blocks`."""
    starts, labels = np.unique(windows.labels, return_inverse=True)
    windows, channels = replace(windows, labels=labels), fit.model.channels
    pairs = dict.fromkeys(
        row[:2] for one in tables for row in one[["source", "target"]].itertuples(index=False)
    )
    p, q = (np.array([channels.index(pair[end]) for pair in pairs], int) for end in (0, 1))
    graph = np.zeros((len(channels),) * 2, bool)
    graph[p, q] = graph[q, p] = True
    positions = squareform(np.arange(blocks.values.shape[1]))[p, q]
    # Neighbouring blocks differ by their noise alone, except at a change.
    steps = np.diff(blocks.values[:, positions], axis=0)
    noise = (steps**2).sum(axis=2).mean(axis=0) / 2 * blocks.rows.mean()
    rows = np.where(windows.rows > 0, windows.rows, np.nan)[:, None]
    found = windows.correlations(graph)[:, positions]
    table = strengths_of(found, windows.shared[positions], noise / rows)
    names = [f"{source} -- {target}" for source, target in pairs]
    return pd.DataFrame(table, pd.Index(starts, name="row"), pd.Index(names))
