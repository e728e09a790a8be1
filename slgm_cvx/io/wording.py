"""How the summary and the report put numbers and edges into words."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from slgm_cvx.core.messages import counted
from slgm_cvx.core.problem import Problem

if TYPE_CHECKING:
    from slgm_cvx.inference.changes import Changes


def percentage(share: float) -> str:
    """A share in percent. Below 1% it keeps a decimal, so that it does not read as zero."""
    return f"{share:.0%}" if share >= 0.0095 else f"{share:.1%}"


def q_value_text(q_value: float) -> str:
    """A q-value as text. Below 0.001, its digits would depend too much on the model to be shown."""
    return f"{q_value:.3f}" if q_value >= 0.001 else "< 0.001"


def p_value_text(p_value: float) -> str:
    return f"p = {p_value:.3f}" if p_value >= 0.001 else "p < 0.001"


def drivers_text(p_value: float, ratios: tuple[float, float]) -> str:
    """The hidden drivers' signal-to-noise `ratios` in two groups. Without drivers, p is NaN."""
    if math.isnan(p_value):
        return "The shared fit has no hidden driver."
    return (
        f"The hidden drivers' signal-to-noise ratio is {ratios[0]:.3g} on the first side, and "
        f"{ratios[1]:.3g} on the second ({p_value_text(p_value)})."
    )


def ordered_ends(edge: Mapping[Hashable, Any]) -> tuple[Any, Any]:
    """The two channels of a row of the edge table, starting with any that leads in time."""
    source, target = edge["source"], edge["target"]
    return (target, source) if edge["leader"] == target else (source, target)


def timing_text(edge: Mapping[Hashable, Any], sampling_rate: float | None) -> str:
    """Which channel of an edge moves later, and by how much."""
    if not (steps := edge["delay"]):
        return "simultaneous"
    delay = counted(steps, "step") + (f" ({steps / sampling_rate:.3g} s)" if sampling_rate else "")
    if edge["leader"] is None:
        return f"{delay} apart, with no clear leader"
    return f"{ordered_ends(edge)[1]} follows by {delay}"


def interval_text(edge: Mapping[Hashable, Any], name: str = "strength") -> str:
    """The confidence limits of the column `name`, or "" if the table has none."""
    if f"{name}_low" not in edge:
        return ""
    return f"{edge[f'{name}_low']:.2f} to {edge[f'{name}_high']:.2f}"


def edge_text(edge: Mapping[Hashable, Any], sampling_rate: float | None) -> str:
    """A row of `edges_` in one line."""
    (first, second), limits = ordered_ends(edge), interval_text(edge)
    strength = f"strength {edge['strength']:.2f}" + f" ({limits})" * bool(limits)
    sign = "positive" if edge["sign"] > 0 else "negative"
    return f"{first} and {second}: {sign}, {strength}, {timing_text(edge, sampling_rate)}"


def change_texts(result: "Changes") -> list[str]:
    """Each change point's date or row, with its credible interval."""
    import pandas as pd  # slow to load, and the command's refusals do without it

    from slgm_cvx.recording.recording import date_texts

    table, dates = result.dates, result.row_dates
    if dates is None:
        return [f"row {time} ({low} to {high})" for time, low, high in table.to_numpy()]
    rows = (date_texts(pd.DatetimeIndex(row), dates) for _, row in table.iterrows())
    return [f"{time} ({low} to {high})" for time, low, high in rows]


def penalties_text(problem: Problem) -> str:
    """The problem's two penalties as text, or "" if either is an array."""
    sparse, rank = problem.sparse_penalty, problem.rank_penalty
    plain = isinstance(sparse, float) and isinstance(rank, float)
    return f"sparse penalty {sparse:.3g}, rank penalty {rank:.3g}" if plain else ""


def tie_text(tie: Mapping[Hashable, Any], most: int | None = None) -> str:
    """A runner-up model in words, naming up to `most` edges that it drops, and as many it adds."""
    changes = []
    for verb, pairs in (("drops", tie["lost"]), ("adds", tie["gained"])):
        names = [f"{first} -- {second}" for first, second in pairs[:most]]
        if rest := len(pairs) - len(names):
            names.append(f"{rest} more" if names else f"{rest}")
        if names:
            changes.append(f"{verb} {', '.join(names)}")
    drivers = counted(tie["n_latent"], "hidden driver")
    return f"order {tie['order']} with {drivers} {'; and '.join(changes) or 'has the same edges'}"
