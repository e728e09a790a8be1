"""Channels from which their own mean was taken: an average reference, or log shares.

The pseudo-inverse of their spectrum is K − K11ᵀK / (1ᵀK1), where K has the true graph. That is
the model with one more driver, of infinite variance. Noise that all channels get alike stands in
for it, and is left out of every result.
"""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.settings import SETTINGS


def common_reference(trials: list[Array], scale: Array) -> Array | None:
    """If the channels always sum to zero: what a common signal adds to the standardised ones."""
    series = np.concatenate(trials)
    if series.shape[1] < SETTINGS.least_referenced_channels:
        return None
    weights = scale / scale.max()
    weights /= np.linalg.norm(weights)
    if weights.min() < 1e-6:  # such a channel would vanish in the sum, whatever it holds
        return None
    # A median, since a few filled-in values break the identity.
    if np.median((series @ weights) ** 2) > SETTINGS.referenced_variance * np.median(series**2):
        return None
    direction: Array = 1 / weights
    return direction
