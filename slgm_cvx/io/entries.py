"""The arrays of a saved model, each checked for its type, shape and range as it is taken."""

from collections.abc import Mapping

import numpy as np

from slgm_cvx.core.arrays import Array, frozen


def damaged(finding: str) -> ValueError:
    return ValueError(f"the model is damaged: {finding}")


class Entries:
    """In a shape, None stands for any length but 0, and ... for any length."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = arrays

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def under(self, prefix: str) -> "Entries":
        chosen = [name for name in self.arrays if name.startswith(prefix)]
        return Entries({name.removeprefix(prefix): self.arrays[name] for name in chosen})

    def of_kind(self, name: str, kinds: str, *shape: object) -> Array:
        """The entry, if it has this shape and its type is one of NumPy's letters in `kinds`."""
        array = self.arrays[name]
        fits = array.ndim == len(shape) and all(
            size is ... or (found > 0 if size is None else found == size)
            for size, found in zip(shape, array.shape, strict=True)
        )
        if not fits or array.dtype.kind not in kinds:
            raise damaged(f"{name} is {array.dtype} of shape {array.shape}")
        return frozen(array)

    def flags(self, name: str, *shape: object) -> Array:
        return self.of_kind(name, "b", *shape)

    def numbers(
        self, name: str, *shape: object, above: float = -np.inf, may_lack: bool = False
    ) -> Array:
        """Finite numbers, or also NaN if some `may_lack`."""
        array = self.of_kind(name, "f", *shape)
        self._require(name, (array > above) & (array < np.inf) | (np.isnan(array) & may_lack))
        return array

    def shares(self, name: str, *shape: object, may_lack: bool = False) -> Array:
        """Numbers from 0 to 1."""
        array = self.numbers(name, *shape, may_lack=may_lack)
        self._require(name, ~((array < 0) | (array > 1)))
        return array

    def _require(self, name: str, valid: Array) -> None:
        if not valid.all():
            raise damaged(f"{name} has the value {self.arrays[name][~valid].flat[0]}")
