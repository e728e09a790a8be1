"""The temporal and the contemporaneous network, with the channels on a circle."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.report.canvas import (
    EDGE_COLOUR,
    POSITIVE,
    Size,
    axes_or_new,
    neighbourly_order,
    say,
    short_names,
)

EFFECTS_SIZE: Size = (6.5, 5.5)
#: Unless the model has its own false discovery rate, effects are drawn at this one.
DRAWN_RATE = 0.05
_MOST_CHANNELS, _MOST_NUMBERS = 40, 24


def plot_effects(model: LatentGraphicalModel, ax: Axes | None = None, lagged: bool = True) -> Axes:
    """The network of the effects whose q-value is at most the model's `fdr`, or else 0.05.

    Of more than 40 channels, those with the surest effects on others are drawn.

    Parameters
    ----------
    model
        A fitted estimator.
    ax
        The Matplotlib axes to draw on. By default a new figure of a suitable size is made.
    lagged
        Whether to draw the temporal network, with each pair's surest lag of 1 or more. Otherwise it
        is the contemporaneous one, at lag 0.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    ax, table = axes_or_new(ax, EFFECTS_SIZE), _drawn_effects(model, lagged)
    if table.empty:
        return say(ax, f"no {'lagged' if lagged else 'simultaneous'} effect is significant")
    ranked = table.sort_values("is_own", kind="stable")[["source", "target"]].to_numpy().ravel()
    kept = set(pd.unique(np.r_[ranked, : len(model.channels_)])[:_MOST_CHANNELS])
    order = [channel for channel in neighbourly_order(model) if channel in kept]
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(order)) / len(order)
    places = dict(zip(order, np.c_[np.cos(angles), np.sin(angles)], strict=True))
    names, loop = short_names(model), min(0.09, 2 / len(order))
    for channel, (x, y) in places.items():
        ax.plot(x, y, "o", color="0.2", markersize=5, zorder=3)
        across = "center" if abs(x) < 0.05 else "left" if x > 0 else "right"
        x, y = (1.08 + 2 * loop) * np.array([x, y])
        ax.text(x, y, names[channel], ha=across, va="center", size=9, parse_math=False)

    table = table[table["source"].isin(kept) & table["target"].isin(kept)]
    for row in table.to_dict("records"):
        start, end = places[row["source"]], places[row["target"]]
        colour = EDGE_COLOUR if row["coefficient"] > 0 else POSITIVE
        width = 0.6 + 4 * min(abs(row["standardised"]), 1)
        if row["is_own"]:
            ax.add_patch(Circle(start * (1 + loop), loop, fill=False, color=colour, lw=width))
            continue
        bend = 0.15 * lagged
        style = {"arrowstyle": "-|>" if lagged else "-", "connectionstyle": f"arc3,rad={bend}"}
        ax.add_patch(
            FancyArrowPatch(start, end, color=colour, lw=width, mutation_scale=14, **style)  # type: ignore[arg-type]
        )
        if (~table["is_own"]).sum() <= _MOST_NUMBERS:
            x, y = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
            text = f"{row['standardised']:.2f}" + f" at lag {row['lag']}" * (row["lag"] > 1)
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(x, y, text, ha="center", va="center", size=8, bbox=box)
    signs = {"positive": EDGE_COLOUR, "negative": POSITIVE}
    keys = [Line2D([], [], color=colour, label=label) for label, colour in signs.items()]
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    ax.set(xlim=(-1.7, 1.7), ylim=(-1.4, 1.4), aspect="equal")
    ax.set_axis_off()
    return ax


def _drawn_effects(model: LatentGraphicalModel, lagged: bool) -> pd.DataFrame:
    """Surest first, with the channels by their positions, and coefficients in standard units."""
    if (table := model.effects_) is None:
        return pd.DataFrame()
    table = table[((table["lag"] > 0) == lagged) & (table["q_value"] <= (model.fdr or DRAWN_RATE))]
    positions = {name: position for position, name in enumerate(model.channels_)}
    source, target = (table[end].map(positions).to_numpy(int) for end in ("source", "target"))
    scale = model._model.transform.scale
    table = table.assign(
        source=source,
        target=target,
        is_own=source == target,
        standardised=table["coefficient"] * (scale[source] / scale[target] if lagged else 1),
        doubt=table["standard_error"] / table["coefficient"].abs(),
    )
    return table.sort_values("doubt").drop_duplicates(["source", "target"])
