"""The HTML report of a fit, and the folder of results that it is part of."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.fitted.effects import EFFECT_COLUMNS
from slgm_cvx.io.atomic import RESULT_FILES, STRENGTHS_FILE, check_writable, write_all
from slgm_cvx.io.exports import edges_csv, graphml, strengths_csv
from slgm_cvx.io.store import archived
from slgm_cvx.io.wording import penalties_text
from slgm_cvx.report.canvas import CURVES, Size
from slgm_cvx.report.diagnostics import plot_convergence, plot_selection
from slgm_cvx.report.graph import DRAWN_RATE, drawn_effects, graph_size, plot_effects, plot_graph
from slgm_cvx.report.network import Network
from slgm_cvx.report.recording import plot_recording, recording_size, scales_text
from slgm_cvx.report.rendering import image, rendered
from slgm_cvx.report.structure import (
    loadings_size,
    plot_coherence,
    plot_loadings,
    plot_spread,
    plot_strengths,
    spread_size,
    strengths_size,
)

Plot = Callable[[LatentGraphicalModel, Axes], Axes]

# With more channels, the report omits the strength matrix and the networks of effects.
_MOST_IN_DETAIL = 64
# Coherence is plotted only if a strong edge's peak exceeds its root mean square by this much.
_LEAST_PEAK = 0.05


def html_report(
    model: LatentGraphicalModel,
    *,
    title: str = "Graphical model",
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    strengths: pd.DataFrame | None = None,
    positions: Any = None,
    wording: Callable[[str], str] = str,
) -> str:
    """The plots, the edges and the certificate of optimality as one self-contained HTML page.

    Parameters
    ----------
    model
        A fitted estimator.
    title
        The page's heading.
    notes, warnings
        Texts to show beside the model's own warnings, such as those of `read_series`.
    strengths
        The table from `model.strengths`. The report then plots each recording's edge strengths.
    positions
        Where to draw the channels, as in `plot_graph`.
    wording
        Rewrites each of the model's warnings. The `slgm` command turns parameters into its flags.

    Returns
    -------
    str
        The HTML.
    """
    plots = _plots(model, strengths, positions)
    return rendered(
        "fit.html",
        model,
        warnings,
        wording,
        title=title,
        edges=model.edges_.to_dict("records"),
        unit="Hz" if model.sampling_rate_ else "cycles per step",
        solution=model.solution_,
        penalties=penalties_text(model.solution_.problem),
        scales=scales_text(model),
        drawn_rate=model.fdr or DRAWN_RATE,
        notes=notes,
        images={name: image(plot, model, size) for name, (plot, size) in plots.items()},
        recordings=0 if strengths is None else len(strengths),
    )


def _plots(
    model: LatentGraphicalModel, strengths: pd.DataFrame | None, positions: Any
) -> dict[str, tuple[Plot, Size]]:
    """The plots that have something to show for this model, with their sizes."""
    edges, is_detailed = model.edges_, len(model.channels_) <= _MOST_IN_DETAIL
    plots: dict[str, tuple[Plot, Size]] = {
        "graph": (partial(plot_graph, positions=positions), graph_size(model, positions)),
        "selection": (plot_selection, CURVES),
        "convergence": (plot_convergence, (7, 3)),
    }
    if model.result.overview:
        plots["recording"] = plot_recording, recording_size(model)
    if len(edges) and is_detailed:
        plots["matrix"] = plot_strengths, strengths_size(model)
    if (edges["peak_coherence"] - edges["strength"]).head(8).gt(_LEAST_PEAK).any():
        plots["coherence"] = plot_coherence, CURVES
    if model.n_latent_:
        plots["loadings"] = plot_loadings, loadings_size(model)
    if strengths is not None and strengths.size:
        plots["spread"] = partial(plot_spread, strengths=strengths), spread_size(strengths)
    lagged = drawn_effects(model, lagged=True)
    if is_detailed and len(lagged) and (lagged["source"] != lagged["target"]).any():
        for name, is_lagged in (("temporal", True), ("contemporaneous", False)):
            if len(drawn_effects(model, is_lagged)):
                plot = partial(plot_effects, lagged=is_lagged, positions=positions)
                plots[name] = plot, Network(model, positions).size
    return plots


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
        files[STRENGTHS_FILE] = None  # delete an earlier fit's file, which would be stale
    return write_all(Path(folder), files, overwrite)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(12).removeprefix(b"\xef\xbb\xbf").startswith(b"recording")
