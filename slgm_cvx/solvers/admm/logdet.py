"""The prox of −μ·logdet on a stack of matrices, with eigendecompositions reused."""

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.solvers.shared.packing import packed_congruence, packed_from_eigenpairs, unpack


class LogdetProx:
    """Maps each eigenvalue e of a packed matrix to (e + s) / 2, where s = √(e² + 4μ).

    The map is smooth, so near a matrix whose eigenvectors Q are known it is close to its tangent,
    Δ ↦ Q (Γ ∘ Q*ΔQ) Q*, with Γ the divided differences. That takes six real products of type
    `dtype`, a small part of the cost of `eigh`. Its rounding error is relative to Δ alone.
    """

    def __init__(self, barriers: Array, channels: int, dtype: type, *, real: bool) -> None:
        shape = (len(barriers), channels, channels)
        self._floors, self._real = 4 * barriers[:, None], real
        self._anchors, self._images = np.empty(shape), np.empty(shape)
        self._vectors = np.empty(shape, dtype if real else np.result_type(dtype, np.complex64))
        self._adjoints = np.empty_like(self._vectors)
        self._slopes: Array = np.empty(shape, dtype)
        self._bends = np.empty_like(self._slopes)

    def apply(self, matrices: Array, out: Array, tolerance: float) -> None:
        """Each matrix's prox, to within about `tolerance`. In the first call that must be 0."""
        if tolerance == 0:
            self._decompose(matrices, out, slice(None))
            return
        change = np.subtract(matrices, self._anchors, out=np.empty_like(self._slopes))
        change = packed_congruence(change, self._vectors, self._adjoints)
        # The diagonal of the second-order term stands for the tangent's error.
        squares, halves = change * change * self._bends, np.full(change.shape[1], 0.5, change.dtype)
        errors = squares @ halves + halves @ squares
        stale = np.flatnonzero(~(np.einsum("ki,ki->k", errors, errors) <= tolerance**2))
        if len(stale) < len(matrices):
            change *= self._slopes
            np.add(self._images, packed_congruence(change, self._adjoints, self._vectors), out=out)
        if len(stale):
            self._decompose(matrices, out, stale)

    def _decompose(self, matrices: Array, out: Array, which: Array | slice) -> None:
        anchors = matrices[which]
        values, vectors = np.linalg.eigh(unpack(anchors, real=self._real))
        spreads = np.sqrt(values**2 + self._floors[which])
        roots = (values + spreads) / 2
        out[which] = self._images[which] = packed_from_eigenpairs(roots, vectors)
        self._anchors[which] = anchors
        self._vectors[which], self._adjoints[which] = vectors, adjoint(vectors)
        roots, spreads = roots.astype(self._bends.dtype), spreads.astype(self._bends.dtype)
        bends = 1 / (spreads[:, :, None] + spreads[:, None, :])
        self._bends[which] = bends
        self._slopes[which] = (roots[:, :, None] + roots[:, None, :]) * bends
