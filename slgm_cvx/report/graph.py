"""Plots of the graph with its hidden drivers, and of the temporal and contemporaneous networks."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.wording import edge_text, ordered_ends, percentage, q_value_text
from slgm_cvx.report.canvas import DRIVER, Size, axes_or_new, say, tint
from slgm_cvx.report.network import DASHES, Link, Network, titled

_DRIVER_LAYER = 95
# About how many lines join drivers to channels; and the least loading drawn after the top two.
_MOST_LINES, _FAINT_LOADING = 14, 0.15
#: Unless the model has its own false discovery rate, effects are drawn at this one.
DRAWN_RATE = 0.05


def _network(model: LatentGraphicalModel, positions: Any) -> Network:
    return Network(model, positions, _DRIVER_LAYER * bool(model.n_latent_))


def graph_size(model: LatentGraphicalModel, positions: Any = None) -> Size:
    return _network(model, positions).size


def plot_graph(
    model: LatentGraphicalModel, ax: Axes | None = None, *, positions: Any = None
) -> Axes:
    """The channels and their edges, with the hidden drivers above them.

    Up to 12 channels lie on a ring. More are placed so that linked ones are near each other. With
    over 150, only those with the largest total edge strength are named. A darker channel has more
    of its variance explained by the drivers.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.
    positions
        Where to draw the channels, such as the places of electrodes or stations: a mapping from
        each name to (x, y), a table with the names as its index, or an array of shape (m, 2).

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    network, names = _network(model, positions), model.channels_
    network.place(ax := axes_or_new(ax, network.size))
    numbers, links, keys = {name: n for n, name in enumerate(names)}, [], list[Artist]()
    for edge in model.edges_.to_dict("records"):
        start, end = (numbers[name] for name in ordered_ends(edge))
        value, title = edge["sign"] * edge["strength"], edge_text(edge, model.sampling_rate_)
        links.append(Link(start, end, value, edge["leader"] is not None, title))
    if links:
        keys += network.draw_links(ax, links, "strength")
    if any(link.is_directed for link in links):
        keys.append(Line2D([], [], color="0.3", marker=">", label="from the leader"))
    shares, titles = (model.loadings_**2).sum(axis=1).clip(max=1), list(map(str, names))
    if model.n_latent_:
        keys += _draw_drivers(ax, network, model.loadings_, model.driver_strength_)
        share = percentage(shares.max())
        keys.append(Patch(color=tint(shares.max()), label=f"drivers carry {share} of the variance"))
        titles = [f"{n}: drivers carry {percentage(s)}" for n, s in zip(names, shares, strict=True)]
    network.draw_channels(ax, titles, list(map(tint, shares)))
    network.draw_legend(ax, keys)
    return ax


def _draw_drivers(ax: Axes, network: Network, loadings: Array, strengths: Array) -> list[Artist]:
    """Draw each driver, with lines to the channels on which it has the largest loadings."""
    count, sizes = len(strengths), np.abs(loadings)
    # Space the drivers evenly, ordered by the loading-weighted mean x of the channels.
    centres = network.points[:, 0] @ sizes**4 / np.maximum((sizes**4).sum(axis=0), 1e-300)
    places, height = (np.argsort(np.argsort(centres)) + 0.5) / count, network.height - 36
    circle = {"boxstyle": "circle", "facecolor": tint(0.6), "edgecolor": DRIVER, "linewidth": 1.5}
    for driver, x in enumerate(network.width * places):
        ranked = np.argsort(-sizes[:, driver])[: max(_MOST_LINES // count, 3)]
        for channel in ranked[
            sizes[ranked, driver] >= min(_FAINT_LOADING, sizes[ranked[1], driver])
        ]:
            loading, end = loadings[channel, driver], network.points[channel]
            look: dict[str, Any] = {"linestyle": "solid" if loading > 0 else DASHES, "alpha": 0.55}
            (line,) = ax.plot(
                [x, end[0]], [height, end[1]], color=DRIVER, lw=0.5 + abs(loading), zorder=0, **look
            )
            titled(line, f"h{driver + 1} on {network.names[channel]}: loading {loading:.2f}")
        centred: dict[str, Any] = {"ha": "center", "va": "center", "size": 9, "in_layout": False}
        share = percentage(strengths[driver])
        node = ax.text(x, height, f"h{driver + 1}", bbox=circle, **centred)
        titled(node, f"hidden driver {driver + 1}: {share} of the variance")
        ax.text(x, height + 24, share + " of the variance" * (count < 5), **centred)
    return [Line2D([], [], color=DRIVER, lw=1, label="a driver's largest loadings")]


def plot_effects(
    model: LatentGraphicalModel,
    ax: Axes | None = None,
    lagged: bool = True,
    *,
    positions: Any = None,
) -> Axes:
    """The network of the effects whose q-value is at most the model's `fdr`, or else 0.05.

    The layout is that of `plot_graph`. Lagged effects are standardised VAR coefficients.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.
    lagged
        Whether to draw the temporal network, with each ordered pair's most significant lag of 1 or
        more. Otherwise the contemporaneous network is drawn: the partial correlations at lag 0.
    positions
        As in `plot_graph`.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    network, table, names = Network(model, positions), drawn_effects(model, lagged), model.channels_
    ax, links = axes_or_new(ax, network.size), []
    if table.empty:
        return say(ax, f"no {'lagged' if lagged else 'simultaneous'} effect is significant")
    for row in table.to_dict("records"):
        start, end, value = row["source"], row["target"], row["standardised"]
        pair = f"{names[start]} {'on' if lagged else 'with'} {names[end]}"
        title = f"{pair}: {value:.2f} at lag {row['lag']}, q-value {q_value_text(row['q_value'])}"
        links.append(Link(start, end, value, lagged, title))
    network.place(ax)
    keys = network.draw_links(ax, links, "effect" if lagged else "partial correlation")
    network.draw_channels(ax, list(map(str, names)), ["white"] * len(names))
    network.draw_legend(ax, keys)
    return ax


def drawn_effects(model: LatentGraphicalModel, lagged: bool) -> pd.DataFrame:
    """Each ordered pair's most significant effect, standardised, with channels as indices."""
    if (table := model.effects_) is None:
        return pd.DataFrame()
    table = table[((table["lag"] > 0) == lagged) & (table["q_value"] <= (model.fdr or DRAWN_RATE))]
    positions = {name: position for position, name in enumerate(model.channels_)}
    source, target = (table[end].map(positions).to_numpy(int) for end in ("source", "target"))
    scale = model.result.transform.scale
    table = table.assign(
        source=source,
        target=target,
        standardised=table["coefficient"] * (scale[source] / scale[target] if lagged else 1),
        doubt=table["standard_error"] / table["coefficient"].abs(),
    )
    return table.sort_values("doubt").drop_duplicates(["source", "target"])
