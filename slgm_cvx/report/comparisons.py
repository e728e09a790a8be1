"""Plots, CSV tables and HTML reports of how a graph differs between two data sets or over time."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from slgm_cvx.inference.changes import Changes
from slgm_cvx.inference.differences import Differences
from slgm_cvx.io.atomic import CHANGE_FILES, DIFFERENCE_FILES
from slgm_cvx.io.exports import edges_csv, strengths_csv
from slgm_cvx.io.wording import change_texts, drivers_text
from slgm_cvx.report.canvas import (
    MARKED,
    PLAIN,
    Size,
    axes_or_new,
    label_channels,
    label_time,
    say,
    shortened,
)
from slgm_cvx.report.graph import graph_size, plot_graph
from slgm_cvx.report.recording import plot_recording, recording_size, scales_text
from slgm_cvx.report.rendering import image, rendered

_MOST_EDGES = 30


def plot_differences(result: Differences, ax: Axes | None = None) -> Axes:
    """Each edge's strength in the two data sets, for the 30 most significant differences.

    Parameters
    ----------
    result
        From `differences`.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax, edges = axes_or_new(ax, _size(len(result.edges))), result.edges.head(_MOST_EDGES)
    if edges.empty:
        return say(ax, "no edges")
    rows, differs = np.arange(len(edges)), edges["differs"].to_numpy()
    # The edges are sorted by q-value, so the significant differences form one block at the top.
    if differs.any():
        ax.axhspan(-0.5, differs.sum() - 0.5, color="#fff0c2", label="differs")
    first, second = (edges[name] for name in result.names)
    ax.hlines(rows, first, second, color="0.6")
    # Matplotlib's legend omits labels that start with an underscore, hence the leading space.
    labels = [" " + shortened(name).replace("$", r"\$") for name in result.names]
    ax.plot(first, rows, "o", color=PLAIN, label=labels[0], clip_on=False)
    ax.plot(second, rows, "D", color=MARKED, label=labels[1], markersize=4, clip_on=False)
    pairs = zip(edges["source"], edges["target"], strict=True)
    label_channels(ax.yaxis, [f"{shortened(p)} – {shortened(q)}" for p, q in pairs], 9)
    ax.set(xlim=(0, None), ylim=(len(edges) - 0.5, -0.5), xlabel="edge strength")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    return ax


def plot_changes(result: Changes, ax: Axes | None = None) -> Axes:
    """A heat map of up to 30 edges' strengths in each time window, with change points marked.

    Parameters
    ----------
    result
        From `changes`.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    table = result.strengths.iloc[:, :_MOST_EDGES]
    ax, count = axes_or_new(ax, _size(table.shape[1])), table.shape[1]
    if not count:
        return say(ax, "no edges")
    ends = np.r_[table.index, result.model.n_samples_]
    mesh = ax.pcolormesh(
        ends, np.arange(count + 1) - 0.5, table.T, cmap="Blues", vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="edge strength", pad=0.02, fraction=0.04)
    rows = {name: row for row, name in enumerate(table)}
    for edge in result.edges.to_dict("records"):
        if (row := rows.get(f"{edge['source']} -- {edge['target']}")) is not None:
            ax.vlines(edge["time"], row - 0.5, row + 0.5, MARKED, linewidth=3)
    ax.vlines(result.times, -0.5, count - 0.5, MARKED, ":", linewidth=1)
    names = [" – ".join(map(shortened, str(name).split(" -- "))) for name in table]
    label_channels(ax.yaxis, names, 9)
    ax.set_ylim(count - 0.5, -0.5)
    label_time(ax, result.row_dates)
    return ax


def _size(edges: int) -> Size:
    return 9, 1.3 + 0.24 * min(edges, _MOST_EDGES)


def difference_files(
    result: Differences,
    title: str,
    notes: Sequence[str],
    warnings: Sequence[str],
    wording: Callable[[str], str] = str,
) -> dict[str, bytes]:
    model, edges = result.model, result.edges
    images = {
        "differences": image(plot_differences, result, _size(len(edges))),
        "graph": image(plot_graph, model, graph_size(model)),
    }
    page = rendered(
        "differences.html",
        model,
        warnings,
        wording,
        title=title,
        notes=notes,
        images=images,
        result=result,
        edges=edges.to_dict("records"),
        drivers=drivers_text(result.driver_p_value, result.driver_snr),
    )
    return dict(zip(DIFFERENCE_FILES, (edges_csv(edges), page.encode()), strict=True))


def change_files(
    result: Changes,
    title: str,
    notes: Sequence[str],
    warnings: Sequence[str],
    wording: Callable[[str], str] = str,
) -> dict[str, bytes]:
    model, edges = result.model, result.edges
    images = {
        "changes": image(plot_changes, result, _size(result.strengths.shape[1])),
        "recording": image(plot_recording, model, recording_size(model)),
        "graph": image(plot_graph, model, graph_size(model)),
    }
    page = rendered(
        "changes.html",
        model,
        warnings,
        wording,
        title=title,
        notes=notes,
        images=images,
        result=result,
        edges=edges.to_dict("records"),
        times=dict(zip(result.times.tolist(), change_texts(result), strict=True)),
        scales=scales_text(model),
    )
    limits, windows = result.dates[["low", "high"]].add_prefix("time_"), result.strengths.copy()
    if result.row_dates is not None:
        windows.insert(0, "date", result.row_dates[windows.index])
        limits = limits.set_axis(["date_low", "date_high"], axis=1)
    contents = edges_csv(edges.join(limits, on="time")), strengths_csv(windows), page.encode()
    return dict(zip(CHANGE_FILES, contents, strict=True))
