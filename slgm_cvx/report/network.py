"""The layout and drawing of a graph of channels: on a ring, on a grid, or at given positions.

`on_ring` and `on_grid` give coordinates in the unit square. Lengths are in points (1/72 inch).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from unicodedata import east_asian_width

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, PathPatch, Polygon
from matplotlib.path import Path
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from slgm_cvx.core.arrays import Array, real_array
from slgm_cvx.core.messages import listed
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.recording.recording import Label
from slgm_cvx.report.canvas import (
    NEGATIVE,
    POSITIVE,
    Size,
    neighbourly_order,
    short_names,
    strength_matrix,
)

DASHES: Any = (0, (2.2, 1.3))
_SIGNS: list[tuple[int, str, Any]] = [(1, POSITIVE, "solid"), (-1, NEGATIVE, DASHES)]
# The most channels that are laid out on a ring, and the most for which all may be labelled.
_MOST_ON_RING, _MOST_NAMED = 12, 150
# The strongest links are bold, and the rest faint: this many per channel, and at least this many.
_BOLD_LINKS, _LEAST_BOLD = 1.5, 30
_MOST_HUBS = 25
# The sideways offsets that are tried for a link's Bézier control point, relative to its length.
# No two are opposite, so a link and its reverse never coincide.
_BENDS = np.array([0.08, -0.14, 0.22, -0.3, 0.4, -0.5, 0.62, -0.75])
_STRESS_STEPS = 120
# The number of grid points per channel. The spare ones keep clusters apart.
_ROOM = 1.35


@dataclass(frozen=True)
class Link:
    """An edge or an arrow from channel `start` to `end`. Its `value` sets its colour and width."""

    start: int
    end: int
    value: float
    is_directed: bool
    title: str


def titled(artist: Artist, title: str) -> None:
    """Give the artist a tooltip in the HTML report."""
    artist.set(gid="titled", label=title)


def text_width(text: str, size: float) -> float:
    """A slight overestimate of the text's width in common fonts of this `size`."""
    ems = (
        1 if east_asian_width(c) in "WF" or c in "MWm@%…" else 0.64 + c.isupper() / 10 for c in text
    )
    return size * sum(ems)


class Network:
    """The layout of a model's channels. `headroom` is left free above them."""

    def __init__(self, model: LatentGraphicalModel, positions: Any, headroom: float = 0) -> None:
        self.names, self._headroom, count = short_names(model), headroom, len(model.channels_)
        self.result, self._given = model, None
        if positions is not None:
            self._given = checked_positions(positions, model.channels_)
        self.font = 10.0 if count <= _MOST_ON_RING else 9.0 if count <= 60 else 8.0
        self._boxes = np.array([(text_width(n, self.font) + 7, self.font + 8) for n in self.names])
        # A grid's cell leaves room for the links beside the longest name.
        cell = np.array([self._boxes[:, 0].max() + 16, np.interp(count, (20, 100), (70, 42))])
        cell = np.maximum(cell, 44) if count <= _MOST_NAMED else np.array([30.0, 25.0])
        self._columns = max(round(np.sqrt(1.9 * count * cell[1] / cell[0])), 2)
        width = max((self._columns + 0.5) * cell[0], 620)
        height = grid_rows(count, self._columns) * cell[1]
        if self._given is not None:
            spans = np.ptp(self._given, axis=0) + 1e-300
            height = float(np.clip(width * spans[1] / spans[0], 120, 0.9 * width))
        elif count <= _MOST_ON_RING:
            # This width fits a phone, unless the names are long.
            width, height = max(430, 4.2 * self._boxes[:, 0].max()), 110 + 17 * count
        self._key_columns, self._footer = (4, 40) if width > 600 else (2, 66)
        self.size: Size = width / 72, (height + headroom + self._footer) / 72

    def place(self, ax: Axes) -> None:
        """Set the axes' units to points, and give the channels their places within them."""
        box, model = ax.get_window_extent(), self.result
        self.width, self.height = np.array([box.width, box.height]) * 72 / ax.figure.dpi
        ax.set(xlim=(0, self.width), ylim=(0, self.height))
        ax.set_axis_off()
        is_named = len(self.names) <= _MOST_NAMED
        margin = np.array([self._boxes[:, 0].max() / 2 + 4 if is_named else 24, 22])
        low = margin + np.array([0, self._footer])
        room = np.maximum([self.width, self.height - self._headroom] - margin - low, 1)
        if self._given is not None:  # a map keeps its proportions
            spans = np.ptp(self._given, axis=0) + 1e-300
            centred = self._given - self._given.min(axis=0) - spans / 2
            unit = 0.5 + centred / (spans / room).max() / room
        elif len(self.names) <= _MOST_ON_RING:
            unit = on_ring(neighbourly_order(model))
            unit[:, 0] = 0.5 + (unit[:, 0] - 0.5) * min(2.2 * room[1] / room[0], 1)
        else:
            unit = on_grid(strength_matrix(model), self._columns)
        self.points: Array = low + unit * room

    def draw_channels(self, ax: Axes, titles: list[str], colours: list[Any]) -> None:
        """Draw labelled boxes if they fit, or else dots with as many labels as fit."""
        gaps = np.abs(self.points[:, None] - self.points) - (self._boxes[:, None] + self._boxes) / 2
        boxed = len(self.names) <= _MOST_NAMED and (gaps.max(axis=2) < 0).sum() == len(self.names)
        for point, name, title, colour in zip(
            self.points, self.names, titles, colours, strict=True
        ):
            look = {"facecolor": colour, "edgecolor": "0.25", "linewidth": 0.7}
            if boxed:
                titled(self._name(ax, point, name, {"boxstyle": "round,pad=0.3", **look}), title)
            else:
                titled(ax.add_patch(Circle(point, 3.2, zorder=4, **look)), title)
        if not boxed:
            self._name_dots(ax)

    def _name_dots(self, ax: Axes) -> None:
        """Label the dots in order of total edge strength, skipping labels that would overlap."""
        ranked = np.argsort(-strength_matrix(self.result).sum(axis=0), kind="stable")
        taken, sizes = np.empty((0, 4)), self._boxes - [4, 5]
        look = {
            "boxstyle": "round,pad=0.1",
            "facecolor": "white",
            "edgecolor": "none",
            "alpha": 0.9,
        }
        for channel in ranked[: None if len(ranked) <= _MOST_NAMED else _MOST_HUBS]:
            size = sizes[channel]
            for way in ((0, 1), (0, -1), (1, 0), (-1, 0)):
                centre = self.points[channel] + np.array(way) * (size / 2 + 4)
                gaps = np.abs(taken[:, :2] - centre) - (taken[:, 2:] + size) / 2
                if (gaps.max(axis=1) > 0).all() and size[0] / 2 < centre[0] < self.width - size[
                    0
                ] / 2:
                    self._name(ax, centre, self.names[channel], look)
                    taken = np.r_[taken, [[*centre, *size]]]
                    break

    def _name(self, ax: Axes, point: Array, name: str, box: dict[str, Any]) -> Artist:
        x, y = point
        place: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 5, "in_layout": False}
        return ax.text(x, y, name, size=self.font, parse_math=False, bbox=box, **place)

    def draw_links(self, ax: Axes, links: list[Link], noun: str) -> list[Artist]:
        """Draw the links, wider if stronger and dashed if negative. Return the legend's handles."""
        links = sorted(links, key=lambda link: -abs(link.value))
        bold = links[: max(int(_BOLD_LINKS * len(self.names)), _LEAST_BOLD)]
        largest, widest = abs(links[0].value) or 1, 4.5 if len(self.names) <= _MOST_NAMED else 2.8

        def width(value: float) -> float:
            return float(1 + (widest - 1) * (abs(value) / largest) ** 1.5)

        for rank, link in reversed(list(enumerate(links))):
            look: dict[str, Any] = {"linewidth": width(link.value), "zorder": 2}
            if rank >= len(bold):
                look = {"linewidth": 0.7, "alpha": 0.4, "zorder": 1}
            look["color"] = POSITIVE if link.value > 0 else NEGATIVE
            self._draw_link(ax, link, look, "solid" if link.value > 0 else DASHES)

        sizes = {f"{abs(one.value):.2f}": width(one.value) for one in (bold[0], bold[-1])}
        keys: list[Artist] = [
            Line2D([], [], color="0.3", lw=size, label=f"{noun} {text}")
            for text, size in sizes.items()
        ]
        if links[len(bold) :]:
            keys.append(
                Line2D([], [], color="0.6", lw=0.7, label=f"{len(links) - len(bold)} weaker")
            )
        for sign, colour, style in _SIGNS:
            if any(link.value * sign > 0 for link in links):
                label = "positive" if sign > 0 else "negative"
                keys.append(Line2D([], [], color=colour, lw=2, linestyle=style, label=label))
        return keys

    def _draw_link(self, ax: Axes, link: Link, look: dict[str, Any], style: Any) -> None:
        start, end = self.points[[link.start, link.end]]
        if link.start == link.end:
            loop = Circle(start + np.array([0, 12]), 8, fill=False, linestyle=style, **look)
            titled(ax.add_patch(loop), link.title)
            return
        along = (end - start) / (length := np.linalg.norm(end - start) + 1e-9)
        across = along[::-1] * [1, -1]
        controls = (start + end) / 2 + np.outer(_BENDS * min(length, 240), across)
        control = controls[self._clearest(link, controls)]
        path = Path([start, control, end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        titled(ax.add_artist(PathPatch(path, fill=False, linestyle=style, **look)), link.title)
        if link.is_directed:
            # The arrowhead is at the midpoint, since arrowheads would pile up at the nodes.
            middle, size = (start + end) / 4 + control / 2, 1.5 + 1.1 * look["linewidth"]
            corners = [1.2 * along, 0.9 * across - along, -0.9 * across - along]
            head: dict[str, Any] = look | {"linewidth": 0}
            ax.add_artist(Polygon(middle + size * np.array(corners), **head))

    def _clearest(self, link: Link, controls: Array) -> int:
        """The index of the control point whose curve best avoids other labels and the borders."""
        if len(self.names) > _MOST_NAMED:
            return 0
        ends, t = [link.start, link.end], np.linspace(0.06, 0.94, 19)[:, None]
        start, end = self.points[ends]
        curves = (1 - t) ** 2 * start + 2 * t * (1 - t) * controls[:, None] + t**2 * end
        others, boxes = (np.delete(one, ends, axis=0) for one in (self.points, self._boxes))
        hidden = (np.abs(curves[:, :, None] - others) < boxes / 2 + 2).all(axis=3).sum(axis=(1, 2))
        outside = (curves < [0, self._footer]) | (curves > [self.width, self.height])
        return int(np.argmin(hidden + 2 * outside.sum(axis=(1, 2))))

    def draw_legend(self, ax: Axes, keys: list[Artist]) -> None:
        if keys:
            place: dict[str, Any] = {
                "loc": "lower center",
                "borderaxespad": 0,
                "ncols": self._key_columns,
            }
            ax.legend(handles=keys, frameon=False, fontsize=9, handlelength=2.6, **place).set(
                in_layout=False
            )


def on_ring(order: Array) -> Array:
    """Coordinates on a circle, with the channels clockwise in this `order` from the top left."""
    angles = np.pi / 2 - 2 * np.pi * (np.argsort(order) - 0.5) / len(order)
    places: Array = (1 + np.column_stack([np.cos(angles), np.sin(angles)])) / 2
    return places


def grid_rows(count: int, columns: int) -> int:
    return max(int(np.ceil(_ROOM * count / columns)), 2)


def on_grid(strengths: Array, columns: int) -> Array:
    """Coordinates on a staggered grid, with linked channels close and small components last."""
    rows = grid_rows(len(strengths), columns)
    row, column = np.divmod(np.arange(rows * columns), columns)
    # The rows run back and forth, so that consecutive places are always near each other.
    column = np.where(row % 2, columns - 1 - column, column)
    places = np.c_[(column + row % 2 / 2) / (columns - 0.5), 1 - row / (rows - 1)]
    components = connected_components(strengths, directed=False)[1]
    sizes = np.bincount(components)[components]
    linked, ranked = sizes > (3 if len(sizes) > 60 else 1), np.lexsort((components, -sizes))
    free, result = len(places) - (~linked).sum(), np.empty((len(strengths), 2))
    result[ranked[linked.sum() :]] = places[free:]
    if linked.any():
        wanted = _least_stress(strengths[np.ix_(linked, linked)])
        # Rescale to the grid's spread, then match channels to grid points by linear assignment.
        wanted = wanted / (wanted.std(axis=0) + 1e-9) * places[:free].std(axis=0)
        costs = cdist(wanted + places[:free].mean(axis=0), places[:free], "sqeuclidean")
        result[linked] = places[linear_sum_assignment(costs)[1]]
    return result


def _least_stress(strengths: Array) -> Array:
    """The Kamada–Kawai layout, whose distances approximate the lengths of shortest paths."""
    lengths = np.where(strengths > 0, 1.6 - strengths / strengths.max(), 0)
    distances = shortest_path(lengths, directed=False)
    distances = np.minimum(distances, 1 + distances[np.isfinite(distances)].max()).astype(
        np.float32
    )
    squares = distances**2 - (distances**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    # Start from classical multidimensional scaling. A fixed jitter separates coincident points.
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2)
    points += np.sin(np.outer(np.arange(len(points)), [1, 2])) / 10
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    weights /= weights.sum(axis=1, keepdims=True)
    for _ in range(_STRESS_STEPS):
        pushes = weights * distances / (cdist(points, points) + 1e-9)
        moved = (weights - pushes) @ points + pushes.sum(axis=1, keepdims=True) * points
        points = 0.2 * points + 0.8 * moved
    centred: Array = points - points.mean(axis=0)
    return centred


def checked_positions(positions: Any, channels: list[Label]) -> Array:
    """The user's x and y for each channel, from a mapping, a table or an array."""
    if isinstance(positions, pd.DataFrame):
        positions = dict(zip(positions.index, positions.to_numpy(), strict=True))
    if isinstance(positions, Mapping):
        if lacking := [name for name in channels if name not in positions]:
            raise ValueError(f"positions has no x and y for {listed(lacking)}")
        positions = [positions[name] for name in channels]
    points = real_array(positions, "positions")
    if points.shape != (len(channels), 2) or not np.isfinite(points).all():
        raise ValueError(
            f"positions must have a finite x and y for each of {len(channels)} channels"
        )
    return points
