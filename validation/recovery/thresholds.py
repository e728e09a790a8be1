"""What the fit loses without each threshold of its selection and of its preparation."""

import time
from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

from slgm_cvx import LatentGraphicalModel
from slgm_cvx.core.arrays import Array
from slgm_cvx.estimator import estimator
from slgm_cvx.estimator.plan import Plan, checked_plan

#: For each field of `SelectionSettings`, a value at which its rule does nothing.
SELECTION: dict[str, Any] = {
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
#: The same for `PreparationSettings`. Its other fields are levels of tests, sizes and counts.
#: With `coloured_share` at 0, every channel is whitened.
PREPARATION: dict[str, Any] = {
    "damage.most_damaged": 1,
    "damage.chance_repeats": 1,
    "damage.least_stuck": 2,
    "damage.abrupt_share": 0,
    "scale.least_log_gain": 0,
    "scale.log_tolerance": 0,
    "scale.least_dependence_kept": 0,
    "mean.slow_surcharge": 0,
    "mean.shortest_drift": 2,
    "nearly_white_share": 0,
    "coloured_share": 0,
    "em_rounds": 1,
    "short_trial": 0,
    "cross_lag_variance": 1e12,
    "stop_band_level": 1,
    "least_stop_band": 0,
    "tolerated_inflation": 1,
}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a fit found, the names of the steps that it took by itself, and its processor time."""

    graph: Array
    drivers: int
    steps: list[str]
    seconds: float


def fitted_without(name: str | None, series: Array, **parameters: Any) -> Outcome:
    """The fit without the threshold `name`. None leaves all as it is."""

    def changed_plan(*arguments: Any) -> Plan:
        plan = checked_plan(*arguments)
        if name in SELECTION:
            return replace(plan, selection=_with(plan.selection, name, SELECTION[name]))
        if name in PREPARATION:
            return replace(plan, preparation=_with(plan.preparation, name, PREPARATION[name]))
        return plan

    started = time.process_time()
    with patch.object(estimator, "checked_plan", changed_plan):
        model = LatentGraphicalModel(progress=False, **parameters).fit(series)
    steps = model.steps_["step"].tolist()
    return Outcome(model.adjacency_, model.n_latent_, steps, time.process_time() - started)


def _with(settings: Any, path: str, value: Any) -> Any:
    name, _, rest = path.partition(".")
    return replace(
        settings, **{name: _with(getattr(settings, name), rest, value) if rest else value}
    )
