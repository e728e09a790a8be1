"""The folder of results."""

import os
from collections.abc import Sequence
from pathlib import Path

from slgm_cvx.estimation.estimator import LatentGraphicalModel
from slgm_cvx.io.atomic import check_writable, write_all
from slgm_cvx.io.exports import edges_csv, graphml
from slgm_cvx.io.names import RESULT_FILES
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
) -> list[Path]:
    """Write model.npz, edges.csv, graph.graphml and report.html: all of them, or none.

    Raises FileExistsError if one is there already, unless `overwrite`. The other options are those
    of `html_report`.
    """
    check_writable(Path(folder), RESULT_FILES, overwrite)
    graph = model.to_networkx()
    graph.graph["certified"] = model.converged_
    page = html_report(model, title=title, notes=notes, warnings=warnings)
    contents = archived(model), edges_csv(model.edges_), graphml(graph), page.encode()
    return write_all(Path(folder), dict(zip(RESULT_FILES, contents, strict=True)), overwrite)
