"""The blocks of S−L as a model of a process: its spectrum, and the likelihood of a series."""

import numpy as np
from numpy.typing import ArrayLike

from slgm_cvx.core.arrays import Array, definite_inverse
from slgm_cvx.core.autoregression import factorise
from slgm_cvx.core.circulant import FrequencyGrid, cycles_per_step, inner, phases_at, symbol_at
from slgm_cvx.core.problem import Problem, checked_lags


def spectrum_at(problem: Problem, precision: Array, frequencies: ArrayLike) -> Array:
    cycles = cycles_per_step(frequencies, None)
    symbol = symbol_at(phases_at(cycles, problem.order), precision)
    try:
        return definite_inverse(symbol)
    except np.linalg.LinAlgError:
        worst = cycles[np.linalg.eigvalsh(symbol)[:, 0].argmin()]
        raise ValueError(
            f"S−L is not positive definite at the frequency {worst:g}, which lies between those of "
            f"the period {problem.period}: solve with a longer period"
        ) from None


def log_likelihood(problem: Problem, precision: Array, lags: ArrayLike) -> float:
    used = checked_lags(lags)[: len(precision)]
    if used.shape != precision.shape:
        raise ValueError(
            f"lags must have shape {precision.shape}, or more lags, not {np.shape(lags)}"
        )
    if problem.exact:
        noise = factorise(precision, problem.period)[0].noise_covariance
        loss = inner(used, precision) + np.linalg.slogdet(noise)[1]
    else:
        loss = FrequencyGrid(problem.order, problem.period).loss(used, precision)
    return float(-(loss + problem.n_channels * np.log(2 * np.pi)) / 2)
