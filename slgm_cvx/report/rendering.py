"""What the HTML pages share. None needs a network or runs a script."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from slgm_cvx.core.locks import warnings_ignored
from slgm_cvx.core.version import __version__
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.io.exports import printable
from slgm_cvx.io.wording import delay_text, ordered_ends, p_value_text, q_value_text
from slgm_cvx.report.canvas import Size

Shown = TypeVar("Shown")

# Text stays text, so that the browser finds a font for any script, and the output is repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "slgm-cvx"}


def rendered(
    template: str, model: LatentGraphicalModel, warnings: Sequence[str], **values: Any
) -> str:
    """A page in the common frame, which also needs a `title`, the `notes` and the `images`."""
    environment = Environment(
        loader=PackageLoader("slgm_cvx.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "finite": np.isfinite, "flagged": _flagged}
    environment.filters |= {"q_value": q_value_text, "p_value": p_value_text, "ends": ordered_ends}
    environment.filters["delay"] = partial(delay_text, sampling_rate=model.sampling_rate_)
    return environment.get_template(template).render(
        model=model,
        channels=len(model.channels_),
        warnings=list(dict.fromkeys([*warnings, *model.warnings_])),
        version=__version__,
        **values,
    )


def _flagged(text: str) -> Markup:
    """The text as HTML, with remedies and flags as code, so that no line breaks in one."""
    remedy = r"`([^`]+)`|((?<![\w-])--[a-z][a-z-]*)"
    return Markup(re.sub(remedy, r"<code>\1\2</code>", str(escape(text))))


def image(plot: Callable[[Shown, Axes], Axes], shown: Shown, size: Size) -> str:
    buffer = io.BytesIO()
    missing_glyphs = "Glyph .* missing|Matplotlib currently does not support"
    # The style is entered second, so that it too is changed by one thread at a time.
    with warnings_ignored(missing_glyphs), style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        plot(shown, figure.subplots())
        figure.savefig(
            buffer,
            format="svg",
            dpi=150,
            metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")),
        )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
