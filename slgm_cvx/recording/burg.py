"""Each channel's own autoregression by Burg's method, computed from its lags.

Burg's method sums the squared prediction errors only where a trial has all the rows that they need.
Those sums are the ones of the series with zeros around it, which follow from its lags, less the few
errors that reach beyond an end.
"""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.recording.statistics import own_lag_sums


def burg_variances(trials: list[Array], highest: int) -> Array:
    """For orders 0..`highest`, each channel's sum of squared prediction errors."""
    sums = own_lag_sums(trials, highest)
    sums[0] = sums[0] * (1 + 1e-11) + 1e-300
    steps = np.arange(highest + 1)
    toeplitz = sums[np.abs(steps - steps[:, None])]
    # Read backwards, a trial's last rows are like its first, so one lattice serves both ends.
    forward = np.zeros((2 * len(trials), highest + 1, sums.shape[1]))
    for index, rows in enumerate(y[::way][: highest + 1] for y in trials for way in (1, -1)):
        forward[index, : len(rows)] = rows
    # In a short trial, an error may reach beyond both ends, and is counted at the last.
    counted = steps < np.array([(len(y), highest) for y in trials]).reshape(-1, 1)
    backward, taps, variances = forward, np.zeros_like(sums), [sums[0]]
    taps[0] = 1
    for order in range(1, highest + 1):
        backward = np.pad(backward[:, :-1], ((0, 0), (1, 0), (0, 0)))
        ahead, behind = (one[:, :order][counted[:, :order]] for one in (forward, backward))
        own = taps[: order + 1]
        moments = np.einsum("ijc,jc->ic", toeplitz[: order + 1, : order + 1], own)
        power = 2 * (own * moments).sum(axis=0) - (ahead**2 + behind**2).sum(axis=0)
        cross = (own[::-1] * moments).sum(axis=0) - (ahead * behind).sum(axis=0)
        reflection = np.clip(2 * cross / np.maximum(power, 1e-300), -1, 1)
        forward, backward = forward - reflection * backward, backward - reflection * forward
        taps[: order + 1] = own - reflection * own[::-1]
        variances.append(variances[-1] * (1 + 1e-12 - reflection**2))
    return np.array(variances)
