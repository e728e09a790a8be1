"""Problems, solutions and models on disk. docs/formats.md describes the format."""

import io
import json
import math
import os
import zipfile
from dataclasses import astuple
from datetime import datetime
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from zipfile import BadZipFile

import numpy as np

from slgm_cvx.core import __version__
from slgm_cvx.core.arrays import Array, frozen, integer, positive, real_array
from slgm_cvx.core.limits import TooLarge, check_loading
from slgm_cvx.core.problem import Problem
from slgm_cvx.core.solution import Checkpoint, ExactSolution, Solution, Status
from slgm_cvx.io.atomic import replacing
from slgm_cvx.reading.guards import npz_bytes

if TYPE_CHECKING:
    from slgm_cvx.estimator.estimator import LatentGraphicalModel

FORMAT_VERSION = 8
_IN_MATLAB = {"sparse": "S", "low_rank": "L"}
_PROBLEM = ("lags", "period", "sparse_penalty", "rank_penalty")
_OPTIONAL = {"exact": False, "sparse_norm": "max"}
_BLOCKS = ("sparse", "low_rank")
_SYMBOLS = ("covariance_symbol", "multiplier_symbol")
_NUMBERS = ("tol", "objective", "dual_objective", "gap", "time")


def json_ready(value: Any) -> Any:
    """The value in JSON's types, with null for infinity and NaN, and ISO 8601 text for dates."""
    if isinstance(value, datetime):
        return value.isoformat()
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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


def save(item: "Problem | Solution | LatentGraphicalModel", path: str | os.PathLike[str]) -> None:
    """Write a file at exactly `path`. An existing file is replaced whole, or not at all.

    Parameters
    ----------
    item
        A problem, a solution or a fitted model.
    path
        A name that ends in .mat gets a MATLAB file, with the sparse and low-rank parts `S` and `L`
        as m × m × (n+1), for m channels and order n. Any other gets a NumPy .npz archive.
    """
    with replacing(Path(path)) as partial:
        partial.write_bytes(file_contents(item, Path(path).suffix))


def file_contents(item: "Problem | Solution | LatentGraphicalModel", suffix: str) -> bytes:
    if suffix.lower() != ".mat":
        return archived(item)
    from slgm_cvx.io.matlab import matlab_file  # loads SciPy

    header, arrays = _contents(item)
    arrays = {_IN_MATLAB.get(name, name): value for name, value in arrays.items()}
    if header["kind"] == "model":
        # MATLAB names cannot contain "/", so the model's own arrays go in an embedded .npz file.
        arrays = {name: value for name, value in arrays.items() if "/" not in name}
        arrays["archive"] = np.frombuffer(archived(item), np.uint8)
    if not isinstance(item, Problem):
        arrays["Z"] = (item if isinstance(item, Solution) else item.solution_).deviation
    return matlab_file({"header": _stamped(header)} | arrays)


def archived(item: "Problem | Solution | LatentGraphicalModel") -> bytes:
    header, arrays = _contents(item)
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=_stamped(header), **arrays)
    return buffer.getvalue()


def _stamped(header: dict[str, Any]) -> str:
    stamp = {"format": "slgm-cvx", "version": FORMAT_VERSION, "release": __version__}
    return json.dumps(stamp | header)


def _contents(item: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if isinstance(item, Problem):
        changed = [name for name, default in _OPTIONAL.items() if getattr(item, name) != default]
        names = (*_PROBLEM, *changed)
        return {"kind": "problem"}, {name: getattr(item, name) for name in names}
    if isinstance(item, Solution):
        header: dict[str, Any] = {
            "kind": "solution",
            "method": item.method,
            "status": item.status.value,
        }
        header |= {"message": item.message, "iterations": item.iterations}
        header["methods"] = list(item.methods)
        arrays = _contents(item.problem)[1]
        arrays |= {name: getattr(item, name) for name in (*_BLOCKS, *_SYMBOLS, *_NUMBERS)}
        history = np.array([astuple(point) for point in item.history], float).reshape(-1, 7)
        arrays["history"], arrays["residuals"] = history[:, :5], history[:, 5:]
        if item.printed_objective is not None:
            arrays["printed_objective"] = item.printed_objective
        if isinstance(item, ExactSolution):
            arrays["fitted_lags"] = item.fitted_lags
        return header, arrays
    from slgm_cvx.io.models import model_contents  # loads scikit-learn

    described, own = model_contents(item)
    header, arrays = _contents(item.solution_)
    return header | {"kind": "model", "model": described}, arrays | own


def load(path: str | os.PathLike[str]) -> "Problem | Solution | LatentGraphicalModel":
    """Read a file that `save` wrote, or a problem from another program.

    Parameters
    ----------
    path
        A .npz or .mat file. One from another program needs `lags`, `period`, `sparse_penalty` and
        `rank_penalty`.

    Returns
    -------
    Problem, Solution or LatentGraphicalModel
        Whichever was saved. A solution has its saved objectives and gap; `audit` recomputes them.

    Raises
    ------
    ValueError
        If the file is damaged, too large, or of a newer format.
    """
    arrays = read_arrays(Path(path))
    try:
        if "header" in arrays and "archive" in arrays:
            arrays = read_archive(io.BytesIO(arrays["archive"].tobytes()))
        arrays |= {name: arrays[short] for name, short in _IN_MATLAB.items() if short in arrays}
        header = _header(arrays)
        problem = _problem(arrays)
        if header["kind"] == "problem":
            return problem
        solution = _solution(problem, header, arrays)
        if header["kind"] == "solution":
            return solution
        from slgm_cvx.io.migrations import migrated  # these load scikit-learn
        from slgm_cvx.io.models import restored_model

        return restored_model(
            *migrated(header["model"], arrays, solution, header["version"]), solution
        )
    except KeyError as error:
        raise ValueError(f"{path} lacks {error}; it has {', '.join(arrays) or 'nothing'}") from None
    except (TypeError, ValueError, OverflowError, BadZipFile, EOFError) as error:
        raise ValueError(f"{path}: {error}") from None


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """The problem in a file of any kind."""
    item = load(path)
    if isinstance(item, Problem):
        return item
    return item.problem if isinstance(item, Solution) else item.solution_.problem


def load_answer(path: str | os.PathLike[str]) -> tuple[Array, Array | None]:
    """Read another solver's sparse part S and low-rank part L, for `verify`.

    Parameters
    ----------
    path
        A .npz or .mat file with `S` and `L`, or `sparse` and `low_rank`.

    Returns
    -------
    tuple
        S and L, of shape (n+1, m, m) for order n and m channels. L is None if the file has none.

    Raises
    ------
    ValueError
        If the file cannot be read, or has no S.
    """
    arrays = read_arrays(Path(path))
    sparse = arrays.get("S", arrays.get("sparse"))
    if sparse is None:
        names = ", ".join(arrays) or "nothing"
        raise ValueError(f"{path} has no array named S or sparse; it has {names}")
    return sparse, arrays.get("L", arrays.get("low_rank"))


def _header(arrays: dict[str, Array]) -> dict[str, Any]:
    if "header" not in arrays:
        return {"kind": "problem"}
    header: dict[str, Any] = json.loads(str(arrays["header"]))
    if header["format"] != "slgm-cvx":
        raise ValueError(f"its format is {header['format']!r}, not 'slgm-cvx'")
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade slgm-cvx"
        )
    if header["kind"] not in ("problem", "solution", "model"):
        raise ValueError(f"it holds a {header['kind']}, not a problem, a solution or a model")
    return header


def _problem(arrays: dict[str, Array]) -> Problem:
    lags, period, sparse_penalty, rank_penalty = (arrays[name] for name in _PROBLEM)
    count = period.item()
    if isinstance(count, float) and count.is_integer():  # MATLAB stores every number as a double
        count = int(count)
    exact, norm = (np.asarray(arrays.get(name, one)).item() for name, one in _OPTIONAL.items())
    if rank_penalty.size == 1:
        rank_penalty = rank_penalty.item()
    return Problem(
        lags,
        count,
        sparse_penalty=sparse_penalty,
        rank_penalty=rank_penalty,
        exact=bool(exact),
        sparse_norm=norm,
    )


def _solution(problem: Problem, header: dict[str, Any], arrays: dict[str, Array]) -> Solution:
    symbol_shape = (problem.period // 2 + 1, *problem.lags.shape[1:])
    shapes = dict.fromkeys(_BLOCKS, problem.lags.shape) | dict.fromkeys(_SYMBOLS, symbol_shape)
    if problem.exact:
        shapes["fitted_lags"] = problem.lags.shape
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
        if arrays[name].dtype.kind not in ("fc" if name in _SYMBOLS else "f"):
            raise ValueError(f"{name} is of type {arrays[name].dtype}")
        # NaN is allowed only if no dual feasible point was found, so that the gap is infinite.
        needed = name in _BLOCKS or float(arrays["gap"]) < np.inf
        if needed and not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} is not finite")
    fields: dict[str, Any] = {name: frozen(arrays[name]) for name in shapes}
    fields |= {name: float(real_array(arrays[name], name)) for name in _NUMBERS}
    if undefined := [name for name in _NUMBERS if np.isnan(fields[name])]:
        raise ValueError(f"{undefined[0]} is NaN")
    positive(fields["tol"], "tol")
    if not all(isinstance(header[name], str) for name in ("method", "message")):
        raise ValueError("its method and its message must be text")
    history = real_array(arrays["history"], "history")
    if history.shape[1:] != (5,) or np.isnan(history).any():
        raise ValueError("history must have five numbers in each row")
    residuals = real_array(arrays.get("residuals", np.nan * history[:, :2]), "residuals")
    if residuals.shape != (len(history), 2):
        raise ValueError("residuals must have two numbers for each row of history")
    rows = np.hstack([history, np.where(np.isnan(residuals), None, residuals)]).tolist()  # type: ignore[call-overload]
    printed = arrays.get("printed_objective")
    return (ExactSolution if problem.exact else Solution)(
        problem=problem,
        method=header["method"],
        methods=tuple(map(str, np.ravel(header.get("methods", [])))),
        status=Status(header["status"]),
        message=header["message"],
        iterations=integer(header["iterations"], "iterations", 0),
        history=tuple(Checkpoint(int(iteration), *rest) for iteration, *rest in rows),
        printed_objective=None if printed is None else float(printed),
        **fields,
    )
