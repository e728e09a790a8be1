"""Cutting one recording into blocks, and the search for change points in partial correlations.

The blocks are nearly independent, and so can be resampled.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, count, pairwise
from math import ceil, comb, sqrt

import numpy as np
from scipy.special import fdtrc

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.inference.resampling import (
    TINY,
    InferenceSettings,
    Pairs,
    Resampler,
    dimensions,
    squared_sums,
)


def least_per_side(level: float, paired: bool = False) -> int:
    """The fewest subjects or blocks in each of two groups for a p-value to fall below `level`."""
    # The least p-value is 2 over the number of assignments, as swapping the groups gives a tie.
    return next(n for n in count(2) if (2**n if paired else comb(2 * n, n)) * level > 2)


def least_block(order: int, settings: InferenceSettings) -> int:
    return max(settings.least_block, settings.rows_per_lag * (order + 1))


def block_length(
    fit: Fit, order: int, rows: int, needed: int, what: str, settings: InferenceSettings
) -> int:
    """The rows per block. Raises ValueError, naming `what`, if `rows` give too few blocks."""
    least = fit.settings.block_length or least_block(order, settings)
    if least <= 2 * order + 2:
        raise ValueError(f"block_length must exceed {2 * order + 2} at order {order}, not {least}")
    if rows < needed * least:
        lacking = ceil((needed * least - rows) / fit.model.corrections.band.share)
        raise ValueError(
            f"too few rows: a test at this level needs {needed} blocks of {least} usable rows, and "
            f"{what} has {rows}, since {lost_rows(fit, order)}. Give at least {lacking} more rows"
        )
    usual = min(int(sqrt(rows) / settings.blocks_per_root), rows // needed)
    return fit.settings.block_length or max(least, usual)


def lost_rows(fit: Fit, order: int) -> str:
    """A clause for error messages: how many rows each trial loses to filtering."""
    model = fit.model
    lost = ceil((2 * model.refit.order + order) / model.corrections.band.share)
    lost += len(model.filters) - 1 + model.transform.scaling.lost_rows
    return f"each trial loses {counted(lost, 'row')} at its ends"


def in_blocks(usable: Array, length: int) -> Array:
    """The block of each row. All have about as many `usable` rows, and at least `length`."""
    total = usable.sum()
    blocks: Array = (np.cumsum(usable) - 1).clip(min=0) * (total // length) // total
    return blocks


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan statistic: for each pair, the run of blocks whose mean differs most from the rest.

    `values` has the shape (blocks, pairs, lags). A run, or stretch, that reaches the end is a
    single change. Changes are at least `least` blocks from each other and from the ends.
    """

    values: Array
    least: int
    settings: InferenceSettings

    @cached_property
    def stretches(self) -> Array:
        count = len(self.values)
        single = [(first, count) for first in range(self.least, count - self.least + 1)]
        steps = min(self.settings.stretch_grid, count // self.least)
        return np.array([*single, *combinations(np.arange(1, steps) * count // steps, 2)])

    @cached_property
    def _contrasts(self) -> Array:
        blocks = np.arange(len(self.values))
        inside = (blocks >= self.stretches[:, :1]) & (blocks < self.stretches[:, 1:])
        centred = inside - inside.mean(axis=1, keepdims=True)
        contrasts: Array = centred / np.linalg.norm(centred, axis=1, keepdims=True)
        return contrasts

    @cached_property
    def _dimensions(self) -> Array:
        return dimensions(self.values - self.values.mean(axis=0))

    @cached_property
    def _standard(self) -> Array:
        """The values, scaled so that a squared contrast is about χ² if nothing changes."""
        variances = np.maximum(self.values.var(axis=0, ddof=1).sum(axis=1), TINY)
        standard: Array = self.values * np.sqrt(self._dimensions / variances)[:, None]
        return standard

    def gains(self, order: Array | slice = slice(None)) -> Array:
        """For each stretch and pair, the deviance less its penalty, with the blocks in `order`."""
        penalties = self.settings.stretch_penalty * (self.stretches[:, 1:] < len(self.values))
        gains: Array = squared_sums(self._contrasts[:, order], self._standard) - penalties
        return gains

    def nominal(self, gains: Array) -> Array:
        total, freedom = self._dimensions * (len(self.values) - 1), len(self.values) - 2
        ratios = freedom * gains / np.maximum(total - gains, 1e-12)
        return fdtrc(self._dimensions, self._dimensions * freedom, ratios)


def _nominal(pairs: Pairs, scans: list[Scan], orders: list[Array]) -> Array:
    """For each permutation in `orders` and each pair, the nominal p-value of its best stretch."""
    best = [np.array([scan.gains(order).max(axis=0) for order in orders]) for scan in scans]
    return pairs.combined(list(map(Scan.nominal, scans, best)))


def _draw(pairs: Pairs, scans: list[Scan], rng: np.random.Generator, count: int) -> Array:
    return _nominal(pairs, scans, [rng.permutation(len(pairs.values)) for _ in range(count)])


@dataclass(frozen=True, eq=False)
class Search:
    """Binary segmentation, in which each split must pass a permutation test."""

    pairs: Pairs
    tests: Resampler

    def test(self, first: int, last: int) -> tuple[float, list[int]]:
        """The p-value for no change in these blocks, and the likeliest one or two change points."""
        pairs = self.pairs.part(first, last)
        scans = [
            Scan(view, least_per_side(self.tests.level), self.tests.settings)
            for view in pairs.views
        ]
        nominal = _nominal(pairs, scans, [np.arange(last - first)])[0]
        verdict = self.tests.verdict(nominal, partial(_draw, pairs, scans))
        # Locate the change by the summed deviances of the significant pairs, or else the best ones.
        voters = verdict.q_values <= max(self.tests.level, verdict.q_values.min())
        gains = np.sum([scan.gains()[:, voters] for scan in scans], axis=(0, 2))
        ends = scans[0].stretches[gains.argmax()] + first
        return verdict.p_value, [end for end in ends.tolist() if end < last]

    def changes(self, first: int, last: int, proposed: list[int]) -> list[int]:
        """The `proposed` change points, and those found recursively in the segments they leave."""
        found = list(proposed)
        for start, end in pairwise([first, *proposed, last]):
            if end - start >= 2 * least_per_side(self.tests.level):
                p_value, inner = self.test(start, end)
                # The level is split among the segments by length, as in a Bonferroni correction.
                if p_value < self.tests.level * (end - start) / len(self.pairs.values):
                    found += self.changes(start, end, inner)
        return sorted(found)

    def confirmed(self, blocks: list[int]) -> list[int]:
        """The change points, pruned until each is significant between its two neighbours."""
        blocks = list(blocks)
        while len(blocks) > 1:
            ends = [0, *blocks, len(self.pairs.values)]
            p_values = [self.test(*span)[0] for span in zip(ends, ends[2:], strict=False)]
            if max(p_values) < self.tests.level:
                break
            del blocks[int(np.argmax(p_values))]
        return blocks
