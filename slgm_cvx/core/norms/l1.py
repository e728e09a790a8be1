"""The lasso's norm: each entry pays alone, so an edge may use few lags. The dual norm is ℓ∞."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.norms import maximum

value, dual_value = maximum.dual_value, maximum.value


def project(rows: Array, radii: Array, metric: Array) -> Array:
    projected: Array = np.clip(rows, -radii[:, None], radii[:, None])
    return projected
