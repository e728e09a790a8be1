"""Named arrays from .npz and MATLAB files, never unpickled."""

import zipfile
from pathlib import Path

import numpy as np

from slgm_cvx.core.arrays import Array

_BLOCK_NAMES = ("lags", "S", "L", "sparse", "low_rank")


def read_arrays(path: Path) -> dict[str, Array]:
    """The file's arrays by name, or a ValueError that names the file."""
    with path.open("rb") as file:
        start = file.read(10)
    try:
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                return {name: np.asarray(archive[name]) for name in archive.files}
        if start.startswith(b"MATLAB 7.3"):
            raise ValueError("it is a MATLAB v7.3 file; save it again with save(..., '-v7')")
        if start.startswith(b"MATLAB"):
            return _read_matlab(path)
    except MemoryError:
        raise
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    except Exception as error:  # both readers raise many kinds on damaged files
        raise ValueError(f"{path} cannot be read: {error}") from None
    raise ValueError(f"{path} is neither a .npz file nor a MATLAB .mat file of version 5 to 7")


def _read_matlab(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat  # only MATLAB files need SciPy

    arrays = {}
    for name, value in loadmat(str(path), appendmat=False).items():
        if name.startswith("__"):
            continue
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if name in _BLOCK_NAMES:
            array = _lag_first(array)
        elif array.size == 1:
            array = array.reshape(())
        arrays[name] = array
    return arrays


def _lag_first(blocks: Array) -> Array:
    """MATLAB stacks matrices along the last axis, and drops that axis when it has length 1."""
    if blocks.ndim == 2:
        return blocks[None]
    if blocks.ndim != 3 or blocks.shape[0] != blocks.shape[1]:
        return blocks
    moved = np.moveaxis(blocks, -1, 0)
    if blocks.shape[1] != blocks.shape[2] or not np.issubdtype(blocks.dtype, np.number):
        return moved
    # A cube could be either layout, but block 0 is symmetric only in the right one.
    return min(moved, blocks, key=lambda stack: np.abs(stack[0] - stack[0].T).max())
