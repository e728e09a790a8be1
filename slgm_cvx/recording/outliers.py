"""Wild values: single cells that their neighbours cannot explain, and rows at a trial's ends."""

import numpy as np
from scipy.special import ndtr, ndtri

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.missing import interpolated
from slgm_cvx.recording.scaling_choice import skewed_channels
from slgm_cvx.recording.settings import DamageSettings
from slgm_cvx.recording.statistics import is_continuous, quantiles, robust_deviation, stacked

# A cell is compared with one of these multiples of the sum of its two neighbours.
_WEIGHTS = np.linspace(-0.3, 0.5, 9)
# Wild cells that lie side by side hide each other, and are found in turn.
_PASSES = 4
# Heavy tails are told from wild cells by the scores between this and the threshold.
_SHOULDER = 3
# A cell of a skewed channel is measured in this many of its deviations.
_SKEWED = 20
# The most rows at one end of a trial that can be wild.
_LONGEST_END = 10


def wild_ends(trials: list[Array]) -> Array:
    """The cells of the rows at a trial's end that run far out, as an extrapolation does.

    They have no neighbours on one side, so each row is compared with the next one inward. The most
    surprising must be twice as surprising as any row of the interior.
    """
    values, earlier = stacked(trials)
    deviations = robust_deviation(values - earlier)
    deviations = np.where(is_continuous(values) & (deviations > 0), deviations, np.inf)
    steps = np.nan_to_num((values - earlier - quantiles(values - earlier, [0.5])) / deviations)
    sizes = np.hypot.reduce(steps, axis=1)
    lengths, wild = np.array([len(trial) for trial in trials]), np.zeros(len(values), bool)
    ends = [
        (np.arange(last - length, last), min(length // 4, _LONGEST_END))
        for last, length in zip(np.cumsum(lengths), lengths, strict=True)
    ]
    interior = np.concatenate([sizes[rows[reach + 1 : len(rows) - reach]] for rows, reach in ends])
    if len(interior) < 3 * _LONGEST_END:
        return np.zeros(values.shape, bool)
    far, usual = np.sqrt(2) * interior.max(), np.quantile(interior, 0.99)
    for rows, reach in ends:
        # The step between two rows is kept at the later one.
        for inward, own in ((rows, sizes[rows[1:]]), (rows[::-1], sizes[rows[:0:-1]])):
            count = int(np.argmin(np.r_[own[:reach] > usual, False]))
            wild[inward[:count]] |= own[:count].max(initial=0) > far
    cells: Array = wild[:, None] & ~np.isnan(values)
    return cells


def wild_cells(trials: list[Array], settings: DamageSettings) -> Array:
    """Rows in which many channels jump are left to the reweighting of shared shocks."""
    cuts = np.cumsum([len(trial) for trial in trials])[:-1]
    values = np.concatenate([y - quantiles(y, [0.5]) for y in trials if len(y)])
    wild, channels = np.zeros(values.shape, bool), values.shape[1]
    # A skewed channel's long tail is its nature, and calls for normal scores.
    least = _SKEWED * robust_deviation(values) * skewed_channels(trials)
    threshold = None
    for _ in range(_PASSES):
        scores = _scores(np.split(np.where(wild, np.nan, values), cuts), least)
        threshold = threshold or _threshold(scores, settings)
        crowded = (scores > threshold / 2).sum(axis=1, keepdims=True) > max(2, channels / 3)
        if not (found := (scores > threshold) & ~crowded).any():
            break
        wild |= found
    return wild


def _scores(trials: list[Array], least: Array) -> Array:
    """Each cell's surprise in robust deviations of at `least`, or 0 if a neighbour's is greater."""
    values = np.concatenate(trials)
    padded = [np.pad(interpolated(y), ((1, 1), (0, 0)), "reflect") for y in trials if len(y)]
    around = np.concatenate([rows[:-2] + rows[2:] for rows in padded])
    some = slice(None, None, max(len(values) // 2000, 1))
    spreads = [robust_deviation(values[some] - weight * around[some]) for weight in _WEIGHTS]
    weights = _WEIGHTS[np.argmin(spreads, axis=0)]
    residuals = values - weights * around
    residuals -= quantiles(residuals, [0.5])
    # At a trial's end, one neighbour stands for both, and predicts less well.
    lengths = np.array([len(trial) for trial in trials if len(trial)])
    ends = np.r_[np.cumsum(lengths) - 1, np.cumsum(lengths) - lengths]
    residuals[ends] *= 1 - 2 * weights.clip(min=0)
    # A channel that mostly holds still, or has few levels, has no scale for surprises.
    deviation, (low, high) = robust_deviation(residuals), quantiles(residuals, [0.3, 0.7])
    deviation = np.where(high - low > deviation / 3, np.maximum(deviation, least), np.inf)
    scores = np.nan_to_num(np.abs(residuals) / deviation)
    # The neighbour of a wild cell is surprising too, but lies near the median of the rows around.
    rows, channels = np.nonzero(scores > _SHOULDER)
    window = (rows + np.arange(-5, 6)[:, None]).clip(0, len(values) - 1)
    off = np.abs(values[rows, channels] - quantiles(values[window, channels], [0.5])[0])
    scores[rows, channels] *= off > np.abs(residuals[rows, channels]) / 4
    beside = np.pad(scores, ((1, 1), (0, 0)))
    peaks: Array = scores * (scores >= np.maximum(beside[:-2], beside[2:]))
    return peaks


def _threshold(scores: Array, settings: DamageSettings) -> float:
    """Where a Gaussian tail ends. If the tails are heavy, where one of the third power ends."""
    # Each channel's deviation is itself uncertain, the more so the shorter the recording.
    gaussian = -ndtri(settings.level / scores.size / 2) * (1 + 40 / len(scores))
    beyond, expected = (scores > gaussian).sum(), 2 * ndtr(-_SHOULDER) * scores.size
    shoulder = (scores > _SHOULDER).sum() - beyond - expected - 4 * np.sqrt(expected)
    return float(max(gaussian, _SHOULDER * np.cbrt(100 * max(shoulder - beyond / 2, 0))))
