"""Plots of a fitted model, the HTML report, and the folder of results. Loads Matplotlib.

Each plot takes the model, a comparison or a path of solutions, and Matplotlib axes, and returns
the axes. Without axes, it makes a figure of a size that suits the number of channels.
"""

from slgm_cvx.report.comparisons import plot_changes, plot_differences
from slgm_cvx.report.diagnostics import plot_convergence, plot_path, plot_selection
from slgm_cvx.report.graph import plot_effects, plot_graph
from slgm_cvx.report.page import html_report, write_results
from slgm_cvx.report.recording import plot_recording
from slgm_cvx.report.structure import plot_coherence, plot_loadings, plot_strengths

__all__ = [
    "html_report",
    "plot_changes",
    "plot_coherence",
    "plot_convergence",
    "plot_differences",
    "plot_effects",
    "plot_graph",
    "plot_loadings",
    "plot_path",
    "plot_recording",
    "plot_selection",
    "plot_strengths",
    "write_results",
]
