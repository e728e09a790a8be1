"""The plot of the raw time series, with the changes that were made to it before the fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from slgm_cvx.core.messages import listed
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.report.canvas import (
    DRIVER,
    MARKED,
    PLAIN,
    Size,
    axes_or_new,
    font_size,
    label_channels,
    label_time,
    say,
    short_names,
)

# If there are more trial starts or splits than this, they are not drawn: they would hide the data.
_MOST_BOUNDARIES = 60
MOST_TRACES = 40


def recording_size(model: LatentGraphicalModel) -> Size:
    return 9, float(max(1.4 + 0.24 * min(len(model.channels_), MOST_TRACES), 2.5))


def plot_recording(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """The raw channels over time, marking values treated as missing and splits at level shifts.

    At most 40 channels are drawn: those with the most marks, and the earlier ones in a tie.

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
    ax, overview = axes_or_new(ax, recording_size(model)), model.result.overview
    if overview is None:
        return say(ax, "a saved model comes without a picture of its recording")
    shown = np.sort(np.argsort(-overview.masked.sum(axis=0), kind="stable")[:MOST_TRACES])
    masked, ranges = overview.masked[:, shown], overview.ranges[:, :, shown]
    bins, count = masked.shape
    edges = np.linspace(0, model.n_samples_, bins + 1) - 0.5
    middles, half = (
        (edges[:-1] + edges[1:]) / 2,
        max(edges[1] - edges[0], model.n_samples_ / 250) / 2,
    )
    # The first channel is on top, so the axis runs downward.
    heights = np.arange(count) + 0.9 * (128 - np.where(ranges, ranges, np.nan)) / 254
    for trace in heights.T:
        ax.plot(middles.repeat(2), trace.ravel(), color=PLAIN, linewidth=0.5, rasterized=True)
    corners = np.array([(-half, -0.5), (half, -0.5), (half, 0.5), (-half, 0.5)])
    boxes = [corners + np.array([middles[row], channel]) for row, channel in np.argwhere(masked)]
    if boxes:
        marks = PolyCollection(boxes, facecolor=MARKED, label="taken as missing", rasterized=True)
        ax.add_collection(marks)
    for rows, colour, label in (
        (overview.starts, "0.5", "a trial starts"),
        (overview.splits, DRIVER, "split at a jump in level"),
    ):
        if 0 < len(rows) <= _MOST_BOUNDARIES:
            ax.vlines(rows - 0.5, -0.5, count - 0.5, colour, linewidth=1.5, label=label, zorder=3)
    names = short_names(model)
    label_channels(ax.yaxis, [names[one] for one in shown], font_size(ax, count, vertical=True))
    ax.set(xlim=edges[[0, -1]], ylim=(count - 0.5, -0.5))
    label_time(ax, overview.dates)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    return ax


def scales_text(model: LatentGraphicalModel) -> str:
    """The transforms applied before the fit, such as "logarithms of all channels"; "" if none."""
    scaling, names = model.result.transform.scaling, np.array(model.channels_, object)
    logged, differenced = scaling.log != 0, scaling.difference
    kinds = {
        "log-ratios": np.full(len(names), scaling.shares),
        "log returns": logged & differenced,
        "logarithms": logged & ~differenced,
        "differences": differenced & ~logged,
        "normal scores": scaling.scored,
    }
    return "; ".join(
        f"{kind} of {'all channels' if chosen.all() else listed(names[chosen], quote=False)}"
        for kind, chosen in kinds.items()
        if chosen.any()
    )
