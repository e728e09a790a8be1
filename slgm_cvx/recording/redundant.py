"""Columns that add nothing to a graph: counters of the rows, constants, and copies."""

import numpy as np
from scipy.stats import rankdata

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import listed
from slgm_cvx.reading.stacking import counts_up
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.settings import StepLog
from slgm_cvx.recording.statistics import standard_scores
from slgm_cvx.recording.subjects import Subjects

# In fewer rows, a channel can be a ramp or a copy by chance.
_LEAST_ROWS = 20


def counters(recording: Recording, needed: Array, log: StepLog) -> Array:
    """The channels that only count, time or label the rows, apart from those that are `needed`."""
    values, found = np.concatenate(recording.trials), recording.among(list(recording.source.labels))
    if len(values) >= _LEAST_ROWS:
        steps = np.concatenate([np.diff(trial, axis=0) for trial in recording.trials])
        low, high = np.fmin.reduce(steps, initial=np.inf), np.fmax.reduce(steps, initial=-np.inf)
        found |= (len(steps) >= _LEAST_ROWS) & (low <= high) & (high - low < 1e-6 * np.abs(high))
        found |= np.array([counts_up(column) for column in values.T])
    words = "counts or labels the rows, and is", "count or label the rows, and are"
    return _left_out("counters", found & ~needed, words, recording, log)


def constants(recording: Recording, needed: Array, log: StepLog) -> Array:
    """The channels that are empty, or constant within every subject (by default, every trial)."""
    subjects = Subjects.of(recording.subjects, len(recording.trials)).joined(recording.trials)
    varies = [
        np.fmax.reduce(y, initial=-np.inf) > np.fmin.reduce(y, initial=np.inf) for y in subjects
    ]
    words = "is constant or empty, and is", "are constant or empty, and are"
    return _left_out("constants", ~np.any(varies, axis=0) & ~needed, words, recording, log)


def _left_out(
    step: str, found: Array, words: tuple[str, str], recording: Recording, log: StepLog
) -> Array:
    """The channels to drop: those `found`, or none if the user chose them or under two remain."""
    if recording.source.chosen or not (log.allows(step) and found.any()) or (~found).sum() < 2:
        return np.zeros_like(found)
    finding = f"{recording.listed(found)} {words[int(found.sum() > 1)]} left out"
    log.add(step, recording.labels(found), finding)
    return found


def copies(scaled: Recording, needed: Array, tolerance: float, log: StepLog) -> Array:
    """The channels that repeat an earlier one in other units, apart from those that are `needed`.

    The correlation of such a pair is within `tolerance` of 1 or −1.
    """
    values = np.concatenate(scaled.trials)
    if not log.allows("copies") or len(values) < _LEAST_ROWS:
        return np.zeros_like(needed)
    if not (alike := np.triu(_correlations(standard_scores(values)) > 1 - tolerance, 1)).any():
        return np.zeros_like(needed)
    # Ranks are compared too, or two channels that share one huge value would pass for copies.
    alike &= _correlations(standard_scores(rankdata(values, axis=0, nan_policy="omit"))) > 0.999
    found, originals = alike.any(axis=0) & ~needed, alike.argmax(axis=0)
    if not found.any() or (~found).sum() < 2:
        return np.zeros_like(found)
    names = scaled.channels
    pairs = [f"{names[q]!r} of {names[originals[q]]!r}" for q in np.flatnonzero(found)]
    what = "a copy of another channel is" if len(pairs) == 1 else "copies of other channels are"
    log.add("copies", scaled.labels(found), f"{what} left out: {listed(pairs, quote=False)}")
    return found


def _correlations(scores: Array) -> Array:
    products = scores.T @ scores
    sizes = np.sqrt(products.diagonal()) + 1e-150
    correlations: Array = np.abs(products) / np.outer(sizes, sizes)
    return correlations
