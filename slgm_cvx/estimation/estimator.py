"""The scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from slgm_cvx.core.arrays import Array, integer
from slgm_cvx.core.solution import ConvergenceWarning, DataWarning
from slgm_cvx.estimation.attributes import FittedAttributes
from slgm_cvx.estimation.drivers import loadings_at
from slgm_cvx.estimation.edges import partial_coherence
from slgm_cvx.estimation.fit import fit_recording
from slgm_cvx.estimation.inputs import (
    as_recording,
    checked_options,
    checked_steps,
    cycles_per_step,
    generator,
    holds_trials,
)
from slgm_cvx.estimation.parallel import pool
from slgm_cvx.estimation.preparation.recording import Label, Recording

if TYPE_CHECKING:
    import networkx as nx

Channels = bool | Sequence[Label]


class LatentGraphicalModel(FittedAttributes, BaseEstimator):  # type: ignore[misc]
    """Finds which channels depend directly on each other, and how many hidden drivers move them.

    Whatever is left as None is chosen from the data. docs/estimator.md lists the fitted
    attributes, and docs/selection.md states the rule.

    Parameters
    ----------
    order, max_order
        The number of lags of the whitened channels, or the most to try (by default up to 48).
    period
        N, the number of frequencies. By default it is doubled until that changes nothing.
    sparse_penalty, rank_penalty
        As in `Problem`, on the prepared channels. With `sparse_penalty` given, the graph is the
        support of the penalised S, unpruned. A matrix of 0 and inf fixes the graph.
    n_latent
        The number of hidden drivers.
    fdr
        The false discovery rate, above 0 and below 1: the edges are the pairs whose q-value is at
        most this. By default they are the pairs that are more likely edges than not.
    criterion
        "ebic", the default rule, finds the graph best. "holdout" (the last third) and "cv"
        (`n_folds` contiguous blocks) choose the sparse penalty and the order that predict best,
        which gives denser graphs.
    n_penalties
        The points on the path of the sparse penalty, for "holdout" and "cv".
    difference, log_returns, detrend
        True for all channels, or a list of channels.
    season
        The length of a cycle, in rows, whose means are taken out.
    whiten
        Whether each channel is first filtered by its own autoregression.
    shrink
        Whether the noise in `refit_` is shrunk by empirical Bayes. The graph is the same.
    sampling_rate
        In Hz. Without it, frequencies are in cycles per step.
    n_bootstrap, block_length
        The resamples behind `edge_frequency_`, and the rows in each of their blocks.
    method, tol, max_iter, time_limit
        As in `solve`. `method` is for the chosen problem only, and the limits are for each solve.
    n_jobs
        joblib's workers for folds and resamples. The result does not depend on it.
    progress
        Whether to show the present step. By default a terminal shows it, and elsewhere a fit of
        over ten seconds writes a line to standard error now and then.
    random_state
        Seeds the bootstrap and the draws of missing values.
    """

    def __init__(
        self,
        *,
        order: int | None = None,
        max_order: int | None = None,
        period: int | None = None,
        sparse_penalty: ArrayLike | None = None,
        rank_penalty: float | None = None,
        n_latent: int | None = None,
        fdr: float | None = None,
        criterion: str = "ebic",
        n_penalties: int = 5,
        n_folds: int = 5,
        difference: Channels = False,
        log_returns: Channels = False,
        detrend: Channels = False,
        season: int | None = None,
        whiten: bool = True,
        shrink: bool = True,
        sampling_rate: float | None = None,
        n_bootstrap: int = 0,
        block_length: int | None = None,
        method: str = "admm",
        tol: float = 1e-5,
        max_iter: int | None = None,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: Any = 0,
    ) -> None:
        self.order = order
        self.max_order = max_order
        self.period = period
        self.sparse_penalty = sparse_penalty
        self.rank_penalty = rank_penalty
        self.n_latent = n_latent
        self.fdr = fdr
        self.criterion = criterion
        self.n_penalties = n_penalties
        self.n_folds = n_folds
        self.difference = difference
        self.log_returns = log_returns
        self.detrend = detrend
        self.season = season
        self.whiten = whiten
        self.shrink = shrink
        self.sampling_rate = sampling_rate
        self.n_bootstrap = n_bootstrap
        self.block_length = block_length
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: None = None) -> Self:
        """`X` has one row per time step, with NaN where a value is missing. A list holds trials."""
        self._forget()
        recording, parameters = as_recording(self, X, None), self.get_params()
        steps = checked_steps(parameters, recording)
        options = checked_options(parameters, len(recording.channels))
        # The levels are `fit_recording`, this method and its caller.
        warn = partial(warnings.warn, category=DataWarning, stacklevel=3)
        with pool(self.n_jobs, self.progress) as workers:
            self._fitted = fit_recording(recording, steps, options, workers, warn)
        for message in self._fitted.failures:
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def score(self, X: Any, y: None = None) -> float:
        """The mean log-likelihood per time step, in the data's units after any differences."""
        return self._model.log_likelihood(self._recording(X))

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The two-sided spectral density after any differences, of shape (frequencies, m, m).

        Its integral over all frequencies, negative ones included, is the covariance.
        """
        model = self._model
        standard = model.process.spectrum(cycles_per_step(frequencies, model.sampling_rate))
        units = np.outer(model.transform.scale, model.transform.scale)
        spectrum: Array = standard * units / (model.sampling_rate or 1)
        return spectrum

    def partial_coherence(self, frequencies: ArrayLike, *, given_drivers: bool = True) -> Array:
        """Magnitudes from 0 to 1, of shape (frequencies, m, m).

        Given the drivers as well as the other channels, it is zero wherever there is no edge.
        """
        estimate = self._model.estimate
        blocks = estimate.sparse if given_drivers else estimate.sparse - estimate.low_rank
        return partial_coherence(blocks, cycles_per_step(frequencies, self._model.sampling_rate))

    def driver_loadings(self, frequencies: ArrayLike) -> Array:
        """Λ, of shape (frequencies, m, drivers). ΛΛ* is the drivers' part of `spectrum`."""
        model = self._model
        steps = cycles_per_step(frequencies, model.sampling_rate)
        units = model.transform.scale[:, None] / np.sqrt(model.sampling_rate or 1)
        loadings: Array = loadings_at(model.estimate, model.filters, model.drivers, steps) * units
        return loadings

    def driver_series(self, X: Any) -> Array | list[Array]:
        """Each driver's estimated time course, of shape (rows, drivers); a list for trials.

        A driver is known only up to a filter, so this is the version that the channels show.
        """
        courses = self._model.driver_courses(self._recording(X))
        return courses if holds_trials(X) else courses[0]

    def forecast(self, steps: int, X: Any = None) -> Array:
        """The next `steps` rows after `X`, or after the fitted data, in the data's own units."""
        model = self._model
        shocks = np.zeros((integer(steps, "steps", 1), len(model.channels)))
        return model.following(
            model.origin if X is None else model.origin_of(self._recording(X)), shocks
        )

    def simulate(self, steps: int, random_state: Any = None) -> Array:
        """A random continuation of the fitted data, of `steps` rows, in the data's own units."""
        model = self._model
        shape = integer(steps, "steps", 1), len(model.channels)
        return model.following(model.origin, generator(random_state).standard_normal(shape))

    def to_networkx(self) -> "nx.Graph[Label]":
        """The channels and their edges, with the columns of `edges_`. `weight` is the strength."""
        import networkx as nx  # slow to load, and needed only here

        graph: nx.Graph[Label] = nx.Graph(n_latent=self.n_latent_, order=self.order_)
        graph.add_nodes_from(self.channels_)
        for row in self.edges_.to_dict("records"):
            values = {str(name): value for name, value in row.items() if not pd.isna(value)}
            graph.add_edge(
                values.pop("source"), values.pop("target"), weight=row["strength"], **values
            )
        return graph

    def _recording(self, X: Any) -> Recording:
        return as_recording(self, X, self._model.channels)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
