"""The HTML report of a fit."""

from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.wording import penalties_text, tie_text
from slgm_cvx.report.canvas import CURVES, Size
from slgm_cvx.report.diagnostics import plot_convergence, plot_selection
from slgm_cvx.report.effects import DRAWN_RATE, EFFECTS_SIZE, plot_effects
from slgm_cvx.report.graph import graph_size, plot_graph
from slgm_cvx.report.recording import plot_recording, recording_size
from slgm_cvx.report.rendering import image, rendered
from slgm_cvx.report.structure import (
    loadings_size,
    plot_coherence,
    plot_loadings,
    plot_spread,
    plot_strengths,
    spread_size,
    strengths_size,
)

Plot = Callable[[LatentGraphicalModel, Axes], Axes]


def html_report(
    model: LatentGraphicalModel,
    *,
    title: str = "Graphical model",
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    strengths: pd.DataFrame | None = None,
) -> str:
    """The plots, the edges and the certificate as one page that needs no network.

    Parameters
    ----------
    model
        A fitted estimator.
    title
        The page's heading.
    notes, warnings
        Texts to show beside the model's own warnings, such as those of `read_series`.
    strengths
        The table from the model's `strengths`, whose spread over recordings is then shown.

    Returns
    -------
    str
        The HTML.
    """
    sizes: dict[Plot, Size] = {
        plot_graph: graph_size(model),
        plot_recording: recording_size(model),
        plot_strengths: strengths_size(model),
        plot_coherence: CURVES,
        plot_loadings: loadings_size(model),
        plot_selection: CURVES,
        plot_convergence: (7, 3),
    }
    images = {plot.__name__: image(plot, model, size) for plot, size in sizes.items()}
    for name, lagged in (("temporal", True), ("contemporaneous", False)):
        if model.effects_ is not None:
            images[name] = image(partial(plot_effects, lagged=lagged), model, EFFECTS_SIZE)
    if strengths is not None and strengths.size:
        spread = partial(plot_spread, strengths=strengths)
        images["plot_spread"] = image(spread, model, spread_size(strengths))
    return rendered(
        "fit.html",
        model,
        warnings,
        title=title,
        edges=model.edges_.to_dict("records"),
        unit="Hz" if model.sampling_rate_ else "cycles per step",
        solution=model.solution_,
        penalties=penalties_text(model.solution_.problem),
        ties=[tie_text(tie) for tie in model.near_ties_.to_dict("records")],
        drawn_rate=model.fdr or DRAWN_RATE,
        notes=notes,
        images=images,
        recordings=0 if strengths is None else len(strengths),
    )
