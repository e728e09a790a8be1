"""Anderson acceleration of a fixed-point iteration z ← z + f(z)."""

import numpy as np

from slgm_cvx.core.arrays import Array

# An extrapolated point is abandoned when its residual is this many times the one before.
_SAFEGUARD = 2.0
_RIDGE = 1e-6


class Anderson:
    """Type-II acceleration over the last `memory` steps, with a safeguard.

    The differences are scaled to unit length and kept in single precision. They only steer the
    iteration, so the accuracy that it can reach is not affected.
    """

    def __init__(self, size: int, memory: int) -> None:
        self._residual_changes = np.empty((memory, size), np.float32)
        self._image_changes = np.empty((memory, size), np.float32)
        self._gram = np.zeros((memory, memory))
        self._projections = np.zeros(memory)
        self._ridge = _RIDGE * np.eye(memory)
        self.reset()

    def reset(self) -> None:
        """Forget the past, as is needed whenever the map changes."""
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    @property
    def last_residual(self) -> float:
        """The norm of the last residual taken in, or 0 after a reset."""
        return self._last[2] if self._last else 0.0

    def rejects(self, residual: Array) -> bool:
        """Whether the point that has this residual was a failed extrapolation."""
        if self._last is None or self._count == 0:
            return False
        return not np.sqrt(residual @ residual) <= _SAFEGUARD * self._last[2]

    def retreat(self) -> Array:
        """The plain step that the last extrapolation replaced."""
        if self._last is None:
            raise RuntimeError("there is no step to go back to")
        image = self._last[0]
        self.reset()
        return image

    def advance(self, point: Array, residual: Array) -> Array:
        """The next point, given f(`point`)."""
        image: Array = point + residual
        last, self._last = self._last, (image, residual, float(np.sqrt(residual @ residual)))
        if last is None:
            return image
        change = residual - last[1]
        length = np.sqrt(change @ change)
        if not length > 1e-7 * last[2]:
            self._count = 0
            return image
        memory = len(self._gram)
        slot, used = self._count % memory, min(self._count + 1, memory)
        self._count += 1
        np.multiply(change, 1 / length, out=self._residual_changes[slot], casting="same_kind")
        np.multiply(image - last[0], 1 / length, out=self._image_changes[slot], casting="same_kind")
        overlaps = self._residual_changes[:used] @ self._residual_changes[slot]
        self._gram[slot, :used] = self._gram[:used, slot] = overlaps
        # Updating the projections saves a pass over the history.
        self._projections[:used] += length * overlaps
        self._projections[slot] = change @ residual / length
        weights = np.linalg.solve(
            self._gram[:used, :used] + self._ridge[:used, :used], self._projections[:used]
        )
        extrapolated: Array = image - weights.astype(np.float32) @ self._image_changes[:used]
        return extrapolated
