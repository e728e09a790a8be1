"""The static problem as a function of S alone.

With S = CCᵀ and the eigenpairs (λ, q) of Cᵀ(R − W)C, the best L is the sum of (1 − 1/λ) Cq (Cq)ᵀ
over λ > 1. What remains is convex and differentiable, with gradient R − (S−L)⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.threads import Workers


@dataclass(frozen=True)
class Evaluation:
    """The objective without h at the best L = `factor` `factor`ᵀ, and Σ = (S−L)⁻¹ there."""

    sparse: Array
    factor: Array
    covariance: Array
    value: float


class Reduced:
    """S is a vector: its diagonal, then its upper triangle. `radii` weigh its ℓ1 norm."""

    def __init__(self, form: StandardForm, team: Workers) -> None:
        self._form, self._team = form, team
        steps, pairs = np.arange(form.channels), form.pairs
        self._upper = np.r_[steps, pairs.first] * form.channels + np.r_[steps, pairs.second]
        self._lower = np.r_[steps, pairs.second] * form.channels + np.r_[steps, pairs.first]
        self._copies = np.r_[np.ones(form.channels), np.full(len(pairs.first), 2.0)]
        self.radii: Array = np.r_[np.zeros(form.channels), form.radii]

    def vector(self, matrix: Array) -> Array:
        vector: Array = matrix.take(self._upper)
        return vector

    def matrix(self, values: Array, where: Array) -> Array:
        """The symmetric matrix that has `values` at these places of the vector."""
        flat = np.zeros(self._form.channels**2, values.dtype)
        flat[self._upper[where]] = flat[self._lower[where]] = values
        return flat.reshape(self._form.channels, -1)

    def evaluate(self, point: Array) -> Evaluation | None:
        """None unless S is positive definite."""
        form, support = self._form, np.flatnonzero(point)
        sparse = self.matrix(point[support], support)
        try:
            root = np.linalg.cholesky(sparse)
        except np.linalg.LinAlgError:
            return None
        value = np.vdot(form.lags[0], sparse) - 2 * np.log(np.diag(root)).sum()
        if not form.has_low_rank:
            return Evaluation(sparse, root[:, :0], np.linalg.inv(sparse), float(value))

        def leading_pairs() -> tuple[Array, Array]:
            discounted = form.lags[0] - form.rank_weight[0]
            values, vectors = np.linalg.eigh(root.T @ discounted @ root)
            return values[values > 1], root @ vectors[:, values > 1]

        tasks: list[Callable[[], Any]] = [leading_pairs, partial(np.linalg.inv, sparse)]
        (values, directions), inverse = self._team.run(tasks)
        loadings = inverse @ directions * np.sqrt(values - 1)
        value += (np.log(values) + 1 - values).sum()
        factor = directions * np.sqrt(1 - 1 / values)
        return Evaluation(sparse, factor, inverse + loadings @ loadings.T, float(value))

    def gradient(self, at: Evaluation) -> Array:
        gradient: Array = self._copies * self.vector(self._form.lags[0] - at.covariance)
        return gradient

    def preconditioned(self, at: Evaluation, slopes: Array, where: Array) -> Array:
        """Each row G of `slopes` as SGS, the inverse Hessian of −logdet S, at `where`."""
        # Single precision is enough to steer by, once both factors are near 1.
        size = np.diag(at.sparse).max()
        sparse = (at.sparse / size).astype(np.float32)

        def apply(slope: Array) -> Array:
            unit = np.abs(slope).max() or 1.0
            matrix = self.matrix((slope / unit / self._copies[where]).astype(np.float32), where)
            product: Array = (sparse @ matrix @ sparse).take(self._upper[where]).astype(float)
            product *= unit * size**2
            return product

        return np.array(self._team.run([partial(apply, slope) for slope in slopes]))
