"""Diagnostic plots: model selection, the regularisation path, and the solver's convergence."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.report.canvas import CURVES, MARKED, PLAIN, axes_or_new, say

# For each stage of model selection: its heading, and the column of `candidates_` that it varies.
_STAGES = {
    "order": ("order", "order"),
    "drivers": ("number of hidden drivers", "n_latent"),
    "sparse_penalty": ("sparse penalty", "sparse_penalty"),
    # Only models that were saved in format version 1 have these stages.
    "rank_penalty": ("rank penalty", "rank_penalty"),
    "stepwise": ("polish", None),
    "refit": ("order", "order"),
}


def plot_selection(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """Each candidate's selection criterion minus the chosen model's, grouped by what was varied.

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
    ax, table = axes_or_new(ax, CURVES), model.candidates_
    chosen, converged = table["selected"].to_numpy(), table["converged"].to_numpy()
    with np.errstate(invalid="ignore"):
        excess = table["criterion"].to_numpy() - table["criterion"].to_numpy()[chosen]
    excess[chosen] = 0
    finite = np.isfinite(excess)
    ceiling = np.abs(excess[finite]).max() or 1
    excess[~finite], places, ticks = ceiling, np.arange(len(table)), []
    for stage, members in groupby(places, table["stage"].__getitem__):
        group, (heading, varied) = list(members), _STAGES[stage]
        ticks += [f"{table[varied][row]:.3g}" if varied else "" for row in group]
        ax.plot(group, excess[group], color="0.75", zorder=1)
        ax.axvline(group[-1] + 0.5, color="0.85", linewidth=0.8)
        heading = heading.replace(" ", "\n") if len(group) < len(table) / 7 else heading
        ax.text(
            float(np.mean(group)),
            1.02,
            heading,
            ha="center",
            size=9,
            transform=ax.get_xaxis_transform(),
        )
    for shown, label, style in (
        (converged & ~chosen, "candidate (edges / drivers)", {"color": PLAIN}),
        (~converged, "not converged", {"color": "0.4", "marker": "x"}),
        (chosen, "chosen", {"color": MARKED, "marker": "*", "s": 220}),
    ):
        if shown.any():
            ax.scatter(places[shown], excess[shown], label=label, zorder=2, **style)
    for place, edges, drivers in zip(places, table["n_edges"], table["n_latent"], strict=True):
        counts = f"{edges:.0f}/{drivers:.0f}"
        ax.annotate(
            counts, (place, excess[place]), (0, 9), textcoords="offset points", ha="center", size=8
        )
    linear = 10 ** np.floor(np.log10(ceiling) - 2)
    ax.set_yscale("symlog", linthresh=linear)
    ax.set_yticks([0, *linear * 10.0 ** np.arange(4)])
    ax.set_xticks(places, ticks, size=8)
    ax.set(xlim=(-0.5, len(table) - 0.5), ylim=(min(2 * excess.min(), -0.4 * linear), 4 * ceiling))
    ax.set_ylabel("criterion above the chosen one")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False, fontsize=9)
    return ax


def plot_convergence(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """The duality gap per channel against the iteration, for the chosen model's convex problem.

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
    ax, solution = axes_or_new(ax, CURVES), model.solution_
    points = [(point.iteration, point.gap) for point in solution.history if np.isfinite(point.gap)]
    if not points:
        return say(ax, "no bound on the optimum was found")
    iterations, gaps = np.transpose(points)
    ax.semilogy(iterations, gaps / len(model.channels_), "o-", color=PLAIN, label="certified gap")
    ax.axhline(solution.tol, color=MARKED, linestyle="--", label="tolerance")
    ax.set(xlabel="iteration", ylabel="gap per channel", xlim=(0, 1.05 * iterations[-1] + 1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize=9)
    return ax


def plot_path(solutions: Iterable[Solution], ax: Axes | None = None) -> Axes:
    """The number of edges against the sparse penalty, with one line for each rank penalty.

    A marker is filled if the solution has a low-rank part L, and is a cross if the solution is not
    certified optimal. If only the rank penalty varies, it takes the x axis. A penalty that is an
    array is shown by its mean.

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
    """The mean finite sparse penalty over pairs, and the rank penalty's mean diagonal at lag 0."""
    sparse, rank = map(np.asarray, (solution.problem.sparse_penalty, solution.problem.rank_penalty))
    if sparse.ndim:
        sparse = sparse[np.triu_indices(len(sparse), 1)]
        sparse = sparse[np.isfinite(sparse)] if np.isfinite(sparse).any() else np.array(np.inf)
    if rank.ndim > 1:
        rank = np.diag(rank[0] if rank.ndim == 3 else rank)
    return float(sparse.mean()), float(rank.mean())
