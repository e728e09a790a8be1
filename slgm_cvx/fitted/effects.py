"""The directed effects behind the edges: the temporal and the contemporaneous network."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import stdtr
from scipy.stats import false_discovery_control

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import factorise, polynomial
from slgm_cvx.core.lags import block_toeplitz
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.study import Spread

EFFECT_COLUMNS = ["source", "target", "lag", "coefficient", "standard_error", "q_value"]


@dataclass(frozen=True, eq=False)
class Effects:
    """Entry [j, q, p] of each array is for the effect of channel p on q at lag j, or is NaN.

    At lag 0 it is the partial correlation of their innovations. At the other lags it is the
    coefficient of the VAR that the standardised channels have, given the drivers.
    """

    coefficients: Array
    standard_errors: Array
    q_values: Array


def estimated_effects(
    model: Structure,
    filters: Array,
    length: int,
    spread: Spread,
    edge_q_values: Array,
    lagged: bool,
) -> Effects:
    """From the maximum-likelihood `model` of the channels after their whitening `filters`.

    If `lagged` is false, as for a resampled frequency band, only the effects at lag 0 are given.
    """
    process, channels = (
        factorise(model.sparse, model.period, accuracy=1e-6)[0],
        len(model.adjacency),
    )
    order = max(model.order, len(filters) > 1) * lagged
    coefficients, variances = np.full((2, order + 1, channels, channels), np.nan)

    precision = np.linalg.inv(process.noise_covariance)
    partial = -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))
    pairs = np.tril(model.adjacency)
    coefficients[0, pairs], variances[0, pairs] = partial[pairs], (1 - partial[pairs] ** 2) ** 2

    # Each channel's filter multiplies its column of the VAR's polynomial.
    gaps = np.subtract.outer(*[np.arange(order + 1)] * 2)
    folding = np.pad(filters, ((0, order), (0, 0)))[gaps.clip(min=0)] * (gaps >= 0)[:, :, None]
    taps = np.pad(polynomial(process), ((0, order), (0, 0), (0, 0)))[: order + 1]
    folded = -np.einsum("jkp,kqp->jqp", folding, taps) / filters[0][:, None]
    coefficients[1:, model.support] = folded[1:, model.support]

    lags = cast(Array, process.lags)
    for target, neighbours in enumerate(model.support if order else ()):
        own = np.flatnonzero(neighbours)
        past = np.linalg.inv(block_toeplitz(lags[:order, own[:, None], own]))
        past = past.reshape(order, len(own), order, len(own))[::-1, :, ::-1]
        weights = folding[1:, 1:, own] / filters[0, target]
        of_folded = np.einsum("jkp,kplp,jlp->jp", weights, past, weights)
        variances[1:, target, own] = process.noise_covariance[target, target] * of_folded

    nearest = np.arange(order + 1).clip(max=len(spread.inflation) - 1)
    # Estimating k drivers from the same m channels divides the standard errors by about 1 − k/m.
    variances *= spread.inflation[nearest] / length / (1 - model.n_latent / channels) ** 2
    errors, q_values = np.sqrt(variances), np.full(variances.shape, np.nan)
    listed = ~np.isnan(errors)
    p_values = 2 * stdtr(spread.freedom, -np.abs(coefficients / errors)[listed])
    q_values[listed] = false_discovery_control(p_values)
    # The same data selected the edges, so an effect's q-value is raised to at least its edge's.
    least = edge_q_values.copy()
    diagonals(least)[:] = 0
    return Effects(coefficients, errors, np.maximum(q_values, least))


def effect_columns(effects: Effects, channels: list[str | int], scale: Array) -> dict[str, Array]:
    """The columns of `effects_`, with the lagged effects in the units that `scale` gives."""
    lag, source, target = np.nonzero(~np.isnan(effects.coefficients.mT))
    units, labels = np.where(lag, scale[target] / scale[source], 1), np.array(channels, object)
    coefficients, errors, q_values = (one[lag, target, source] for one in vars(effects).values())
    columns = labels[source], labels[target], lag, units * coefficients, units * errors, q_values
    return dict(zip(EFFECT_COLUMNS, columns, strict=True))
