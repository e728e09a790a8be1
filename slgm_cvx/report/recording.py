"""The plot of the recording itself, with what the fit masked, split or transformed."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.recording.transform import Transform
from slgm_cvx.report.canvas import (
    EDGE_COLOUR,
    NEGATIVE,
    POSITIVE,
    Size,
    axes_or_new,
    font_size,
    label_channels,
    say,
    short_names,
)

# More boundaries than this would hide the traces.
_MOST_BOUNDARIES = 60


def recording_size(model: LatentGraphicalModel) -> Size:
    return 9, float(np.clip(1.3 + 0.3 * len(model.channels_), 2.5, 18))


def plot_recording(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """Every channel over time as it was given, with what was masked, split or transformed.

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
    ax, overview = axes_or_new(ax, recording_size(model)), model._model.overview
    if overview is None:
        return say(ax, "a saved model comes without a picture of its recording")
    bins, count = overview.masked.shape
    edges = np.linspace(0, model.n_samples_, bins + 1) - 0.5
    middles, half = (
        (edges[:-1] + edges[1:]) / 2,
        max(edges[1] - edges[0], model.n_samples_ / 250) / 2,
    )
    # The first channel is on top, so the axis runs downward.
    heights = (
        np.arange(count) + 0.9 * (128 - np.where(overview.ranges, overview.ranges, np.nan)) / 254
    )
    for trace in heights.T:
        ax.plot(middles.repeat(2), trace.ravel(), color=EDGE_COLOUR, linewidth=0.5, rasterized=True)
    corners = np.array([(-half, -0.5), (half, -0.5), (half, 0.5), (-half, 0.5)])
    boxes = [
        corners + np.array([middles[row], channel]) for row, channel in np.argwhere(overview.masked)
    ]
    if boxes:
        marks = PolyCollection(boxes, facecolor=POSITIVE, label="taken as missing", rasterized=True)
        ax.add_collection(marks)
    for rows, colour, label in (
        (overview.starts, "0.5", "a trial starts"),
        (overview.splits, NEGATIVE, "split at a jump in level"),
    ):
        if 0 < len(rows) <= _MOST_BOUNDARIES:
            ax.vlines(rows - 0.5, -0.5, count - 0.5, colour, linewidth=1.5, label=label, zorder=3)
    transform, size = model._model.transform, font_size(ax, count, vertical=True)
    names = [name + _done_to(transform, index) for index, name in enumerate(short_names(model))]
    label_channels(ax.yaxis, names, size)
    ax.set(xlim=edges[[0, -1]], ylim=(count - 0.5, -0.5), xlabel="row")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    return ax


def _done_to(transform: Transform, channel: int) -> str:
    scaling, terms = transform.scaling, transform.terms
    logged, differenced = scaling.log[channel], scaling.difference[channel]
    done = {
        "log-ratio": scaling.shares,
        "fitted as log-returns": logged and differenced,
        "fitted as logarithms": logged and not differenced,
        "fitted as differences": differenced and not logged,
        "normal scores": scaling.scored[channel],
        "detrended": terms.trend[channel],
        f"season {terms.season}": terms.season > 1,
    }
    words = ", ".join(word for word, is_done in done.items() if is_done)
    return f" ({words})" if words else ""
