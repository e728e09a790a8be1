"""A single recording in blocks, which are nearly independent and so can be resampled."""

from itertools import count
from math import ceil, comb, sqrt

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.inference.settings import InferenceSettings


def least_per_side(level: float, paired: bool = False) -> int:
    """The fewest parts on each of two sides with which a p-value can be below `level`."""
    # It counts the ways to arrange them, of which the data and their mirror image are two.
    return next(n for n in count(2) if (2**n if paired else comb(2 * n, n)) * level > 2)


def least_block(order: int, settings: InferenceSettings) -> int:
    return max(settings.least_block, settings.rows_per_lag * (order + 1))


def block_length(
    fit: Fit, order: int, rows: int, needed: int, what: str, settings: InferenceSettings
) -> int:
    """The rows in a block, of which `what` must have as many as `needed` in its usable `rows`."""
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
    """What the filters cost, as a clause."""
    model = fit.model
    lost = ceil((2 * model.refit.order + order) / model.corrections.band.share)
    lost += len(model.filters) - 1 + model.transform.scaling.lost_rows
    return f"each trial loses {counted(lost, 'row')} at its ends"


def in_blocks(usable: Array, length: int) -> Array:
    """The block of each row. All have about as many `usable` rows, and at least `length`."""
    total = usable.sum()
    blocks: Array = (np.cumsum(usable) - 1).clip(min=0) * (total // length) // total
    return blocks
