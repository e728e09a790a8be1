"""Random latent AR models with a known graph and latent count, and series drawn from them."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from slgm_cvx.core import solution
from slgm_cvx.core.arrays import Array, adjoint, diagonals, frozen, integer
from slgm_cvx.core.autoregression import continued, factorise
from slgm_cvx.core.circulant import FrequencyGrid, combine, factor_blocks, symbol_at
from slgm_cvx.core.limits import check_bytes, check_size
from slgm_cvx.core.precision import block_diagonal, entries_at, precision_of

__all__ = ["TrueModel", "random_model"]

Seed: TypeAlias = int | np.random.Generator | None

# With more channels, recursions and sparse algebra beat a dense matrix at each frequency.
_MOST_DENSE = 128
_LAG_DECAY = 0.8


@dataclass(frozen=True, eq=False)
class TrueModel:
    """The Gaussian AR process whose inverse spectrum is (S−L)(θ) at every θ.

    Attributes
    ----------
    sparse, low_rank
        The blocks of S and L, of shape (n+1, m, m).
    n_latent
        The number of hidden drivers, which is the rank of L(θ).
    """

    sparse: Array
    low_rank: Array
    n_latent: int

    @property
    def adjacency(self) -> Array:
        """m × m booleans: True where two channels have an edge."""
        return solution.adjacency(self.sparse)

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The linked pairs (p, q) with p < q, in order."""
        return solution.edges(self.sparse)

    def sample(self, length: int, seed: Seed = None) -> Array:
        """Draw a stationary series.

        Parameters
        ----------
        length
            The number of time steps.
        seed
            A number or a NumPy generator.

        Returns
        -------
        ndarray
            Of shape (length, m).
        """
        length = integer(length, "length", minimum=1)
        precision = self.sparse - self.low_rank
        # Filtering by FFT wraps around, and a recursion starts from zero, so rows are to spare.
        period = length + 200 * len(precision)
        what = f"{length} samples of {precision.shape[1]} channels"
        check_bytes(period * (48.0 * precision.shape[1] + 24 * len(precision)), what, "draw fewer")
        noise = np.random.default_rng(seed).standard_normal((period, precision.shape[1]))
        if precision.shape[1] > _MOST_DENSE:
            process = factorise(precision, 16 * len(precision), accuracy=1e-6)[0]
            noise = noise @ np.linalg.cholesky(process.noise_covariance).T
            return continued(process, 0 * noise[: process.order], noise)[-length:]
        spectrum = np.fft.rfft(noise, axis=0)
        phases = FrequencyGrid(len(precision) - 1, period).phases
        chunk = max(1, 2**20 // precision[0].size)
        for first in range(0, len(spectrum), chunk):
            part = slice(first, first + chunk)
            factors = np.linalg.cholesky(symbol_at(phases[part], precision))
            _back_substitute(factors, spectrum[part])
        return np.fft.irfft(spectrum, period, axis=0)[:length]


def _back_substitute(factors: Array, vectors: Array) -> None:
    """Replace each b by the x with C*x = b, for lower triangular C. NumPy would factor C again."""
    for row in reversed(range(vectors.shape[1])):
        vectors[:, row] /= factors[:, row, row]
        vectors[:, :row] -= factors[:, row, :row].conj() * vectors[:, row, None]


def random_model(
    n_channels: int,
    order: int,
    *,
    n_edges: int,
    n_latent: int,
    edge_strength: float = 0.85,
    latent_strength: float = 0.9,
    own_dynamics: float = 0.4,
    seed: Seed = None,
) -> TrueModel:
    """Draw a model with a known graph and known hidden drivers.

    Coefficients are Gaussian, and decay by 0.8 a lag. The diagonal of S(θ) is at least 1.

    Parameters
    ----------
    n_channels, order
        m and n.
    n_edges
        The number of edges, which are chosen uniformly.
    n_latent
        The number of hidden drivers. Each moves all channels.
    edge_strength
        The peak spectral norm of S(θ) off its diagonal, between 0 and 1.
    latent_strength
        The peak of the largest eigenvalue of S⁻¹L, between 0 and 1. With either strength near 1,
        the process is nearly singular.
    own_dynamics
        Each diagonal entry of S(θ) rises by up to twice this, which makes edges fainter.
    seed
        A number or a NumPy generator.

    Returns
    -------
    TrueModel
        Its `sample` draws a series.

    Examples
    --------
    >>> random_model(5, order=2, n_edges=3, n_latent=1, seed=0).sample(100, seed=0).shape
    (100, 5)
    """
    channels, order = integer(n_channels, "n_channels", 1), integer(order, "order", 0)
    check_size(channels, order, 2 * order + 1)
    what = f"drawing a model of {channels} channels at order {order}"
    check_bytes(
        48.0 * (64 * order + 1) * (min(channels, _MOST_DENSE) * channels + order),
        what,
        "lower either",
    )
    first, second = np.triu_indices(channels, 1)
    if integer(n_edges, "n_edges", 0) > len(first):
        raise ValueError(f"n_edges is {n_edges}, but {channels} channels have {len(first)} pairs")
    if integer(n_latent, "n_latent", 0) >= channels:
        raise ValueError(f"n_latent must be below n_channels, not {n_latent}")
    for name, strength in (("edge_strength", edge_strength), ("latent_strength", latent_strength)):
        if not 0 < strength <= 0.999:
            raise ValueError(f"{name} must be above 0 and at most 0.999, not {strength}")
    if not 0 <= own_dynamics < np.inf:
        raise ValueError(f"own_dynamics must be zero or more, not {own_dynamics}")
    rng = np.random.default_rng(seed)
    # Fine enough that a peak between two of its frequencies is within 0.1% of theirs.
    grid = FrequencyGrid(order, 128 * order + 1)
    chosen = rng.choice(len(first), n_edges, replace=False)
    sparse = _own_dynamics(rng, grid, channels, own_dynamics)
    if n_edges:
        sparse += edge_strength * _links(rng, grid, channels, first[chosen], second[chosen])
    low_rank = np.zeros_like(sparse)
    if n_latent:
        low_rank = latent_strength * _drivers(rng, grid, sparse, n_latent)
    return TrueModel(frozen(sparse), frozen(low_rank), n_latent)


def _decaying(rng: np.random.Generator, order: int, *shape: int) -> Array:
    """Gaussian coefficients, with the lag as the first axis."""
    decay = _LAG_DECAY ** np.arange(order + 1)
    return (rng.standard_normal((*shape[::-1], order + 1)) * decay).T


def _own_dynamics(
    rng: np.random.Generator, grid: FrequencyGrid, channels: int, size: float
) -> Array:
    """A diagonal S whose entries each fall to 1 at some frequency."""
    blocks = np.zeros((grid.order + 1, channels, channels))
    diagonals(blocks)[:] = _decaying(rng, grid.order, channels)
    levels = (grid.phases.real * np.where(np.arange(grid.order + 1), 2, 1)) @ diagonals(blocks)
    diagonals(blocks)[0] -= levels.min(axis=0)
    diagonals(blocks)[:] *= size / np.maximum(np.ptp(levels, axis=0) / 2, 1)
    diagonals(blocks)[0] += 1
    return blocks


def _links(
    rng: np.random.Generator, grid: FrequencyGrid, channels: int, p: Array, q: Array
) -> Array:
    """Off-diagonal blocks whose spectral norm peaks at 1. An edge is weaker at a busy channel."""
    forward, backward = (_decaying(rng, grid.order, len(p)) for _ in range(2))
    backward[0] = forward[0]
    degrees = np.bincount(np.r_[p, q], minlength=channels)
    norms = np.sqrt((forward**2).sum(axis=0) + (backward[1:] ** 2).sum(axis=0))
    norms *= np.sqrt(degrees[p] * degrees[q])
    blocks = np.zeros((grid.order + 1, channels, channels))
    blocks[:, p, q], blocks[:, q, p] = forward / norms, backward / norms
    return blocks / _spectral_norm(grid, blocks, np.r_[p, q], np.r_[q, p])


def _spectral_norm(grid: FrequencyGrid, blocks: Array, rows: Array, columns: Array) -> float:
    """The largest at any frequency, for blocks that are zero but in these places."""
    if (channels := blocks.shape[1]) <= _MOST_DENSE:
        return float(np.abs(np.linalg.eigvalsh(grid.symbol(blocks))).max())
    from scipy.sparse.linalg import eigsh  # slow to load, and needed only here

    entries, start = entries_at(grid.phases, blocks, rows, columns), np.cos(np.arange(channels))
    matrices = (block_diagonal(rows, columns, one[None], channels) for one in entries)
    return max(float(abs(eigsh(one, 1, v0=start, tol=1e-12)[0][0])) for one in matrices)


def _drivers(rng: np.random.Generator, grid: FrequencyGrid, sparse: Array, count: int) -> Array:
    """L = GG* for a random filter G(θ) of `count` columns, scaled so that S⁻¹L peaks at 1."""
    factor, peak = _decaying(rng, grid.order, sparse.shape[1], count), 0.0
    for phases in np.array_split(grid.phases, -(-len(grid.phases) // 16)):
        loadings = combine(phases, factor)
        shares = adjoint(loadings) @ precision_of(phases, sparse).solved(loadings)
        peak = max(peak, np.linalg.eigvalsh(shares).max())
    return factor_blocks(factor) / peak
