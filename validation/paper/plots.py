"""The experiments' figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from slgm_cvx import Problem
from slgm_cvx.core.arrays import Array
from validation.paper.contest import AUTOMATIC, EXACT, FREQUENCIES, OURS, PAPER, Row

Pattern = tuple[Array, int]

_CELLS = {"": "white", "missed edge": "#d9730d", "false edge": "#c4c4c4", "true edge": "#1f5fa8"}
_STYLES: dict[str, dict[str, Any]] = {
    PAPER: {"color": "C3", "linestyle": "-", "marker": "s"},
    EXACT: {"color": "C2", "linestyle": "-", "marker": "D"},
    OURS: {"color": "C0", "linestyle": "--", "marker": "o"},
    AUTOMATIC: {"color": "black", "linestyle": "-", "marker": "^"},
}
_PAPER_ERROR = 0.0358


def grids(
    found: dict[str, list[Pattern]],
    problems: list[Problem],
    chosen: dict[str, int],
    truth: Array,
    out: Path,
) -> None:
    side = round(np.sqrt(len(problems)))
    figure = Figure(figsize=(13.5, 5.6), layout="constrained")
    for part, (name, cells) in zip(
        figure.subfigures(1, len(found), squeeze=False).flat, found.items(), strict=True
    ):
        part.suptitle(name)
        for index, ax in enumerate(part.subplots(side, side).flat):
            _pattern(ax, cells[index][0], truth)
            ax.set_title(f"rank {cells[index][1]}", size=7, pad=2)
            ax.spines[:].set_linewidth(2.5 if index == chosen[name] else 0.4)
            if index % side == 0:
                ax.set_ylabel(f"a = {problems[index].sparse_penalty:.2f}", size=8)
            if index >= len(cells) - side:
                ax.set_xlabel(f"b = {problems[index].rank_penalty:.2f}", size=8)
    chosen_key = Patch(facecolor="white", edgecolor="black", linewidth=2.5, label="chosen")
    _save(figure, out / "paper-grid.png", [*_cell_keys(), chosen_key])


def patterns(found: dict[str, Pattern], out: Path) -> None:
    figure = Figure(figsize=(11, 3), layout="constrained")
    for ax, (name, (graph, rank)) in zip(
        figure.subplots(1, len(found)), found.items(), strict=True
    ):
        _pattern(ax, graph, found["true"][0])
        ax.set_title(f"{name}: {rank} latent", size=10)
    _save(figure, out / "paper-patterns.png", _cell_keys())


def errors(curves: dict[str, list[Array]], out: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    first, median = figure.subplots(1, 2, sharey=True)
    for ax, title, count in ((first, "first seed", 1), (median, "median over the seeds", None)):
        for name, seeds in curves.items():
            style = _STYLES[name] | {"marker": ""}
            ax.plot(2 * np.pi * FREQUENCIES, np.median(seeds[:count], axis=0), label=name, **style)
        ax.axhline(_PAPER_ERROR, color="grey", linestyle=":", label="the paper's mean")
        ax.set(title=title, xlabel="θ", xlim=(0, np.pi))
    # A reciprocal model can be singular between its frequencies, where its error has no bound.
    first.set(ylabel="relative squared error", yscale="log", ylim=(0.01, 3))
    _save(figure, out / "paper-errors.png", first.get_legend_handles_labels()[0])


def residuals(curves: dict[tuple[str, float], Array], out: Path) -> None:
    names = list(dict.fromkeys(name for name, _ in curves))
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    panels = figure.subplots(2, len(names), sharex=True, sharey="row")
    for (name, growth), curve in curves.items():
        for row, kind in enumerate(("primal", "dual")):
            ax, steps = panels[row, names.index(name)], np.arange(1, len(curve) + 1)
            residual = np.maximum(curve[:, 2 * row], 1e-12)
            (line,) = ax.loglog(steps, residual, label=f"α = {growth}", linewidth=1)
            ax.loglog(steps, curve[:, 2 * row + 1], color=line.get_color(), linestyle="--")
            ax.set(title="" if row else name, xlabel="iteration" if row else "")
            panels[row, 0].set_ylabel(f"{kind} residual")
    panels[0, 0].plot([], [], color="grey", linestyle="--", label="tolerance")
    _save(figure, out / "paper-residuals.png", panels[0, 0].get_legend_handles_labels()[0])


def orders(rows: list[Row], out: Path) -> None:
    figure = Figure(figsize=(11, 5.8), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey="col")
    measures = {"seconds": "seconds", "error": "spectral error", "misclassified": "wrong pairs"}
    for line, process in zip(panels, ("AR", "ARMA"), strict=True):
        for ax, (key, title) in zip(line, measures.items(), strict=True):
            for name, style in _STYLES.items():
                own = [row for row in rows if (row["process"], row["contender"]) == (process, name)]
                steps = [row["n"] for row in own]
                ax.plot(steps, [row[key] for row in own], label=name, markersize=4, **style)
            ax.set(title=f"{process}: {title}", xscale="log")
            ax.set_yscale("linear" if key == "misclassified" else "log")
            _whole_ticks(ax, steps)
    figure.supxlabel("order n")
    _save(figure, out / "paper-order.png", panels[0, 0].get_legend_handles_labels()[0])


def periods(rows: list[Row], out: Path) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    measures = {
        "objective from exact": "objective per channel, from the exact one",
        "spectrum from exact": "spectral error, from the exact solution",
        "error": "spectral error, from the truth",
    }
    for ax, (key, title) in zip(figure.subplots(1, 3), measures.items(), strict=True):
        for process in ("AR", "ARMA"):
            own = [row for row in rows if row["process"] == process]
            steps = [row["N"] for row in own]
            ax.loglog(steps, [max(row[key], 1e-16) for row in own], "o-", label=process)
        ax.set_title(title, size=10)
        ax.set_xlabel("period N")
        _whole_ticks(ax, steps)
    _save(figure, out / "paper-period.png", ax.get_legend_handles_labels()[0])


def _pattern(ax: Axes, graph: Array, truth: Array) -> None:
    ax.imshow(2 * graph + truth, ListedColormap(list(_CELLS.values())), vmin=0, vmax=3)
    ax.set(xticks=[], yticks=[])


def _cell_keys() -> list[Patch]:
    return [Patch(color=colour, label=name) for name, colour in reversed(_CELLS.items()) if name]


def _whole_ticks(ax: Axes, steps: list[int]) -> None:
    ax.set_xticks(steps, map(str, steps))
    ax.xaxis.set_minor_locator(NullLocator())


def _save(figure: Figure, path: Path, keys: Sequence[Artist]) -> None:
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=90)
