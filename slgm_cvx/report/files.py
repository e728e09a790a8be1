"""The folder of results."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.fitted.effects import EFFECT_COLUMNS
from slgm_cvx.io.atomic import check_writable, write_all
from slgm_cvx.io.exports import edges_csv, graphml, strengths_csv
from slgm_cvx.io.names import RESULT_FILES, STRENGTHS_FILE
from slgm_cvx.io.store import archived
from slgm_cvx.report.page import html_report


def write_results(
    model: LatentGraphicalModel,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    title: str = "Graphical model",
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    strengths: pd.DataFrame | None = None,
    positions: Any = None,
    wording: Callable[[str], str] = str,
) -> list[Path]:
    """Write model.npz, edges.csv, effects.csv, graph.graphml and report.html: all, or none.

    Parameters
    ----------
    model
        A fitted estimator.
    folder
        Where to write. It is made if need be.
    overwrite
        Whether to replace earlier results.
    title, notes, warnings, strengths, positions, wording
        As in `html_report`. With `strengths`, strengths.csv is written too.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    FileExistsError
        If one is there already, unless `overwrite`.
    """
    check_writable(Path(folder), RESULT_FILES, overwrite)
    graph = model.to_networkx()
    graph.graph["certified"] = model.converged_
    page = html_report(
        model,
        title=title,
        notes=notes,
        warnings=warnings,
        strengths=strengths,
        positions=positions,
        wording=wording,
    )
    effects = pd.DataFrame(columns=EFFECT_COLUMNS) if model.effects_ is None else model.effects_
    contents = (
        archived(model),
        edges_csv(model.edges_),
        edges_csv(effects),
        graphml(graph),
        page.encode(),
    )
    files: dict[str, bytes | None] = dict(zip(RESULT_FILES, contents, strict=True))
    if strengths is not None:
        files[STRENGTHS_FILE] = strengths_csv(strengths)
    elif overwrite and _is_ours(Path(folder, STRENGTHS_FILE)):
        files[STRENGTHS_FILE] = None  # those of an earlier fit would pass for this one's
    return write_all(Path(folder), files, overwrite)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(12).removeprefix(b"\xef\xbb\xbf").startswith(b"recording")
