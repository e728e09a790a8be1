"""Which orders are worth trying."""

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.autoregression import factorise, innovations
from slgm_cvx.core.lags import pooled_lags
from slgm_cvx.core.limits import memory_limit, solve_bytes
from slgm_cvx.core.problem import default_period
from slgm_cvx.estimation.selection.options import Options
from slgm_cvx.estimation.selection.refinement import Refined
from slgm_cvx.estimation.selection.sample import Sample

_HIGHEST_ORDER = 48
_ROWS_PER_LAG = 20


def ladder(sample: Sample, options: Options) -> list[int]:
    """0, 1, 2, 3, 4, 6, 8, 12, 16, ... up to the highest order allowed."""
    if options.order is not None:
        return [options.order]
    longest = max(map(len, sample.trials))
    if options.max_order is None:
        highest = min(_HIGHEST_ORDER, sample.length // _ROWS_PER_LAG, longest // 3)
    else:
        highest = min(options.max_order, longest // 2)
    if options.period is not None:
        highest = min(highest, (options.period - 1) // 2)
    while highest and memory_limit() < solve_bytes(
        sample.channels, highest, options.period or default_period(highest)
    ):
        highest -= 1
    rungs = {base << shift for base in (0, 1, 3) for shift in range(highest.bit_length())}
    return sorted({rung for rung in rungs if rung < highest} | {highest})


def next_unexplained_lag(model: Refined, sample: Sample, tried: int, highest: int) -> int | None:
    """The first lag above `tried` at which the model's residuals are clearly correlated."""
    structure, channels = model.structure, sample.channels
    process, _ = factorise(structure.sparse - structure.low_rank, structure.period)
    errors = [innovations(process, trial) for trial in sample.trials]
    lags, length = pooled_lags(errors, highest), sum(map(len, errors))
    values, vectors = np.linalg.eigh(process.noise_covariance)
    whitener = (vectors / np.sqrt(values)) @ vectors.T
    scores = (whitener @ lags @ whitener)[tried + 1 :] * np.sqrt(length / sample.inflation)
    level, dispersion = 0.01 / max(len(scores), 1), model.dispersion
    # One test for a few strong entries, as edges leave, and one for many weak ones.
    few = (scores**2).max(axis=(1, 2)) > dispersion * chdtri(1, level / channels**2)
    many = (scores**2).sum(axis=(1, 2)) > dispersion * chdtri(channels**2, level)
    found = np.flatnonzero(few | many)
    return tried + 1 + int(found[0]) if len(found) else None
