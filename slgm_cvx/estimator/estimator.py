"""The scikit-learn estimator."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator

from slgm_cvx.core.arrays import Array, integer
from slgm_cvx.core.circulant import cycles_per_step
from slgm_cvx.core.messages import DataWarning, Message
from slgm_cvx.core.solution import ConvergenceWarning
from slgm_cvx.core.workers import workers
from slgm_cvx.estimator.attributes import FittedAttributes
from slgm_cvx.estimator.data import as_recording, as_tables, holds_trials
from slgm_cvx.estimator.fit import Fit, fit_recording
from slgm_cvx.estimator.parameters import Parameters, checked_rate, checked_values
from slgm_cvx.estimator.plan import (
    checked_covariates,
    checked_plan,
    checked_request,
    disabled_steps,
    generator,
)
from slgm_cvx.fitted.drivers import loadings_at
from slgm_cvx.fitted.edges import (
    directed_coherence,
    partial_coherence,
    ranked_edges,
    strengths_by_subject,
)
from slgm_cvx.fitted.prediction import forecast_bounds, row_scores
from slgm_cvx.recording.recording import Label, Recording, following_dates
from slgm_cvx.recording.residuals import cleaned, without_known_damage
from slgm_cvx.recording.settings import StepLog
from slgm_cvx.selection.progress import pool

if TYPE_CHECKING:
    import networkx as nx


class FitConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A fit is not certified optimal. Filters for either `ConvergenceWarning` class catch it."""


@dataclass(eq=False, repr=False, kw_only=True)
class LatentGraphicalModel(Parameters, FittedAttributes, BaseEstimator):  # type: ignore[misc]
    """Finds which channels depend directly on each other, and how many hidden drivers move them.

    Whatever is left as None is chosen from the data. There are m channels, and n is the order.

    Parameters
    ----------
    order, max_order
        The number of lags after prewhitening, or the most to try (by default up to 48).
    period
        N, the number of frequencies. By default it is doubled until the likelihood hardly changes.
    sparse_penalty, rank_penalty
        As in `Problem`, on the preprocessed channels. With `sparse_penalty` given, the graph is the
        support of the sparse part S, with no tests of edges. A matrix of 0 and inf fixes the graph.
    n_latent
        The number of hidden drivers.
    fdr
        The false discovery rate, above 0 and below 1: the edges are the pairs whose q-value is at
        most this. By default they are the pairs that are more likely edges than not.
    criterion
        "auto", the default, compares penalised deviances, and recovers the graph best. "holdout"
        (the last third) and "cv" (contiguous blocks) choose the sparse penalty and the order that
        best predict held-out rows, which gives denser graphs.
    n_penalties, n_folds
        How many sparse penalties "holdout" and "cv" try, and the number of blocks for "cv".
    difference, log_returns, detrend
        True for all channels, or a list of channels. The fit may transform the others by itself.
    normal_scores
        True or a list: the channels to replace by their normal scores, after any differences.
        Spectra and the VAR then describe the scores, and forecasts are transformed back.
    shares
        Whether the data are compositional: positive parts of a whole. Their log-ratios are then
        fitted, and the graph is that of the logarithms of the underlying absolute amounts.
    season
        The length of a seasonal cycle, in rows. The mean at each of its phases is subtracted.
    whiten
        Whether each channel is first filtered by its own autoregression.
    shrink
        Whether the coefficients of `refit_` are shrunk by empirical Bayes. The graph is the same.
    correct
        Whether to preprocess automatically: leave out redundant columns, mask values that
        were not measured, transform channels, take trends and cycles out of the mean, and correct
        for a filter, shared shocks or an average reference. Each gives a `DataWarning`.
    disable
        The names of automatic preprocessing steps to turn off, as in `steps_`.
    band
        (low, high), in Hz if there is a sampling rate: the graph of these frequencies alone.
    sampling_rate
        In Hz. Without it, and unless the data state one, frequencies are in cycles per step.
    required_edges, forbidden_edges
        Pairs of channels, or an m × m matrix of booleans. The other pairs are chosen.
    covariates
        Columns that are exogenous inputs. The graph is conditional on their present and past
        values, and they are not among its nodes.
    n_bootstrap, block_length
        The number of block-bootstrap resamples for `edge_frequency_`, and the rows in a block.
    method, tol, max_iter, time_limit
        As in `solve`. `method` is for the selected model only, and the limits are for each solve.
    n_jobs
        joblib's workers for folds and resamples. The result does not depend on it.
    progress
        Whether to show the present step. By default a terminal shows it, and elsewhere a fit of
        over ten seconds writes a line to standard error now and then.
    random_state
        Seeds the bootstrap. Nothing else is random.

    Attributes
    ----------
    edges_
        A table with one row for each edge, strongest first. `source` and `target` are its two
        channels, in no direction. `strength` is their partial coherence, from 0 to 1, as a root
        mean square over frequencies. `strength_low` and `strength_high` are its 95% confidence
        limits, across the subjects if there are several. `peak_frequency` and `peak_coherence` say
        where the coherence is largest.
        `q_value` is the least false discovery rate at which the edge would be reported.
        `leader` is the channel that moves first, or None; `delay` is the dominant lag in steps; and
        `sign` is +1 if the two rise together at that lag, or else −1.
    adjacency_
        The graph, as m × m booleans.
    edge_qvalues_
        m × m: the q-value of every pair, reported or not.
    edge_frequency_
        m × m: the share of resamples in which each pair is an edge, or None without `n_bootstrap`.
    n_latent_
        The number of hidden drivers.
    driver_strength_
        For each driver, the mean share of a channel's variance that it carries.
    loadings_
        m × drivers: the signed standard deviation that a driver gives a standardised channel.
    order_, period_
        The values that were chosen or given.
    sparse_penalty_, rank_penalty_
        As given or cross-validated, or else the automatic levels before adaptive reweighting. As
        parameters, those levels would give the unweighted `Problem`, and so may give another graph.
    candidates_
        A table of the models that were tried.
    near_ties_
        A table of the other orders and numbers of drivers that were nearly chosen, with the pairs
        that each has `lost` and `gained`.
    stability_
        The least Jaccard index of the graph with a near tie's, or with one from 1% fewer rows.
    dispersion_
        The residuals' Box–Pierce statistic over its 1% critical value, or 1 if that is more.
    var_coefficients_, noise_covariance_
        A stable VAR in the data's units, of shapes (lags, m, m) and (m, m).
    covariance_, precision_
        That VAR's covariance at lag 0, and its inverse. All rows count equally, even if outliers
        were down-weighted to choose the graph. The zeros of `precision_` are not the graph, since
        it conditions on neither the drivers nor other lags.
    solution_, refit_
        Two fits to the preprocessed channels: the solution of `Problem` with the chosen penalties,
        and the refit on its graph, from which strengths, spectra and forecasts come.
    converged_
        Whether both are certified optimal, by a duality gap per channel within `tol`.
    channels_, n_samples_, missing_share_
        The names of the fitted channels, the number of rows, and each channel's share of missing
        values.
    sampling_rate_, band_
        The rate in Hz or None, and the lowest and highest frequency that was fitted.
    effects_
        A table of the directed effects behind the edges, with each channel's effect on itself. It
        has the `source`, the `target`, the `lag`, the `coefficient`, its `standard_error` and its
        `q_value`. At lags of 1 or more, these are the coefficients of the VAR given the drivers, in
        the data's units. At lag 0 they are the partial correlations of the innovations.
    steps_
        A table of the automatic preprocessing steps: the name of each `step`, the `channels` that
        needed it, and its `description`.
    result
        All of these as one immutable object, of which reports and saved files are made.
    warnings_
        Every warning of the fit, as text.
    n_features_in_, feature_names_in_
        The number and the names of the columns, covariates included, as in scikit-learn.

    Examples
    --------
    >>> from slgm_cvx.simulate import random_model
    >>> truth = random_model(8, order=2, n_edges=3, n_latent=1, seed=1)
    >>> model = LatentGraphicalModel().fit(truth.sample(3000, seed=0))
    >>> bool((model.adjacency_ == truth.adjacency).all()), model.n_latent_
    (True, 1)
    """

    def fit(self, X: Any, y: None = None, *, groups: Any = None) -> Self:
        """Choose the order, the edges and the drivers, and fit them.

        Parameters
        ----------
        X
            An array or a table of shape (time steps, channels), with NaN where a value is missing.
            A list of them holds trials. MNE's `Raw` and `Epochs`, an xarray `DataArray` with a
            `time` dimension, and polars and pyarrow tables are taken too. Tables are arranged by
            their times and subjects as in `read_series`.
        y
            Ignored.
        groups
            For stacked subjects or days: the names of columns, or one or more labels for each row
            or for each trial. No lag crosses a change in any label. The first label identifies the
            subject, whose mean is subtracted.

        Returns
        -------
        LatentGraphicalModel
            This estimator, fitted.

        Raises
        ------
        ValueError
            If a parameter is out of range, or a channel is infinite or not numeric.
        """
        self._fit(X, groups)
        return self

    def _fit(self, X: Any, groups: Any, *, compares: bool = False) -> Fit:
        self._forget()
        guesses = "counters" not in disabled_steps(self.correct, self.disable)
        keep = np.ravel(np.array(self.covariates, object)).tolist() if guesses else None
        data, parameters = as_recording(self, X, groups, None, keep), checked_values(self)
        covariates = checked_covariates(self.covariates, data)
        recording = data.with_covariates(covariates)
        plan = replace(checked_plan(parameters, recording), compares=compares)
        request = checked_request(parameters, data, covariates, plan)
        # Level 5 is the user's call, above two frames in fit.py, this method and the public one.
        warn = partial(warnings.warn, category=DataWarning, stacklevel=5)
        with pool(self.n_jobs, self.progress) as tasks:
            fit = fit_recording(recording, data.channels, request, plan, tasks, warn)
        self._fitted = fit.model
        for message in fit.model.failures:
            warnings.warn(message, FitConvergenceWarning, stacklevel=3)
        return fit

    def score(self, X: Any, y: None = None, *, groups: Any = None) -> float:
        """The mean log-likelihood per time step, given any covariates.

        It is the density of the series after any differences, logarithms and normal scores: with
        `log_returns` it is that of the returns, with no Jacobian. The means, trends and cycles are
        the fitted ones. Outliers and outages are masked as in `fit`, and integrated out.

        Parameters
        ----------
        X, y, groups
            As in `fit`, with the same columns.

        Returns
        -------
        float
            Higher is better.
        """
        return self.result.log_likelihood(self._new_data(X, groups))

    def score_samples(self, X: Any, *, groups: Any = None) -> Array:
        """Each row's log-likelihood given its past. The lowest are the most unusual rows.

        Outliers and outages are scored as they are, though `fit` and `score` would mask them. If
        there are none, and no value is missing, the mean over the scored rows is `score`.

        Parameters
        ----------
        X, groups
            As in `fit`, with the same columns.

        Returns
        -------
        ndarray
            One value for each row of X, through all trials. It is NaN in a trial's first rows,
            which have too little past. An incomplete row has the density of its observed values.
        """
        return self._row_scores(X, groups)[:, 0]

    def surprise_shares(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """Each channel's share of what makes a row unlikely, which points to a faulty sensor.

        A channel's surprise is its squared standardised error, when it is predicted from the past
        and from the other channels' present values.

        Parameters
        ----------
        X, groups
            As in `fit`, with the same columns.

        Returns
        -------
        DataFrame
            The rows of `score_samples`, with a column for each channel. Each row sums to 1.
        """
        shares = self._row_scores(X, groups)[:, 1:]
        return pd.DataFrame(
            shares, X.index if isinstance(X, pd.DataFrame) else None, self.channels_
        )

    def _row_scores(self, X: Any, groups: Any) -> Array:
        model, given = self.result, self._columns_of(X, groups)
        settings = model.corrections.settings
        recording = without_known_damage(given, model.codes, model.steps, settings)
        return np.concatenate(_in_given_rows(row_scores(model, recording), recording, X))

    def strengths(self, X: Any, *, groups: Any = None) -> pd.DataFrame:
        """Each edge's strength in each recording, refitted on the shared graph.

        Parameters
        ----------
        X, groups
            As in `fit`. A recording is all rows with the same first `groups` label, or one trial.

        Returns
        -------
        DataFrame
            One row for each recording, and one column "source -- target" for each row of `edges_`.
            It has NaN, with a warning, where a recording is too short or a channel is constant.
        """
        model = self.result
        p, q = ranked_edges(model)
        recording, log = self._cleaned(X, groups)
        with workers(1):
            rows = strengths_by_subject(model, recording, p, q, log)
        names = [f"{model.channels[i]} -- {model.channels[j]}" for i, j in zip(p, q, strict=True)]
        index = pd.Index(list(rows), name="recording", tupleize_cols=False)
        table = pd.DataFrame(np.array(list(rows.values())), index, pd.Index(names))
        if lacking := index[table.isna().any(axis=1)].tolist():
            warnings.warn(
                f"{len(lacking)} of {len(table)} recordings lack some strengths, first "
                f"{lacking[0]!r}: it is too short, a channel is constant in it, or its refit was "
                "not certified",
                DataWarning,
                stacklevel=2,
            )
        return table

    def spectrum(self, frequencies: ArrayLike) -> Array:
        """The two-sided spectral density, after any differences and given any covariates.

        Parameters
        ----------
        frequencies
            In Hz if there is a sampling rate, or else in cycles per step.

        Returns
        -------
        ndarray
            Of shape (frequencies, m, m), in the data's units. Its integral over all frequencies,
            negative ones included, is the covariance.
        """
        model = self.result
        standard = model.process.spectrum(cycles_per_step(frequencies, model.sampling_rate))
        units = np.outer(model.transform.scale, model.transform.scale)
        spectrum: Array = standard * units / (model.sampling_rate or 1)
        return spectrum

    def partial_coherence(self, frequencies: ArrayLike, *, given_drivers: bool = True) -> Array:
        """How closely each pair moves together at each frequency, given the other channels.

        Parameters
        ----------
        frequencies
            In Hz if there is a sampling rate, or else in cycles per step.
        given_drivers
            Whether it is given the hidden drivers too. It is then zero wherever there is no edge.

        Returns
        -------
        ndarray
            Magnitudes from 0 to 1, of shape (frequencies, m, m). Between channels, they are zero
            outside `band_`.
        """
        estimate = self.result.estimate
        blocks = estimate.sparse if given_drivers else estimate.sparse - estimate.low_rank
        cycles = cycles_per_step(frequencies, self.result.sampling_rate)
        band = self.result.corrections.band
        coherence = partial_coherence(blocks, band.stretch(cycles))
        coherence[~band.contains(cycles)] = np.eye(len(self.channels_))
        return coherence

    def directed_coherence(self, frequencies: ArrayLike) -> Array:
        """The generalised partial directed coherence of the VAR given the drivers.

        With A(f) = I − Σ_k A_k e^{−2πifk} and innovation standard deviations σ, entry [f, i, j] is
        |A_ij(f)| / σ_i, scaled so that the squares in each column sum to 1. It does not depend on
        the channels' units. Dependence within one time step does not count.

        Parameters
        ----------
        frequencies
            In Hz if there is a sampling rate, or else in cycles per step.

        Returns
        -------
        ndarray
            Magnitudes from 0 to 1, of shape (frequencies, m, m). Entry [f, i, j] is from channel j
            to channel i. Between channels, they are zero outside `band_`.
        """
        model = self.result
        cycles, band = cycles_per_step(frequencies, model.sampling_rate), model.corrections.band
        coherence = directed_coherence(model.given_drivers, band.stretch(cycles))
        coherence[~band.contains(cycles)] = np.eye(len(self.channels_))
        return coherence

    def driver_loadings(self, frequencies: ArrayLike) -> Array:
        """How each hidden driver moves each channel, by frequency.

        Parameters
        ----------
        frequencies
            In Hz if there is a sampling rate, or else in cycles per step.

        Returns
        -------
        ndarray
            Λ, of shape (frequencies, m, drivers). ΛΛ* is the drivers' part of `spectrum`.
        """
        model = self.result
        steps = cycles_per_step(frequencies, model.sampling_rate)
        units = model.transform.scale[:, None] / np.sqrt(model.sampling_rate or 1)
        loadings: Array = (
            loadings_at(model.estimate, model.filters, model.corrections.band, model.drivers, steps)
            * units
        )
        return loadings

    def driver_series(self, X: Any, *, groups: Any = None) -> Array | list[Array]:
        """Estimate each hidden driver's time course.

        A driver is identified only up to a filter, so this estimates its signal in the channels.

        Parameters
        ----------
        X, groups
            As in `fit`, with the same columns.

        Returns
        -------
        ndarray or list of ndarray
            Of shape (rows, drivers), or one such array for each trial.
        """
        recording = self._cleaned(X, groups)[0]
        courses = np.concatenate(self.result.driver_courses(recording))
        trials = _in_given_rows(courses, recording, X)
        return trials if holds_trials(as_tables(X)) else trials[0]

    def forecast(self, steps: int, X: Any = None, *, groups: Any = None) -> Array:
        """Predict the next rows.

        Covariates are taken to stay at their fitted baseline from the end of the data on.

        Parameters
        ----------
        steps
            How many rows.
        X
            The rows to go on from, with the columns of `fit`. The default is the fitted data. They
            are cleaned as the fitted data were, and get the fitted means, trends and cycles.
        groups
            As in `fit`. The forecast follows the last trial.

        Returns
        -------
        ndarray
            Of shape (steps, m), in the data's own units.
        """
        model = self.result
        shocks = np.zeros((integer(steps, "steps", 1), len(model.channels)))
        origin = model.origin if X is None else model.origin_of(self._new_data(X, groups))
        return model.following(origin, shocks)

    def forecast_interval(
        self, steps: int, level: float = 0.95, *, X: Any = None, groups: Any = None
    ) -> pd.DataFrame:
        """Predict the next rows, with an interval for each value.

        The intervals assume Gaussian innovations after any transforms, and known VAR coefficients.

        Parameters
        ----------
        steps
            How many rows.
        level
            The probability that an interval holds its value.
        X, groups
            As in `forecast`.

        Returns
        -------
        DataFrame
            One row for each `time` and `channel`, in the data's own units. `time` continues the
            recording's dates, or else counts the steps from 1. `mean` is the `forecast`, which is
            the median after logarithms or normal scores. `low` and `high` are the limits.
        """
        model, steps, level = self.result, integer(steps, "steps", 1), checked_rate(level, "level")
        origin, recent = model.origin, model.recent_dates
        if X is not None:
            recording = self._new_data(X, groups)
            origin, recent = model.origin_of(recording), recording.recent_dates
        dates = None if recent is None else following_dates(recent, steps)
        times = pd.RangeIndex(1, steps + 1) if dates is None else dates
        low, high = forecast_bounds(model, origin, steps, level)
        values = {"mean": model.following(origin, np.zeros_like(low)), "low": low, "high": high}
        table = {"time": times.repeat(len(model.channels)), "channel": model.channels * steps}
        return pd.DataFrame(table | {name: one.ravel() for name, one in values.items()})

    def simulate(self, steps: int, random_state: Any = None) -> Array:
        """Draw a random continuation of the fitted data.

        Its innovations are Gaussian. Covariates are as in `forecast`, and so add no variance.

        Parameters
        ----------
        steps
            How many rows.
        random_state
            A number or a NumPy generator.

        Returns
        -------
        ndarray
            Of shape (steps, m), in the data's own units.
        """
        model = self.result
        shape = integer(steps, "steps", 1), len(model.channels)
        return model.following(model.origin, generator(random_state).standard_normal(shape))

    def to_networkx(self, directed: bool = False) -> "nx.Graph[Label]":
        """The channels and their edges as a NetworkX graph.

        Parameters
        ----------
        directed
            If true, an edge points away from its leader, or both ways if it has none.

        Returns
        -------
        Graph or DiGraph
            Its edges have the columns of `edges_`, and the strength as `weight`.
        """
        import networkx as nx  # slow to load, and needed only here

        kind = nx.DiGraph if directed else nx.Graph
        graph: nx.Graph[Label] = kind(n_latent=self.n_latent_, order=self.order_)
        graph.add_nodes_from(self.channels_)
        for row in self.edges_.to_dict("records"):
            values = {str(name): value for name, value in row.items() if not pd.isna(value)}
            ends = values.pop("source"), values.pop("target")
            for start, end in (ends, ends[::-1]):
                if values.get("leader", start) == start:
                    graph.add_edge(start, end, weight=row["strength"], **values)
        return graph

    def _columns_of(self, X: Any, groups: Any) -> Recording:
        """The model's channels and covariates in new data."""
        model = self.result
        outside = model.covariates.names if model.covariates else []
        table = as_recording(self, X, groups, model.columns, model.channels + outside)
        table = table.only(table.among(model.channels + outside))
        return table.with_covariates(table.among(outside))

    def _cleaned(self, X: Any, groups: Any = None) -> tuple[Recording, StepLog]:
        """The model's columns in new data, cleaned as the fitted data were."""
        model, disabled = self.result, disabled_steps(self.correct, self.disable)
        settings = replace(model.corrections.settings, disabled=disabled)
        return cleaned(self._columns_of(X, groups), model.codes, model.transform.scaling, settings)

    def _new_data(self, X: Any, groups: Any) -> Recording:
        model, (recording, log) = self.result, self._cleaned(X, groups)
        transform = model.transform
        # Do not repeat a warning that the fit has already given.
        for message in [*recording.source.notes, *log.messages()]:
            if message not in model.warnings:
                warnings.warn(Message("in X, ", message), DataWarning, stacklevel=3)
        moves = transform.history and not transform.has_one_mean
        if moves and (far := model.far_channels(recording)).any():
            warnings.warn(
                f"X lies far from the fitted baseline in {recording.listed(far)}. Unless X matches "
                "a stretch of the fitted rows, it is taken to follow them without a gap",
                DataWarning,
                stacklevel=3,
            )
        if transform.history is None:
            warnings.warn(
                "this model was saved without its fitted baselines, so the means and trends of X "
                "are taken from X itself: fit it again",
                DataWarning,
                stacklevel=3,
            )
        return recording

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _in_given_rows(values: Array, recording: Recording, X: Any) -> list[Array]:
    """For each table in X, the `values` of its rows, which the `recording` may have rearranged."""
    tables = as_tables(X)
    lengths = list(map(len, tables if holds_trials(tables) else [tables]))
    # Skipped time steps have position −1, so they go to an extra last row, which is dropped.
    rows = np.full((sum(lengths) + 1, values.shape[1]), np.nan)
    rows[recording.source.rows] = values
    return np.split(rows[:-1], np.cumsum(lengths)[:-1])
