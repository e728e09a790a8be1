"""Numbers such as −200 or −99.99 that stand for missing values."""

import re

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.reading.numbers import LEAST_FILL_VALUE

# A channel with fewer values than this is a set of levels, such as a rating scale.
_LEAST_DISTINCT = 13
_MOST_CODES = 3
_LEAST_REPEATS = 3


@np.errstate(over="ignore", invalid="ignore")
def missing_codes(column: Array) -> list[float]:
    """The repeated values, at either end of a channel's range, that a wide gap parts from it."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(values) < _LEAST_DISTINCT:
        return _codes_among_levels(values)
    low, high = np.quantile(values, [0.16, 0.84])
    spread, found = (high - low) / 2, []
    for sign in (1, -1):
        ranked, repeats = sign * values[::sign], counts[::sign]
        for rank in range(_MOST_CODES):
            value = float(sign * ranked[rank])
            conventional = _is_nines(value) or abs(value) >= LEAST_FILL_VALUE
            # A channel that is mostly 0 records events.
            is_rest = value == 0 and 2 * repeats[rank] > counts.sum()
            if is_rest or repeats[rank] < (1 if conventional else _LEAST_REPEATS):
                break
            # A negative number in a positive channel is suspect even when it is near.
            is_lone_negative = sign == 1 and value < 0 <= values[rank + 1] and value % 1 == 0
            if ranked[rank + 1] - ranked[rank] > (0.3 if is_lone_negative else 3) * spread:
                found.append(value)
    return found


def _codes_among_levels(values: Array) -> list[float]:
    """Codes such as −9 and 99 that lie far outside a rating scale."""
    nines = np.array([_is_nines(value) for value in values], bool)
    if len(scale := values[~nines]) < 2:
        return []
    outside = np.maximum(scale[0] - values, values - scale[-1]) > np.ptp(scale)
    codes: list[float] = values[nines & outside].tolist()
    return codes


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"-9|-?9{2,}(\.9+)?", f"{value:.7g}"))
