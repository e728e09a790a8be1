"""What the fit loses without each threshold of its selection."""

import time
from dataclasses import replace
from typing import Any
from unittest.mock import patch

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from slgm_cvx.estimator import estimator
from slgm_cvx.estimator.plan import Plan, checked_plan

#: For each field of `SelectionSettings`, a value at which its rule does nothing.
WITHOUT: dict[str, Any] = {
    "least_lag_share": 0,
    "edges.edge_sizes": (100,),
    "edges.edge_decays": (0.5,),
    "edges.prior_edges": 1,
    "edges.prior_absent_share": 1e-9,
    "edges.prior_rounds": 1,
    "edges.faint_share": 1e-9,
    "edges.leak_multiple": 0,
    "edges.misspecified_share": 1e-9,
    "edges.assumed_pairs": 1e-9,
    "drivers.rank_margin": 1,
    "drivers.least_variance": 0,
    "drivers.reweighting_rounds": 1,
    "drivers.driver_share": 1,
    "drivers.edge_share": 1,
    "drivers.visible_gain": 1e-12,
    "drivers.driver_gap": 1e12,
    "drivers.driver_margin": 0,
    "drivers.expected_neighbours": 0,
    "drivers.least_edge_chance": 0,
    "drivers.values_per_coefficient": 1,
}


def fitted_without(name: str | None, series: Array) -> tuple[Array, int, float]:
    """The graph, the number of drivers and the processor time. None leaves all as it is."""

    def changed_plan(*arguments: Any) -> Plan:
        plan = checked_plan(*arguments)
        return replace(plan, selection=_with(plan.selection, name, WITHOUT[name])) if name else plan

    started = time.process_time()
    with patch.object(estimator, "checked_plan", changed_plan):
        model = LatentGraphicalModel(progress=False).fit(series)
    return model.adjacency_, model.n_latent_, time.process_time() - started


def _with(settings: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return replace(
        settings, **{name: _with(getattr(settings, name), rest, value) if rest else value}
    )
