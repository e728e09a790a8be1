"""The symbol of greatest entropy that has a given band, by Newton's method."""

from collections.abc import Callable

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.circulant import FrequencyGrid, inner, sandwich
from slgm_cvx.core.iteration import backtrack
from slgm_cvx.core.workers import across

_NEWTON_STEPS = 40
_CONJUGATE_GRADIENT_STEPS = 25


def complete(
    grid: FrequencyGrid, lags: Array, precision: Array, is_enough: Callable[[Array], bool]
) -> Array:
    """A symbol whose band is near `lags`, and which is positive definite if one was found.

    Takes damped Newton steps on −mean logdet X + ⟨lags, X⟩ from the blocks X = `precision`.
    After a full step D, Σ − ΣDΣ has the wanted band, where Σ = X⁻¹. The steps end early if
    that symbol `is_enough`.
    """
    value = grid.loss(lags, precision)
    for _ in range(_NEWTON_STEPS):
        symbol = grid.symbol(precision)
        covariance = across(np.linalg.inv, symbol)
        residual = grid.band(covariance) - lags
        direction = _newton_direction(grid, symbol, covariance, residual)
        decrement = inner(residual, direction)
        completion: Array = covariance - sandwich(covariance, grid.symbol(direction))
        if decrement < 1e-8 or inner(lags, precision) <= 0 or is_enough(completion):
            break
        if not (found := _step(grid, lags, precision, direction, value, decrement)):
            break
        precision, value = found
    return completion


def _step(
    grid: FrequencyGrid, lags: Array, start: Array, direction: Array, value: float, slope: float
) -> tuple[Array, float] | None:
    def attempt(size: float) -> tuple[Array, float] | None:
        loss = grid.loss(lags, trial := start + size * direction)
        return (trial, loss) if loss <= value - 0.1 * size * slope else None

    return backtrack(attempt, 30)


def _newton_direction(
    grid: FrequencyGrid, precision: Array, covariance: Array, residual: Array
) -> Array:
    """Solve band(ΣDΣ) = residual by conjugate gradients, preconditioned by band(X·X).

    Each search direction is made conjugate to all the earlier ones. With the usual short
    recurrence, rounding errors grow until they change the result by a percent.
    """
    direction, earlier = np.zeros_like(residual), list[tuple[Array, Array]]()
    sizes = []
    for _ in range(_CONJUGATE_GRADIENT_STEPS):
        search = grid.band(sandwich(precision, grid.symbol(residual)))
        sizes.append(inner(residual, search))
        for other, image in earlier:
            search -= inner(search, image) * other
        image = grid.band(sandwich(covariance, grid.symbol(search)))
        curvature = inner(search, image)
        if sizes[-1] <= 1e-3 * sizes[0] or curvature <= 0:
            break
        length = inner(residual, search) / curvature
        direction, residual = direction + length * search, residual - length * image
        earlier.append((search, image / curvature))
    return direction


class NoSymbolError(ValueError):
    """No positive definite symbol was found for a rank penalty."""


def autoregressive_symbol(grid: FrequencyGrid, lags: Array) -> Array:
    """The spectrum of the autoregression with these lags. Its band is theirs but for aliasing."""
    return across(np.linalg.inv, grid.symbol(precision_blocks(levinson(lags))))


def definite_symbol(grid: FrequencyGrid, weight: Array) -> Array:
    """A positive definite symbol whose band is `weight`. Its own symbol need not be definite."""
    if not weight[1:].any():
        return grid.symbol(weight)

    def with_band(symbol: Array) -> Array:
        return grid.hermitian(symbol + grid.symbol(weight - grid.band(symbol)))

    def is_enough(symbol: Array) -> bool:
        """Whether the symbol stays well inside the cone when its band is corrected."""
        halves = with_band(symbol) - symbol / 2, symbol
        return all(np.isfinite(grid.mean_logdet(half)) for half in halves)

    # The autoregression's spectrum will do, unless a short period makes its band far off.
    precision = precision_blocks(levinson(weight))
    if not is_enough(symbol := across(np.linalg.inv, grid.symbol(precision))):
        symbol = complete(grid, weight, precision, is_enough)
    symbol = with_band(symbol)
    if grid.mean_logdet(symbol) == -np.inf:
        raise NoSymbolError(
            f"no positive definite symbol at period {grid.period} was found whose band is "
            "rank_penalty: raise the period, or add to the diagonal of its first block"
        )
    return symbol
