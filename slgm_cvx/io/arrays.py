"""Named arrays from .npz and MATLAB files, never unpickled."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.limits import TooLarge
from slgm_cvx.io.sizes import check_loading, npz_bytes


def read_archive(file: IO[bytes]) -> dict[str, Array]:
    check_loading(npz_bytes(zipfile.ZipFile(file)))
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        return {name: np.asarray(archive[name]) for name in archive.files}


def read_arrays(path: Path) -> dict[str, Array]:
    """The file's arrays by name, or a ValueError that names the file."""
    with path.open("rb") as file:
        start = file.read(10)
    try:
        if start.startswith(b"PK"):
            with path.open("rb") as file:
                return read_archive(file)
        if start.startswith(b"MATLAB 7.3"):
            raise ValueError("it is a MATLAB v7.3 file; save it again with save(..., '-v7')")
        if start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and 0 in start[:4]):
            from slgm_cvx.io.matlab import read_matlab  # loads SciPy

            check_loading(path.stat().st_size)
            return read_matlab(path.read_bytes())
    except (MemoryError, TooLarge):
        raise
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    except Exception as error:  # both readers raise many kinds on damaged files
        raise ValueError(f"{path} cannot be read: {error}") from None
    raise ValueError(
        f"{path} is neither a .npz file nor a MATLAB .mat file of version 4 to 7; in Octave, save "
        "with -v7"
    )
