"""Helpers that the plots share: colours, figure sizes, and the labels and order of channels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex, to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.exports import printable
from slgm_cvx.recording.recording import date_texts, is_chronological

POSITIVE, NEGATIVE, DRIVER = "#1f5fa8", "#c8500a", "#6b4a9b"
#: The colours of unsigned quantities: one for the data, and one for highlights.
PLAIN, MARKED = "#2b4a6b", "#d9730d"
# Beyond this many channels, names would overlap at any size that can be read.
MOST_LABELS = 100
_LONGEST_NAME = 22

Size = tuple[float, float]
CURVES: Size = (9, 3.8)


def axes_or_new(ax: Axes | None, size: Size) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot as plt  # the report itself needs no backend

    return plt.subplots(figsize=size, layout="constrained")[1]


def tint(share: float) -> str:
    """White at `share` 0, to a shade of the drivers' colour at 1 that keeps black text legible."""
    return to_hex(tuple(1 - 0.6 * np.sqrt(share) * (1 - np.array(to_rgb(DRIVER)))))


def label_time(ax: Axes, dates: pd.DatetimeIndex | None) -> None:
    """Label an x axis whose unit is the row number, with round dates if the rows have dates."""
    if dates is None or not is_chronological(dates):
        ax.set_xlabel("row")
        return
    numbers = date2num(dates.tz_localize(None))
    locator = AutoDateLocator(minticks=3, maxticks=9)
    ticks = np.asarray(locator.tick_values(num2date(numbers[0]), num2date(numbers[-1])))
    ticks = ticks[(ticks >= numbers[0]) & (ticks <= numbers[-1])]
    rows = np.interp(ticks, numbers, np.arange(len(dates)))
    # In a gap of the recording, several ticks fall on nearly the same row. Keep only the last.
    apart = np.diff(rows, append=np.inf) > len(dates) / 14
    formatter = ConciseDateFormatter(locator)
    ax.set_xticks(rows[apart], formatter.format_ticks(ticks[apart]))
    ax.set_xlabel(" to ".join(date_texts(dates[[0, -1]], dates)))


def width_for(model: LatentGraphicalModel) -> float:
    """A figure width, in inches, that leaves room for each channel's name."""
    return float(np.clip(2 + 0.125 * len(model.channels_), 9, 15))


def short_names(model: LatentGraphicalModel) -> list[str]:
    return [shortened(name) for name in model.channels_]


def shortened(name: object) -> str:
    """A long name loses its middle, since names usually differ at the ends."""
    text, half = printable(name), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def font_size(ax: Axes, count: int, *, vertical: bool = False) -> float:
    """The font size, in points, at which `count` names fit along the axes."""
    box = ax.get_window_extent()
    points = (box.height if vertical else box.width) * 72 / ax.figure.dpi
    return float(np.clip(0.8 * points / min(count, MOST_LABELS), 4, 10))


def label_channels(axis: Axis, names: Sequence[str], size: float, rotation: float = 0) -> None:
    step = -(-len(names) // MOST_LABELS)
    axis.set_ticks(
        range(0, len(names), step), names[::step], size=size, rotation=rotation, parse_math=False
    )
    axis.set_tick_params(length=0)


def strength_matrix(model: LatentGraphicalModel, *, signed: bool = False) -> Array:
    position = {name: index for index, name in enumerate(model.channels_)}
    edges, matrix = model.edges_, np.zeros((len(position), len(position)))
    p, q = ([position[name] for name in edges[end]] for end in ("source", "target"))
    matrix[p, q] = matrix[q, p] = (edges["strength"] * edges["sign"] ** int(signed)).to_numpy(float)
    return matrix


def neighbourly_order(model: LatentGraphicalModel) -> Array:
    """The channels in an order that puts linked ones side by side, and those with no edge last."""
    strengths = strength_matrix(model)
    linked, alone = (np.flatnonzero(strengths.any(axis=0) == has) for has in (True, False))
    if len(linked) < 3:
        return np.concatenate([linked, alone])
    weights = strengths[np.ix_(linked, linked)] ** 2
    degrees = np.sqrt(weights.sum(axis=0)) + 1e-12
    # Cluster the channels by the cosine distance between their rows of a random-walk kernel.
    reach = np.linalg.inv(np.eye(len(linked)) - 0.9 * weights / np.outer(degrees, degrees))
    tree = linkage(pdist(reach, "cosine").clip(0), "average", optimal_ordering=len(linked) < 500)
    return np.concatenate([linked[leaves_list(tree)], alone])


def say(ax: Axes, words: str) -> Axes:
    """Write a sentence on the axes, in place of a plot that would be empty."""
    ax.text(0.5, 0.5, words, ha="center", va="center", color="0.4", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
