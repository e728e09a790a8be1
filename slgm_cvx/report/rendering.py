"""Templates and SVG images for the HTML reports, which work offline and run no script."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slgm_cvx.core import __version__
from slgm_cvx.core.workers import warnings_ignored
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.exports import printable
from slgm_cvx.io.wording import (
    interval_text,
    ordered_ends,
    p_value_text,
    q_value_text,
    tie_text,
    timing_text,
)
from slgm_cvx.report.canvas import Size

Shown = TypeVar("Shown")

# Keep text as text, so the browser picks a font for any alphabet. The salt makes ids repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "slgm-cvx"}


class Image(NamedTuple):
    """An SVG image, as a data URI or as an inline element in `Markup`. The size is in inches."""

    content: str
    size: Size


def rendered(
    template: str,
    model: LatentGraphicalModel,
    warnings: Sequence[str],
    wording: Callable[[str], str],
    **values: Any,
) -> str:
    """The HTML of a report's `template`. `values` must include `title`, `notes` and `images`."""
    environment = Environment(
        loader=PackageLoader("slgm_cvx.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "finite": np.isfinite, "flagged": _flagged}
    environment.filters |= {"q_value": q_value_text, "p_value": p_value_text, "ends": ordered_ends}
    environment.filters["interval"] = interval_text
    environment.filters["timing"] = partial(timing_text, sampling_rate=model.sampling_rate_)
    stability, steps = model.result.stability, tuple(map(wording, model.steps_["description"]))
    told = list(dict.fromkeys([*warnings, *map(wording, model.warnings_)]))
    notes = values["notes"] = list(
        dict.fromkeys([*values["notes"], *map(wording, model.result.read_notes)])
    )
    unstable = stability.warning if stability else ""
    return environment.get_template(template).render(
        model=model,
        channels=len(model.channels_),
        unstable=unstable,
        ties=[tie_text(tie, 12) for tie in model.near_ties_.to_dict("records")],
        steps=[one for one in told if one.startswith(steps)],
        warnings=[
            one for one in told if not one.startswith(steps) and one not in (unstable, *notes)
        ],
        version=__version__,
        **values,
    )


def _flagged(text: str) -> Markup:
    """The text as HTML, with parameters and flags in <code> tags so that they do not wrap."""
    remedy = r"`([^`]+)`|((?<![\w-])--[a-z][a-z-]*)"
    return Markup(re.sub(remedy, r"<code>\1\2</code>", str(escape(text))))


def image(plot: Callable[[Shown, Axes], Axes], shown: Shown, size: Size) -> Image:
    buffer = io.StringIO()
    missing_glyphs = "Glyph .* missing|Matplotlib currently does not support"
    # The style is global too, so it is set while `warnings_ignored` holds its lock.
    with warnings_ignored(missing_glyphs), style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        ax = plot(shown, figure.subplots())
        titles: list[str] = []
        for artist in (one for one in ax.get_children() if one.get_gid() == "titled"):
            artist.set_gid(f"titled-{len(titles)}")
            titles.append(escape(printable(artist.get_label())))
        blank = dict.fromkeys(("Date", "Creator", "Type", "Format"))
        figure.savefig(buffer, format="svg", dpi=150, metadata=blank)
    text = buffer.getvalue()
    if not titles:
        return Image("data:image/svg+xml;base64," + base64.b64encode(text.encode()).decode(), size)
    # A browser shows tooltips only for inline SVG. The channel names in it are escaped.
    text = re.sub(
        r' id="(?:figure|axes|patch|text|line2d|legend)_\d+"', "", text[text.index("<svg") :]
    )
    text = re.sub(
        r'<g id="titled-(\d+)">', lambda one: f"<g><title>{titles[int(one[1])]}</title>", text
    )
    return Image(Markup(text), size)
