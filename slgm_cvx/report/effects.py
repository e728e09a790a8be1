"""The temporal and the contemporaneous network."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.wording import q_value_text
from slgm_cvx.report.canvas import axes_or_new, say
from slgm_cvx.report.network import Link, Network

#: Unless the model has its own false discovery rate, effects are drawn at this one.
DRAWN_RATE = 0.05


def plot_effects(
    model: LatentGraphicalModel,
    ax: Axes | None = None,
    lagged: bool = True,
    *,
    positions: Any = None,
) -> Axes:
    """The network of the effects whose q-value is at most the model's `fdr`, or else 0.05.

    The channels lie as in `plot_graph`. Lagged effects are in standard deviations.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.
    lagged
        Whether to draw the temporal network, with each pair's surest lag of 1 or more. Otherwise it
        is the contemporaneous one, at lag 0.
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
    """Surest first, with the channels by their positions, and coefficients in standard units."""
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
