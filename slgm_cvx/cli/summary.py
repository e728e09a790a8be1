"""A fit as text for people, and as JSON for programs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from slgm_cvx.core.messages import counted
from slgm_cvx.core.solution import Status
from slgm_cvx.io.wording import (
    interval_text,
    ordered_ends,
    penalties_text,
    percentage,
    q_value_text,
    tie_text,
    timing_text,
)

if TYPE_CHECKING:
    import pandas as pd

    from slgm_cvx.estimator.estimator import LatentGraphicalModel

_CHANNELS_PER_DRIVER = 5


def as_text(model: "LatentGraphicalModel", top: int) -> str:
    fixed = f"order {model.order_}, period {model.period_}"
    if penalties := penalties_text(model.solution_.problem):
        fixed += f", {penalties}"
    heading = [f"{len(model.channels_)} channels, {model.n_samples_} time steps", fixed]
    (low, high), rate = model.band_, model.sampling_rate_
    if high - low < (rate or 1) / 2:
        heading.append(f"band {low:.3g} to {high:.3g} {'Hz' if rate else 'cycles per step'}")
    if model.covariates:
        heading.append(f"given {', '.join(map(str, model.covariates))}")
    sections = [heading]
    if model.solution_.status is not Status.UNBOUNDED:
        sections += [_edge_lines(model, top), _driver_lines(model)]
    if ties := model.near_ties_.to_dict("records"):
        sections.append(["Near ties:", *(f"  {tie_text(tie, top)}" for tie in ties)])
    return "\n\n".join("\n".join(lines) for lines in [*sections, _certificate_lines(model)])


def table_lines(table: "pd.DataFrame", top: int) -> list[str]:
    """The first rows of a comparison's table of edges."""
    if not (top and len(table)):
        return []
    shown = table.head(top).to_string(
        index=False, float_format="{:.3f}".format, formatters={"q_value": q_value_text}
    )
    more = [f"and {len(table) - top} more"] if len(table) > top else []
    return ["", *shown.splitlines(), *more]


def shared_fit_line(model: "LatentGraphicalModel") -> str:
    found = f"{counted(len(model.edges_), 'edge')}, {counted(model.n_latent_, 'hidden driver')}"
    verdict = "certified" if model.converged_ else "NOT CERTIFIED"
    return f"Shared fit: {found}, order {model.order_}; {verdict}"


def _edge_lines(model: "LatentGraphicalModel", top: int) -> list[str]:
    edges, count = model.edges_.to_dict("records"), len(model.channels_)
    heading, shown = f"Edges: {len(edges)} of {count * (count - 1) // 2} pairs", edges[:top]
    if not shown:
        return [heading]
    which = f"the {len(shown)} strongest, " if len(shown) < len(edges) else ""
    ends = [ordered_ends(edge) for edge in shown]
    left, right = (max(len(str(pair[side])) for pair in ends) for side in (0, 1))
    timings = [timing_text(edge, model.sampling_rate_) for edge in shown]
    limits = ", with 95% intervals" * ("strength_low" in shown[0])
    lines = [f"{heading} ({which}by partial coherence{limits})"]
    for edge, (first, second), timing in zip(shown, ends, timings, strict=True):
        link, sign = "--" if edge["leader"] is None else "->", "+" if edge["sign"] > 0 else "-"
        line = f"  {edge['strength']:.3f}" + f" ({interval_text(edge)})" * bool(limits)
        line += f"  {first!s:<{left}} {link} {second!s:<{right}}"
        line += f"  {sign} {timing:<{max(map(len, timings))}}"
        line += f"  q-value {q_value_text(edge['q_value']):>7}"
        if "selection_frequency" in edge:
            line += f"  in {edge['selection_frequency']:.0%} of resamples"
        lines.append(line.rstrip())
    leads = "a -> b: a moves first, which need not mean that it is a cause. "
    lines.append(
        f"  {leads * any(one['leader'] is not None for one in shown)}+: they rise together."
    )
    return lines


def _driver_lines(model: "LatentGraphicalModel") -> list[str]:
    lines = [f"Hidden drivers: {model.n_latent_}"]
    for strength, loadings in zip(model.driver_strength_, model.loadings_.T, strict=True):
        leading = np.argsort(-np.abs(loadings))[:_CHANNELS_PER_DRIVER]
        names = ", ".join(str(model.channels_[channel]) for channel in leading)
        lines.append(f"  {percentage(strength)} of the variance, most in {names}")
    return lines


def _certificate_lines(model: "LatentGraphicalModel") -> list[str]:
    solution, count = model.solution_, len(model.channels_)
    verdict = "optimal" if model.converged_ else f"NOT CERTIFIED ({_status(model)})"
    return [
        f"Certificate: {verdict}",
        f"  objective {solution.objective:.6f}, lower bound {solution.dual_objective:.6f}",
        f"  gap {solution.gap:.1e}, or {solution.gap / count:.1e} per channel "
        f"(tolerance {solution.tol:g})",
        f"  {solution.method}, {solution.iterations} iterations, {solution.time:.2f} s",
        f"  refit: gap {model.refit_.gap / count:.1e} per channel",
    ]


def _status(model: "LatentGraphicalModel") -> Status:
    status = model.solution_.status
    return Status.INACCURATE if status is Status.OPTIMAL and not model.converged_ else status


def as_json(model: "LatentGraphicalModel") -> Any:
    solution, directions = model.solution_, model.loadings_.T
    record = {
        "channels": model.channels_,
        "n_samples": model.n_samples_,
        "covariates": list(model.covariates or ()),
        "sampling_rate": model.sampling_rate_,
        "band": model.band_,
        "order": model.order_,
        "period": model.period_,
        "sparse_penalty": model.sparse_penalty_,
        "rank_penalty": model.rank_penalty_,
        "edges": model.edges_.to_dict("records"),
        "n_latent": model.n_latent_,
        "drivers": [
            {"strength": float(strength), "loadings": loadings.tolist()}
            for strength, loadings in zip(model.driver_strength_, directions, strict=True)
        ],
        "near_ties": model.near_ties_.to_dict("records"),
        "steps": model.steps_.to_dict("records"),
        "stability": model.stability_,
        "dispersion": model.dispersion_,
        "missing_share": float(model.missing_share_.mean()),
        "method": solution.method,
        "status": _status(model).value,
        "objective": solution.objective,
        "dual_objective": solution.dual_objective,
        "gap": solution.gap,
        "refit_gap": model.refit_.gap,
        "tol": solution.tol,
        "iterations": solution.iterations,
        "time": solution.time,
        "warnings": model.warnings_,
    }
    return record | model.result.provenance
