"""Tests of many pairs at once, by resampling. docs/compare.md has the method.

A test gives each pair of channels a nominal p-value, from an F distribution. It serves only as a
test statistic: the reported p-values and q-values come from how often resamples give one as small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil

import numpy as np
from scipy.special import chdtrc
from scipy.stats import false_discovery_control

from slgm_cvx.core.arrays import Array
from slgm_cvx.selection.progress import Pool

#: What stands in for zero in a denominator.
TINY = 1e-200
#: A function of a generator and a count, which returns a row of nominal p-values per resample.
Draw = Callable[[np.random.Generator, int], Array]

# A resample that only swaps the two groups must tie with the data, in spite of rounding.
_TIE = 1 + 1e-9


@dataclass(frozen=True)
class InferenceSettings:
    #: A block has at least this many rows, and this many for each lag that is compared.
    least_block: int = 20
    rows_per_lag: int = 4
    #: A long recording of T rows is cut into about this many times √T blocks.
    blocks_per_root: float = 1.25
    #: The default number of windows in the table of edge strengths over time.
    windows: int = 10
    #: The number of resamples is this divided by the significance level.
    resamples_per_level: int = 100
    #: The resamples in one task. It is fixed, so that the workers do not affect the result.
    resamples_per_task: int = 250
    #: Resampling stops after the first task if its p-value exceeds the level by this much.
    hopeless_margin: float = 0.2
    #: A segment between two change points has its ends on a grid of at most this many steps,
    stretch_grid: int = 12
    #: and this penalty is taken from its deviance, since such segments outnumber single changes.
    stretch_penalty: float = 6
    #: The most times that a test is repeated with the pairs that differ added to the graph.
    most_rounds: int = 4


@dataclass(frozen=True, eq=False)
class Pairs:
    """Partial correlations of shape (subjects or blocks, pairs, lags). `rows` has their lengths.

    Most differences make an edge stronger or weaker. So half of the significance level is spent on
    the pairs that are dependent on average, tested along their mean vector, and half on all pairs
    at all lags. Neither test's weights depend on which subject or block is in which group.
    """

    values: Array
    rows: Array

    def part(self, first: int, last: int) -> "Pairs":
        return Pairs(self.values[first:last], self.rows[first:last])

    @cached_property
    def _mean(self) -> Array:
        # Weighted by their rows, the parts' mean is uncorrelated with their differences.
        mean: Array = np.tensordot(self.rows / max(self.rows.sum(), 1), self.values, 1)
        return mean

    @cached_property
    def _shares(self) -> Array:
        """For each of the two `views` and each pair, its share of the significance level."""
        count, width = self._mean.shape
        chances = chdtrc(width, self.rows.sum() * (self._mean**2).sum(axis=1))
        linked = 1 / (1 + count * chances)
        return np.array([np.full(count, 0.5 / count), 0.5 * linked / linked.sum()])

    @cached_property
    def views(self) -> list[Array]:
        """The data for the two tests: the values at all lags, and their projection on the mean."""
        # Lags at which the mean is mostly noise are down-weighted.
        squares = self.rows.sum() * self._mean**2
        direction = self._mean * squares / (1 + squares)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True) + TINY
        return [self.values, np.vecdot(self.values, direction)[:, :, None]]

    def combined(self, p_values: list[Array]) -> Array:
        """1 / Σ(w/p) over the two views, with w from `_shares`. Pairs are the last axis."""
        evidence = sum(w / np.maximum(p, TINY) for w, p in zip(self._shares, p_values, strict=True))
        nominal: Array = 1 / np.asarray(evidence)
        return nominal


def dimensions(centred: Array) -> Array:
    """Box's degrees of freedom (tr V)² / tr V², for the covariance V of each pair's lags."""
    covariance = centred.transpose(1, 2, 0) @ centred.transpose(1, 0, 2)
    squares = np.maximum((covariance**2).sum(axis=(1, 2)), TINY)
    counts: Array = np.maximum(np.trace(covariance, 0, 1, 2) ** 2 / squares, 1)
    return counts


def squared_sums(weights: Array, values: Array) -> Array:
    """‖Σ_i w_i values[i]‖², summed over the lags, for each row w of `weights` and each pair."""
    # The lags go first, since NumPy is slow to sum over a short last axis.
    sums = weights @ np.ascontiguousarray(values.transpose(2, 0, 1))
    squares: Array = np.einsum("lkp,lkp->kp", sums, sums)
    return squares


@dataclass(frozen=True, eq=False)
class Verdict:
    """`p_value` is for all pairs together. `nominal` ranks the pairs where `q_values` tie."""

    p_value: float
    q_values: Array
    nominal: Array


@dataclass(frozen=True, eq=False)
class Resampler:
    """Turns nominal p-values into resampled ones, with enough resamples for this `level`."""

    level: float
    rng: np.random.Generator
    pool: Pool
    settings: InferenceSettings

    def verdict(self, nominal: Array, draw: Draw) -> Verdict:
        size = self.settings.resamples_per_task
        generators = self.rng.spawn(ceil(self.settings.resamples_per_level / self.level / size))
        tasks = [partial(_counts_in_draws, nominal, draw, rng, size) for rng in generators]
        # The data count as one of the resamples.
        counts, drawn = _counts(nominal, nominal[None]) + tasks[0](), size + 1
        # A p-value that is far above the level needs no more digits.
        if counts[0] < drawn * (self.level + self.settings.hopeless_margin):
            counts, drawn = (
                sum(self.pool.run("resamples", tasks[1:]), counts),
                len(tasks) * size + 1,
            )
        means = counts / drawn
        # Benjamini–Hochberg, on p-values from the resampled null distribution pooled over pairs.
        q_values = false_discovery_control(means[1:] / len(nominal))
        return Verdict(float(means[0]), q_values, nominal)


def _counts_in_draws(nominal: Array, draw: Draw, rng: np.random.Generator, count: int) -> Array:
    return _counts(nominal, draw(rng, count))


def _counts(nominal: Array, drawn: Array) -> Array:
    """How many resamples have Σ 1/p as large as the data; then, per pair, how many p's as small."""
    as_extreme = (1 / drawn).sum(axis=1) * _TIE >= (1 / nominal).sum()
    as_small = np.searchsorted(np.sort(drawn, axis=None), nominal * _TIE, "right")
    counts: Array = np.r_[as_extreme.sum(), as_small]
    return counts
