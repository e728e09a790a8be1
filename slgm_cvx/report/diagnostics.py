"""Plots of how the model was found: the candidates, and the solver's progress."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.report.canvas import CURVES, MARKED, PLAIN, axes_or_new, say

# For each stage of the search: its heading, and the column that it varies.
_STAGES = {
    "order": ("order", "order"),
    "drivers": ("number of hidden drivers", "n_latent"),
    "sparse_penalty": ("sparse penalty", "sparse_penalty"),
    # Only models of format version 1 have these.
    "rank_penalty": ("rank penalty", "rank_penalty"),
    "stepwise": ("polish", None),
    "refit": ("order", "order"),
}


def plot_selection(model: LatentGraphicalModel, ax: Axes | None = None) -> Axes:
    """Each candidate's criterion above that of the chosen one, by what was varied to reach it.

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
    """The certified gap per channel during the solve of the chosen problem.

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
