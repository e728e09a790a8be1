"""Plots of a fitted model's edge strengths, coherence by frequency, and drivers' loadings."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from slgm_cvx.core.arrays import integer
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.fitted.edges import directed_coherence, squared_coherence_of
from slgm_cvx.io.wording import percentage
from slgm_cvx.report.canvas import (
    CURVES,
    DRIVER,
    MOST_LABELS,
    NEGATIVE,
    PLAIN,
    POSITIVE,
    Size,
    axes_or_new,
    font_size,
    label_channels,
    neighbourly_order,
    say,
    short_names,
    strength_matrix,
    width_for,
)

_MOST_SPREADS = 20


def strengths_size(model: LatentGraphicalModel) -> Size:
    side = float(np.clip(3.5 + 0.12 * len(model.channels_), 5, 14))
    return side + 1, side


def plot_strengths(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """The matrix of signed edge strengths, with linked channels side by side.

    A negative edge is marked with a bar as well as by its colour.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax, order = axes_or_new(ax, strengths_size(model)), neighbourly_order(model)
    strengths, names = strength_matrix(model, signed=True)[np.ix_(order, order)], short_names(model)
    largest = np.abs(strengths).max() or 1
    # The colour scale skips white, so that a weak edge looks different from no edge.
    shades = [(0, NEGATIVE), (0.4999, "#f6d9c6"), (0.5001, "#cbdcf0"), (1, POSITIVE)]
    colours = LinearSegmentedColormap.from_list("signed", shades)
    cells = np.ma.masked_equal(strengths, 0)
    image = ax.imshow(cells, colours, vmin=-largest, vmax=largest, interpolation="none")
    rows, columns = np.nonzero(strengths < 0)
    ax.hlines(rows, columns - 0.28, columns + 0.28, "black", linewidth=1.2)
    ax.axline((0, 0), (1, 1), color="0.85", linewidth=0.6)
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label="edge strength, with its sign")
    size = font_size(ax, len(order), vertical=True)
    for axis, rotation in ((ax.xaxis, 90), (ax.yaxis, 0)):
        label_channels(axis, [names[channel] for channel in order], size, rotation)
    return ax


def plot_coherence(model: LatentGraphicalModel, ax: Axes | None = None, *, top: int = 8) -> Axes:
    """Partial coherence by frequency, given the drivers too, for the strongest edges.

    A dotted line of the same colour is the edge's directed coherence, in its stronger direction.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.
    top
        How many edges to show.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax, edges = axes_or_new(ax, CURVES), model.edges_.head(integer(top, "top", 1))
    if edges.empty:
        return say(ax, "no edges")
    channels, names, rate = model.channels_, short_names(model), model.sampling_rate_
    p, q = (np.array([channels.index(n) for n in edges[end]]) for end in ("source", "target"))
    cycles = np.linspace(0, 0.5, 1 + max(200, 16 * model.order_))
    curves = np.sqrt(squared_coherence_of(model.result.estimate.sparse, p, q, cycles))
    lines = ax.plot(frequencies := np.linspace(*model.band_, len(cycles)), curves)
    labels = [f"{names[first]} – {names[second]}" for first, second in zip(p, q, strict=True)]
    if model.order_:
        sources, targets = np.r_[p, q], np.r_[q, p]
        both = directed_coherence(model.result.given_drivers, cycles, sources)
        both = both[:, targets, np.arange(len(sources))]
        for edge, line in enumerate(lines):
            way = max(edge, edge + len(p), key=lambda column: (both[:, column] ** 2).sum())
            ax.plot(frequencies, both[:, way], ":", color=line.get_color(), linewidth=1.2)
            labels[edge] = f"{names[sources[way]]} – {names[targets[way]]}"
    legend = ax.legend(
        lines, ["edge"] * len(p), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    if model.order_:
        legend.set_title("dotted: from first to second")
        legend.get_title().set_fontsize(9)
    # Set afterwards, since a legend hides labels that start with an underscore.
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, size=9)
    kinds = "coherence: partial (solid), directed (dotted)" if model.order_ else "partial coherence"
    ax.set(xlim=model.band_, ylim=(0, 1), ylabel=kinds)
    ax.set_xlabel(f"frequency ({'Hz' if rate else 'cycles per step'})")
    return ax


def spread_size(strengths: pd.DataFrame) -> Size:
    return 9, 1 + 0.24 * min(strengths.shape[1], _MOST_SPREADS)


def plot_spread(model: LatentGraphicalModel, ax: Axes, strengths: pd.DataFrame) -> Axes:
    """Plot the strongest edges' strengths in each recording, beside those of the pooled fit."""
    edges, names = (
        model.edges_.head(_MOST_SPREADS),
        dict(zip(model.channels_, short_names(model), strict=True)),
    )
    values, rows = strengths.to_numpy()[:, : len(edges)], np.arange(len(edges))
    offsets = np.linspace(-0.2, 0.2, len(values))[:, None]
    ax.scatter(values, rows + offsets, s=12, color=PLAIN, alpha=0.5, linewidths=0)
    ax.vlines(edges["strength"], rows - 0.38, rows + 0.38, color="0.1")
    labels = [
        f"{names[p]} – {names[q]}" for p, q in zip(edges["source"], edges["target"], strict=True)
    ]
    label_channels(ax.yaxis, labels, 9)
    ax.set(xlim=(0, None), ylim=(len(edges) - 0.4, -0.6), xlabel="edge strength")
    return ax


def loadings_size(model: LatentGraphicalModel) -> Size:
    longest = max(map(len, short_names(model)))
    return width_for(model), 1.3 + 0.075 * longest + 0.7 * model.n_latent_


def plot_loadings(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """One row of bars for each driver, with its loading on each standardised channel.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax = axes_or_new(ax, loadings_size(model))
    if not model.n_latent_:
        return say(ax, "no hidden drivers")
    order, names = neighbourly_order(model), short_names(model)
    loadings = model.loadings_[order].T
    limit = np.abs(loadings).max()
    for row, bars in enumerate(loadings):
        ax.bar(
            range(len(order)),
            0.45 * bars / limit,
            0.8,
            -row,
            color=DRIVER,
            rasterized=len(order) > MOST_LABELS,
        )
        ax.axhline(-row, color="0.4", linewidth=0.6)
    label_channels(ax.xaxis, [names[channel] for channel in order], font_size(ax, len(order)), 90)
    drivers = [f"h{n} ({percentage(s)})" for n, s in enumerate(model.driver_strength_, start=1)]
    ax.set_yticks(-np.arange(len(drivers)), drivers, size=9)
    ax.set(xlim=(-0.6, len(order) - 0.4), ylim=(0.5 - len(drivers), 0.5))
    ax.set_title(f"the longest bar is a loading of {limit:.2f}", size=9, loc="right")
    return ax
