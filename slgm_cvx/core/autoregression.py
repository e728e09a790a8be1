"""Vector autoregressions: from lags, from an inverse spectrum, and applied to a series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.circulant import FrequencyGrid, combine, factor_blocks, phases_at
from slgm_cvx.core.precision import precision_of
from slgm_cvx.core.workers import product

_FINEST_PERIOD = 2**14


@dataclass(frozen=True, eq=False)
class Autoregression:
    """y(t) = Σ_j A_j y(t−j) + e(t), with e white.

    Attributes
    ----------
    coefficients
        A_1..A_n, of shape (n, m, m).
    noise_covariance
        The covariance of e, of shape (m, m).
    lags
        R_0..R_n, if the model was found from them.
    """

    coefficients: Array
    noise_covariance: Array
    lags: Array | None = None

    @property
    def order(self) -> int:
        return len(self.coefficients)

    def spectrum(self, frequencies: Array) -> Array:
        """Σ_j R_j e^{−ijθ} at θ = 2π·`frequencies`, of shape (frequencies, m, m)."""
        response = np.linalg.inv(combine(phases_at(frequencies, self.order), polynomial(self)))
        return response @ self.noise_covariance @ adjoint(response)

    @cached_property
    def covariance(self) -> Array:
        """R_0, as the mean of the spectrum over a grid that is refined until the mean settles."""
        mean, count = self.spectrum(np.array([0, 0.5])).real.mean(axis=0), 1
        while self.order and count < _FINEST_PERIOD:
            between = (np.arange(count) + 0.5) / (2 * count)
            pieces = np.array_split(between, 1 + count * mean.size // 2**20)
            change = sum(self.spectrum(part).real.sum(axis=0) for part in pieces) / count - mean
            mean, count = mean + change / 2, 2 * count
            if (
                count > 4 * self.order
                and (np.abs(change.diagonal()) < 1e-8 * mean.diagonal()).all()
            ):
                break
        return _symmetric(mean)


def polynomial(model: Autoregression) -> Array:
    """The filter that turns y into e: I, −A_1, ..., −A_n."""
    return np.concatenate([np.eye(len(model.noise_covariance))[None], -model.coefficients])


def precision_blocks(model: Autoregression) -> Array:
    """The blocks of the inverse spectrum."""
    taps = product(np.linalg.inv(np.linalg.cholesky(model.noise_covariance)), polynomial(model))
    return np.stack(
        [product(taps[: len(taps) - j].mT, taps[j:]).sum(axis=0) for j in range(len(taps))]
    )


def levinson(lags: Array) -> Autoregression:
    """The stable autoregression with these lags, by Whittle's recursion.

    Raises LinAlgError unless their block-Toeplitz matrix is positive definite.
    """
    forward = backward = lags[:0]
    forward_noise = backward_noise = lags[0]
    np.linalg.cholesky(forward_noise)
    for step in range(1, len(lags)):
        cross = lags[step] - product(forward, lags[step - 1 : 0 : -1]).sum(axis=0)
        ahead = np.linalg.solve(backward_noise, cross.T).T
        behind = np.linalg.solve(forward_noise, cross).T
        forward, backward = (
            np.concatenate([forward - product(ahead, backward[::-1]), ahead[None]]),
            np.concatenate([backward - product(behind, forward[::-1]), behind[None]]),
        )
        forward_noise = _symmetric(forward_noise - product(ahead, cross.T))
        backward_noise = _symmetric(backward_noise - product(behind, cross))
        np.linalg.cholesky(forward_noise)
    return Autoregression(forward, forward_noise, lags)


def factorise(
    sparse: Array, period: int, accuracy: float = 1e-9, factor: Array | None = None
) -> tuple[Autoregression, bool]:
    """The autoregression whose inverse spectrum is S − GG*, and whether it is exact.

    The symbol must be positive definite at `period`. If it is not so in between, no process has it,
    and the result is the autoregression that has the reciprocal model's lags.
    """
    grid, blocks = FrequencyGrid(len(sparse) - 1, period), sparse
    if factor is not None:
        blocks = sparse - factor_blocks(factor)
    lags, scale = _lags(grid.phases, grid.weights, sparse, factor), np.sqrt(np.diag(blocks[0]))
    while 2 * grid.period <= _FINEST_PERIOD:
        # Every other frequency of the finer grid is one of the last.
        grid = FrequencyGrid(grid.order, 2 * grid.period)
        try:
            change = _lags(grid.phases[1::2], grid.weights[1::2], sparse, factor) - lags / 2
        except np.linalg.LinAlgError:
            break
        lags, sizes = lags + change, np.sqrt(np.diag(lags[0]))
        # The error is due to aliasing, so each doubling about squares it.
        if (np.abs(change) <= np.sqrt(accuracy) * np.outer(sizes, sizes)).all():
            errors = np.abs(precision_blocks(model := levinson(lags)) - blocks)
            if (errors <= accuracy * np.outer(scale, scale)).all():
                return model, True
    return levinson(lags), False


def innovations(model: Autoregression, series: Array) -> Array:
    """e(t) for each row that has n rows before it."""
    length, order = max(len(series) - model.order, 0), model.order
    errors = series[order : order + length].copy()
    for lag, coefficient in enumerate(model.coefficients, start=1):
        errors -= product(series[order - lag : order - lag + length], coefficient.T)
    return errors


def continued(model: Autoregression, history: Array, noise: Array) -> Array:
    """The rows that follow the last n of `history` when e is `noise`."""
    order, channels = model.order, noise.shape[1]
    series = np.concatenate([history[len(history) - order :], noise])
    stacked = model.coefficients[::-1].swapaxes(0, 1).reshape(channels, order * channels)
    for step in range(len(noise) if order else 0):
        series[step + order] += stacked @ series[step : step + order].ravel()
    return series[order:]


def _lags(phases: Array, weights: Array, sparse: Array, factor: Array | None) -> Array:
    """The weighted sum of Σ(θ)e^{ijθ} over these frequencies."""
    lags, chunk = np.zeros_like(sparse), max(4, 2**20 // sparse[0].size)
    for part in (slice(first, first + chunk) for first in range(0, len(weights), chunk)):
        covariance = precision_of(phases[part], sparse, factor).covariance
        lags += combine(adjoint(phases[part]) * weights[part], covariance).real
    lags[0] = _symmetric(lags[0])
    return lags


def _symmetric(matrix: Array) -> Array:
    result: Array = (matrix + matrix.T) / 2
    return result
