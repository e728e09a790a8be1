"""The extended BIC: what an edge, a driver and a lag must gain, and the scale of noise.

docs/estimator.md derives each term.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, digamma

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import levinson
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.estimation.preparation.sample import Sample
from slgm_cvx.estimation.refit.structure import Structure

# However poor the model, a partial coherence this strong is not put down to its misfit.
_NEVER_NOISE = 0.3
# One Newton step can understate an edge, so a pair is tried at this share of the threshold.
_NEARLY = 0.8
_VALUES_PER_COEFFICIENT = 12


def noise_penalties(length: int, channels: int, order: int) -> tuple[float, float]:
    """(a, b) just above the sampling noise of the lags of standardised, nearly white channels."""
    extreme = np.sqrt(2 * np.log(max(channels**2 / 2, 1)))
    sparse = 0.8 * (2 * order + 2) + 0.6 * np.sqrt(2 * order + 4) * extreme
    return float(sparse / np.sqrt(length)), float(2 * np.sqrt(channels * (2 * order + 1) / length))


@dataclass(frozen=True, eq=False)
class Evidence:
    """Costs are in deviance, which is T times the loss."""

    sample: Sample

    @property
    def _pairs(self) -> int:
        return self.sample.channels * (self.sample.channels - 1) // 2

    def edge_costs(self, order: int, count: int, dispersion: float) -> Array:
        """For k = 1..count, what the k-th strongest edge must gain.

        These are the thresholds of Benjamini and Hochberg, at a false discovery rate of 1/√T.
        Misfit adds to them as if it lay in three of a pair's lags, since it is seldom even.
        """
        levels = np.arange(1, count + 1) / max(self._pairs, 1) / np.sqrt(self.sample.length)
        size = 2 * order + 1
        misfit = (dispersion - 1) * size / min(size, 3) * chdtri(min(size, 3), levels)
        costs: Array = chdtri(size, levels) + misfit
        return costs

    def driver_cost(self, order: int) -> float:
        """What a driver of d coefficients gains from noise, with a margin for its spread of 2.4·∛d.

        It finds the largest eigenvalue of a d × d sample covariance, which lies at the edge of
        Marchenko and Pastur's law. At low orders BIC's price for m loadings is higher, and keeps
        faint edges from adding up to a driver.
        """
        length, channels = self.sample.length, self.sample.channels
        size, price = channels * (order + 1), np.log(length)
        largest = (1 + np.sqrt(size / length)) ** 2
        chance = length * (largest - 1 - np.log(largest))
        cost = max(chance + 0.6 * price * np.cbrt(size), price * channels)
        return float(cost * self.sample.inflation.mean())

    def cost(self, structure: Structure, dispersion: float) -> float:
        order, inflation = structure.order, self.sample.inflation
        edges = self.edge_costs(order, structure.n_edges, dispersion).sum()
        edges *= inflation[structure.adjacency].mean() if structure.n_edges else 1
        own = 2 * (order + 1) * np.trace(inflation)
        return float(edges + dispersion * (own + structure.n_latent * self.driver_cost(order)))

    def criterion(self, structure: Structure, loss: float, dispersion: float) -> float:
        return self.sample.length * loss + self.cost(structure, dispersion)

    def significant(self, structure: Structure, dispersion: float) -> Array:
        """The edges whose partial coherence stands out from noise of this dispersion."""
        scores = self._scores(structure.squared_coherence())
        ranked = np.sort(scores[np.triu(structure.adjacency)])[::-1]
        passing = ranked[ranked >= self.edge_costs(structure.order, len(ranked), dispersion)]
        return _mirrored(structure.adjacency & (scores >= passing.min(initial=np.inf)))

    def promising(self, structure: Structure, dispersion: float) -> Array:
        """Up to m absent pairs that might be significant if they were edges.

        They are judged by a Newton step toward the unrestricted model, X − XRX. With lags to 3n in
        R, that is the covariance of the series filtered by X, in which strong drivers cancel.
        """
        order = structure.order
        grid, wide = FrequencyGrid(order, 6 * order + 1), FrequencyGrid(3 * order, 6 * order + 1)
        precision = grid.symbol(structure.sparse - structure.low_rank)
        filtered = precision @ wide.symbol(self.sample.lags(3 * order)) @ precision
        step = precision - grid.symbol(grid.band(filtered))
        own = np.abs(diagonals(precision))
        squares = np.abs(step) ** 2 / (own[:, :, None] * own[:, None, :])
        scores = self._scores(np.tensordot(grid.weights, squares, 1))
        scores = np.triu(scores * ~structure.support)
        needed = _NEARLY * self.edge_costs(structure.order, structure.n_edges + 1, dispersion)[-1]
        return _mirrored(scores >= max(needed, np.sort(scores, axis=None)[-len(scores)]))

    def _scores(self, squared_coherence: Array) -> Array:
        deviance = -self.sample.length * np.log1p(-np.minimum(squared_coherence, 1 - 1e-12))
        scores: Array = deviance / self.sample.inflation
        return scores

    def affords(self, order: int, edges: int, drivers: int) -> bool:
        """Whether there are enough values for a model of this size to be judged by these costs."""
        size = edges * (2 * order + 1) + (drivers + 1) * self.sample.channels * (order + 1)
        return _VALUES_PER_COEFFICIENT * size <= self.sample.length * self.sample.channels

    def freedom(self, structure: Structure) -> int:
        """How many coefficients fewer the structure has than an unrestricted autoregression."""
        order, drivers = structure.order, structure.n_latent
        latent = drivers * self.sample.channels * (order + 1) - drivers * (drivers - 1) // 2
        return (self._pairs - structure.n_edges) * (2 * order + 1) - latent

    def dispersion(self, structure: Structure, loss: float) -> float:
        """How many times more of the data the structure leaves unexplained than chance would.

        It is a lower confidence bound, so it is 1 unless the misfit is beyond doubt.
        """
        length, channels, order = self.sample.length, self.sample.channels, structure.order
        freedom = self.freedom(structure)
        if freedom < 1 or length < 2 * channels * (order + 1):
            return 1.0
        try:
            noise = levinson(self.sample.lags(order)).noise_covariance
        except np.linalg.LinAlgError:
            return 1.0
        misfit = length * (loss - channels - np.linalg.slogdet(noise)[1])
        # Bartlett's correction: in a short recording each coefficient gains more than 1.
        remaining = length - channels * order - np.arange(channels)
        gain = -length * (digamma(remaining / 2) - np.log(length / 2)).sum()
        gain /= self._pairs * (2 * order + 1) + channels * (order + 1)
        chance = gain * chdtri(freedom, 0.01) * self.sample.inflation.mean()
        plain, doubled = (self.edge_costs(order, 1, dispersion)[0] for dispersion in (1, 2))
        ceiling = 1 + (length * _NEVER_NOISE**2 - plain) / (doubled - plain)
        return max(float(min(misfit / chance, ceiling)), 1.0)


def _mirrored(pairs: Array) -> Array:
    upper = np.triu(pairs, 1)
    symmetric: Array = upper | upper.T
    return symmetric
