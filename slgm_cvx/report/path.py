"""The plot of a path of penalties."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.report.canvas import CURVES, axes_or_new


def plot_path(solutions: Iterable[Solution], ax: Axes | None = None) -> Axes:
    """The number of edges against the sparse penalty, with one line for each rank penalty.

    A marker is filled where the solution has an L, and a cross where it is not certified. If only
    the rank penalty varies, it is the one along the axis. An array is shown by its mean.

    Parameters
    ----------
    solutions
        As from `solve_path`.
    ax
        The Matplotlib axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    solutions = list(solutions)
    if not (solutions and all(isinstance(one, Solution) for one in solutions)):
        raise ValueError("solutions must be a list of at least one Solution, as from solve_path")
    ax, names = axes_or_new(ax, CURVES), ["sparse penalty", "rank penalty"]
    along, across = np.transpose([_penalties(one) for one in solutions])
    if len(set(along)) == 1 < len(set(across)):
        along, across, names = across, along, names[::-1]
    finite = np.isfinite(along)
    # An infinite penalty is drawn one step beyond the others.
    along = np.where(finite, along, 2 * along[finite].max(initial=0) or 1)
    edges = np.array([len(one.edges) for one in solutions])
    certified = np.array([one.status is Status.OPTIMAL for one in solutions])
    has_low_rank = np.array([one.low_rank.any() for one in solutions])
    levels = np.unique(across)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(levels)))
    for level, colour in zip(levels, colours, strict=True):
        line = np.flatnonzero(across == level)
        line = line[np.argsort(along[line])]
        ax.plot(along[line], edges[line], color=colour, label=f"{names[1]} {level:.3g}")
    own = colours[np.searchsorted(levels, across)]
    for label, chosen, marker, filled in (
        ("with L", certified & has_low_rank, "o", True),
        ("L = 0", certified & ~has_low_rank, "o", False),
        ("not certified", ~certified, "X", False),
    ):
        if chosen.any():
            style = {"facecolors": own[chosen] if filled else "white", "edgecolors": own[chosen]}
            ax.scatter(along[chosen], edges[chosen], marker=marker, zorder=3, **style)
            ax.scatter([], [], c="0.3" if filled else "white", marker=marker, ec="0.3", label=label)
    if along.min() > 0 and (spread := along.max() / along.min()) >= 8:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if spread < 1e3 else (1,)))
        ax.xaxis.set_minor_locator(NullLocator())
    if not finite.all():
        ax.annotate("∞", (along.max(), 1.02), xycoords=("data", "axes fraction"), ha="center")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=names[0], ylabel="edges")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _penalties(solution: Solution) -> tuple[float, float]:
    """The mean penalty of the pairs that are allowed, and the mean of the diagonal of W_0."""
    sparse, rank = map(np.asarray, (solution.problem.sparse_penalty, solution.problem.rank_penalty))
    if sparse.ndim:
        sparse = sparse[np.triu_indices(len(sparse), 1)]
        sparse = sparse[np.isfinite(sparse)] if np.isfinite(sparse).any() else np.array(np.inf)
    if rank.ndim > 1:
        rank = np.diag(rank[0] if rank.ndim == 3 else rank)
    return float(sparse.mean()), float(rank.mean())
