"""The attributes of a fitted `LatentGraphicalModel`."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from slgm_cvx.core.arrays import Array, definite_inverse
from slgm_cvx.core.solution import Solution
from slgm_cvx.fitted.edges import edge_columns
from slgm_cvx.fitted.effects import effect_columns
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.recording.recording import Label
from slgm_cvx.refit.final import Refit

# A cache: the edge table needs a spectral factorisation, and a report reads it many times.
_EDGE_COLUMNS: WeakKeyDictionary[FittedModel, dict[str, Any]] = WeakKeyDictionary()


class FittedAttributes:
    """Properties computed from `result` alone, so that a loaded estimator has them all."""

    _fitted: FittedModel

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def result(self) -> FittedModel:
        """All that the fit found, as one immutable object. Reports and files are made of it."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet: call fit first")
        return self._fitted

    def _forget(self) -> None:
        """Discard the fitted model, so that a failed fit does not leave the previous one behind."""
        vars(self).pop("_fitted", None)

    @property
    def channels_(self) -> list[Label]:
        """The names of the fitted columns, or their numbers for an array."""
        return list(self.result.channels)

    @property
    def n_samples_(self) -> int:
        """The number of rows in all trials."""
        return self.result.n_samples

    @property
    def adjacency_(self) -> Array:
        """m × m booleans: True where two channels depend directly on each other."""
        return self.result.refit.adjacency.copy()

    @property
    def edges_(self) -> pd.DataFrame:
        """One row for each edge, strongest first. `leader` is None where neither channel leads."""
        model = self.result
        if model not in _EDGE_COLUMNS:
            _EDGE_COLUMNS[model] = edge_columns(model)
        columns = _EDGE_COLUMNS[model]
        # Inferring its type would turn None into NaN, and numbered channels into floats.
        leaders = pd.Series(columns["leader"], dtype=object, copy=True)
        return pd.DataFrame(columns).infer_objects().assign(leader=leaders)

    @property
    def effects_(self) -> pd.DataFrame | None:
        """One row for each effect of a `source` on a `target`, by `lag`.

        It is None if the unpenalised refit did not converge, or for a file before format version 8.
        """
        model = self.result
        if model.effects is None:
            return None
        columns = effect_columns(model.effects, model.channels, model.transform.scale)
        return pd.DataFrame(columns).infer_objects()

    @property
    def sampling_rate_(self) -> float | None:
        """In Hz: the `sampling_rate` parameter, or else the rate in the data's metadata."""
        return self.result.sampling_rate

    @property
    def band_(self) -> tuple[float, float]:
        """The lowest and highest frequency that was fitted, in Hz if there is a sampling rate."""
        band, rate = self.result.corrections.band, self.sampling_rate_ or 1
        return band.low * rate, band.high * rate

    @property
    def edge_qvalues_(self) -> Array | None:
        """m × m: the least false discovery rate at which each pair would be reported.

        The diagonal is 1. A model saved in format version 1 has None.
        """
        q_values = self.result.q_values
        return None if q_values is None else q_values.copy()

    @property
    def edge_frequency_(self) -> Array | None:
        """The share of resamples in which each pair is an edge; None without `n_bootstrap`."""
        frequency = self.result.edge_frequency
        return None if frequency is None else frequency.copy()

    @property
    def n_latent_(self) -> int:
        """The number of hidden drivers."""
        return self.result.n_latent

    @property
    def driver_strength_(self) -> Array:
        """For each driver, the share of variance that it explains, averaged over the channels."""
        return self.result.drivers.strengths.copy()

    @property
    def loadings_(self) -> Array:
        """m × drivers: a driver's signed standard deviation in each standardised channel."""
        return self.result.drivers.loadings.copy()

    @property
    def order_(self) -> int:
        """The model's number of lags, after each channel is whitened by its own filter."""
        return len(self.result.refit.sparse) - 1

    @property
    def period_(self) -> int:
        """The number of frequencies in `refit_`."""
        return self.result.refit.period

    @property
    def sparse_penalty_(self) -> float | Array:
        """As given or cross-validated; or else the automatic level before per-pair reweighting."""
        return self.result.sparse_penalty

    @property
    def rank_penalty_(self) -> float:
        """As given; or else the automatic level before adaptive reweighting."""
        return self.result.rank_penalty

    @property
    def candidates_(self) -> pd.DataFrame:
        """The models that were tried. The lowest `criterion` among those that converged wins."""
        return pd.DataFrame(self.result.candidates)

    @property
    def near_ties_(self) -> pd.DataFrame:
        """One row for each other order or number of drivers that was nearly chosen.

        `lost` and `gained` list the pairs of channels by which its graph differs.
        """
        model, graph = self.result, self.result.refit.adjacency

        def pairs(chosen: Array) -> list[tuple[Label, Label]]:
            return [(model.channels[p], model.channels[q]) for p, q in np.argwhere(np.triu(chosen))]

        rows = [
            (tie.order, tie.n_latent, pairs(graph & ~tie.graph), pairs(tie.graph & ~graph))
            for tie in model.near_ties
        ]
        return pd.DataFrame(rows, columns=["order", "n_latent", "lost", "gained"])

    @property
    def stability_(self) -> float | None:
        """The least Jaccard index between the edges and those of an alternative fit.

        The alternatives are the `near_ties_`, and the fits without the first or last 1% of rows. It
        is None if a sparse penalty set the graph, the fit is not certified, or it was not saved.
        """
        stability = self.result.stability
        return stability.overlap if stability else None

    @property
    def dispersion_(self) -> float:
        """The residuals' Box–Pierce statistic over its 1% critical value, or 1 if that is more."""
        return self.result.dispersion

    @property
    def solution_(self) -> Solution:
        """The solution of the last convex problem, with its certificate of optimality.

        Its sparse part S has the pattern of `adjacency_`. Without drivers, its low-rank part is 0.
        """
        return self.result.solution

    @property
    def refit_(self) -> Refit:
        """The refit on the selected graph, from which strengths, spectra and forecasts come."""
        return self.result.refit

    @property
    def converged_(self) -> bool:
        """Whether `solution_` and `refit_` both have a duality gap per channel within `tol`."""
        return not self.result.failures

    @property
    def warnings_(self) -> list[str]:
        """Every warning of the fit, as text."""
        return self.result.warnings + self.result.failures

    @property
    def steps_(self) -> pd.DataFrame:
        """One row for each automatic correction of the data. `disable` takes their names."""
        rows = [(one.name, list(one.channels), one.description) for one in self.result.steps]
        return pd.DataFrame(rows, columns=["step", "channels", "description"])

    @property
    def missing_share_(self) -> Array:
        """For each channel, the share of its values that were missing."""
        return self.result.missing_share.copy()

    @property
    def var_coefficients_(self) -> Array:
        """A_1..A_p of a stable VAR for the centred series, after any differences."""
        scale = self.result.transform.scale
        return self.result.process.coefficients * (scale[:, None] / scale)

    @property
    def noise_covariance_(self) -> Array:
        """m × m: the innovation covariance of the VAR in `var_coefficients_`."""
        scale = self.result.transform.scale
        covariance: Array = self.result.process.noise_covariance * np.outer(scale, scale)
        return covariance

    @property
    def covariance_(self) -> Array:
        """m × m: the lag-0 covariance of the VAR in `var_coefficients_`, in the data's units."""
        scale = self.result.transform.scale
        covariance: Array = self.result.process.covariance * np.outer(scale, scale)
        return covariance

    @property
    def precision_(self) -> Array:
        """m × m: the inverse of `covariance_`."""
        scale = self.result.transform.scale
        standard = definite_inverse(self.result.process.covariance[None])[0]
        precision: Array = standard / np.outer(scale, scale)
        return precision
