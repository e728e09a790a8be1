"""Values that a logger or a program filled in: zeros, repeats, and straight lines."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.settings import DamageSettings
from slgm_cvx.recording.statistics import runs, stacked

# A pattern in a channel is believed only if it has been seen this often.
_LEAST_INSTANCES = 20
# Exact ties must be this many times as common as near ties, which rounding makes equally often.
_TIE_RATIO = 10
# Smaller differences count as ties in any precision, since single precision would lose them.
_RESOLUTION = 4 * float(np.finfo(np.float32).eps)


def outage_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """The rows in which all channels are 0, or repeat the row before, for longer than by chance."""
    values, earlier = stacked(trials)
    present = ~np.isnan(values)
    zeros = _shared_runs(values == 0, present, settings)
    repeats = _shared_runs((values == earlier) & ~zeros[:, None], present, settings)
    cells: Array = present & (zeros | repeats)[:, None]
    return cells


def _shared_runs(alike: Array, present: Array, settings: DamageSettings) -> Array:
    rows: Array = (alike | ~present).all(axis=1) & (alike.sum(axis=1) > 1)
    # If that is the rule, the recording was upsampled, or is one of rare events.
    if rows.mean() >= settings.most_damaged:
        return np.zeros_like(rows)
    counts = present[~rows].sum(axis=0)
    log_chances = np.log((alike[~rows].sum(axis=0) + 1) / (counts + 1))
    # Channels of counts or ratings fall quiet together. Only those that seldom do so count.
    surprises = alike @ np.where(log_chances < np.log(settings.chance_repeats), -log_chances, 0)
    for first, last in runs(rows):
        rows[first:last] = surprises[first:last].sum() > np.log(len(rows) / settings.level)
    return rows


def held_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """The cells that repeat their channel's last value, where rounding cannot explain that."""
    values, earlier = stacked(trials)
    columns = zip(values.T, earlier.T, _resolutions(trials).T, strict=True)
    return np.column_stack([_held(*column, settings) for column in columns])


def _resolutions(trials: list[Array]) -> Array:
    """For each cell, the difference under which two values of its trial count as equal."""
    sizes = [np.fmax.reduce(np.abs(trial), initial=0) for trial in trials]
    return np.repeat(_RESOLUTION * np.array(sizes), [len(trial) for trial in trials], axis=0)


def _held(values: Array, earlier: Array, resolution: Array, settings: DamageSettings) -> Array:
    moves = np.abs(values - earlier)
    repeats: Array = moves <= resolution
    changes = np.flatnonzero(~repeats & ~np.isnan(moves))
    if not repeats.any() or len(changes) < _LEAST_INSTANCES:
        return np.zeros_like(repeats)
    # A channel that changes only at every kth row is held, however few levels it has.
    trials = np.cumsum(np.isnan(moves))[changes]
    waits = np.diff(changes)[np.diff(trials) == 0]
    if len(waits) >= _LEAST_INSTANCES and np.gcd.reduce(waits) > 1:
        return repeats
    # A channel may rest at an end of its range, as sunlight does at night, or at its usual value.
    levels, visits = np.unique(values[changes], return_counts=True)
    resting = np.r_[levels[[0, -1]], levels[visits > max(len(changes) / _LEAST_INSTANCES, 3)]]
    repeats &= ~np.isin(values, resting)
    # With a fixed number of digits, the least move depends on the level.
    ranks = np.searchsorted(levels, values[changes])
    to_next = (np.abs(ranks - np.searchsorted(levels, earlier[changes])) == 1) & (visits[ranks] > 3)
    least_moves = np.mean(to_next | (moves[changes] < 1.5 * moves[changes].min()))
    long = np.zeros_like(repeats)
    for first, last in runs(repeats):
        long[first:last] = last - first >= settings.least_stuck
    rare = settings.chance_repeats / _TIE_RATIO
    if least_moves < rare and np.mean(repeats & ~long) < rare:
        return long
    share = repeats.sum() / (repeats.sum() + len(changes))
    return repeats & bool(share > _TIE_RATIO * least_moves)


def interpolated_cells(trials: list[Array]) -> Array:
    """The cells that lie on the straight line between their neighbours, up to rounding."""
    values, earlier = stacked(trials)
    slopes = values - earlier
    bends = np.abs(np.diff(slopes, axis=0, append=np.nan))
    units = _resolutions(trials) + 1e-300
    return np.column_stack(list(map(_straight, values.T, (slopes / units).T, (bends / units).T)))


def _straight(values: Array, slopes: Array, bends: Array) -> Array:
    """Rounding is taken to end at the widest gap in the `bends`, which are in resolutions."""
    ranked = np.sort(bends[~np.isnan(bends)])
    if (ranked > 3).sum() <= _LEAST_INSTANCES:
        return np.zeros(len(bends), bool)
    limits = 2.0 ** np.arange(np.log2(ranked[-_LEAST_INSTANCES] / 3))
    within = np.searchsorted(ranked, limits)
    # Counts and other values on a lattice have a gap too, but as many ties just beyond it.
    ratios = within / (np.searchsorted(ranked, 3 * np.maximum(limits, ranked[within])) - within)
    if not (ratios > _TIE_RATIO).any():
        return np.zeros(len(bends), bool)
    limit = limits[ratios.argmax()]
    straight: Array = bends < limit
    if straight.mean() < 1 / 4:  # then single cells, and those at common values, are coincidences
        _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        straight &= (np.convolve(straight, np.ones(3), "same") > 1) & (counts[places] <= 10)
    if straight.sum() < _LEAST_INSTANCES / 2:
        return np.zeros_like(straight)
    # Faint noise between large events has such a gap too, but no slope.
    slopes_out = np.median(np.abs(slopes[straight])) > 4 * limit
    # A smooth signal bends for many rows on end, an interpolated one only where it was measured.
    at_knots = straight.mean() < 1 / 2 or np.median(np.diff(runs(bends >= limit))) <= 2
    return straight & bool(slopes_out and at_knots)
