"""A fit as text for people, and as JSON for programs."""

import math
from typing import Any

import numpy as np

from slgm_cvx.core.solution import Solution, Status
from slgm_cvx.estimation.fit import Fit

_CHANNELS_PER_DRIVER = 5


def as_text(fit: Fit, top: int) -> str:
    problem = fit.solution.problem
    sections = [
        [
            f"{len(fit.channels)} channels, {fit.n_samples} time steps",
            f"order {problem.order}, period {problem.period}, "
            f"sparse penalty {problem.sparse_penalty:.3g}, rank penalty {problem.rank_penalty:.3g}",
        ]
    ]
    if fit.solution.status is not Status.UNBOUNDED:
        sections += [_edge_lines(fit, top), _driver_lines(fit)]
    sections.append(_certificate_lines(fit.solution))
    return "\n\n".join("\n".join(lines) for lines in sections)


def _edge_lines(fit: Fit, top: int) -> list[str]:
    shown, count = fit.edges[:top], len(fit.channels)
    heading = f"Edges: {len(fit.edges)} of {count * (count - 1) // 2} pairs"
    if not shown:
        return [heading]
    which = f"the {len(shown)} strongest, " if len(shown) < len(fit.edges) else ""
    width = max(len(fit.channels[edge.first]) for edge in shown)
    return [f"{heading} ({which}by partial coherence)"] + [
        f"  {edge.strength:.3f}  {fit.channels[edge.first]:<{width}} -- {fit.channels[edge.second]}"
        for edge in shown
    ]


def _driver_lines(fit: Fit) -> list[str]:
    lines = [f"Hidden drivers: {len(fit.drivers)}"]
    for driver in fit.drivers:
        leading = np.argsort(-driver.loadings)[:_CHANNELS_PER_DRIVER]
        names = ", ".join(fit.channels[channel] for channel in leading)
        lines.append(f"  strength {driver.strength:.2f}, most in {names}")
    return lines


def _certificate_lines(solution: Solution) -> list[str]:
    certified = solution.status is Status.OPTIMAL
    verdict = solution.status if certified else f"NOT CERTIFIED ({solution.status})"
    per_channel = solution.gap / solution.problem.n_channels
    return [
        f"Certificate: {verdict}",
        f"  objective {solution.objective:.6f}, lower bound {solution.dual_objective:.6f}",
        f"  gap {solution.gap:.1e}, or {per_channel:.1e} per channel (tolerance {solution.tol:g})",
        f"  {solution.method}, {solution.iterations} iterations, {solution.time:.2f} s",
    ]


def as_json(fit: Fit) -> dict[str, Any]:
    solution, problem, names = fit.solution, fit.solution.problem, fit.channels
    record = {
        "channels": names,
        "n_samples": fit.n_samples,
        "order": problem.order,
        "period": problem.period,
        "sparse_penalty": problem.sparse_penalty,
        "rank_penalty": problem.rank_penalty,
        "edges": [
            {"source": names[edge.first], "target": names[edge.second], "strength": edge.strength}
            for edge in fit.edges
        ],
        "n_latent": len(fit.drivers),
        "drivers": [
            {"strength": driver.strength, "loadings": driver.loadings.tolist()}
            for driver in fit.drivers
        ],
        "method": solution.method,
        "status": solution.status.value,
        "objective": solution.objective,
        "dual_objective": solution.dual_objective,
        "gap": solution.gap,
        "tol": solution.tol,
        "iterations": solution.iterations,
        "time": solution.time,
        "warnings": fit.warnings,
    }
    return without_infinities(record)


def without_infinities(record: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity, so an infinite number is null."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in record.items()
    }
