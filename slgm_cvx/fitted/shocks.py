"""The covariance of the shocks, in the process that describes the recording.

The refit understates dependence in two ways. Its rows may have been weighted, which takes most from
the directions in which large shocks lie. And in a short recording, its graph leaves out the many
links that are too weak to be proven. So its own covariance is only a target for shrinkage.
"""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import polynomial
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.recording.sample import Sample
from slgm_cvx.refit.structure import Structure


def shock_covariance(model: Structure, unweighted: Sample) -> Array:
    """The covariance of the model's prediction errors in all rows, shrunk toward the model's own.

    The weight is Ledoit and Wolf's: the model's share is the share of the squared distance between
    the two that sampling noise explains. It is 1 for a model that fits.
    """
    process = model.process
    taps = np.hstack(list(polynomial(process)[::-1]))
    observed = taps @ block_toeplitz(unweighted.lags(model.order)) @ taps.T
    target = process.noise_covariance
    variances = np.outer(target.diagonal(), target.diagonal())
    noise = (unweighted.inflation * (1 + target**2 / variances)).sum() / unweighted.length
    distance = ((observed - target) ** 2 / variances).sum()
    share = 1 - noise / max(distance, noise)
    covariance: Array = (1 - share) * target + share * (observed + observed.T) / 2
    return covariance
