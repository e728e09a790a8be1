"""Each edge's partial coherence, confidence interval, leading channel, and strength by subject.

Strength is root-mean-square partial coherence. docs/fit.md has its interval, by the delta method.

The leader, the delay and the sign come from the VAR of the channels given the hidden drivers, whose
inverse spectrum is the model's sparse part S. The channels' whitening filters do not affect which
one leads, but they do affect the delay, for which they are undone.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri, stdtrit

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.autoregression import Autoregression, polynomial
from slgm_cvx.core.circulant import combine, phases_at, symbol_at
from slgm_cvx.core.precision import entries_at, precision_of
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.recording.missing import expected_sample
from slgm_cvx.recording.outliers import split_at_jumps
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.settings import StepLog
from slgm_cvx.recording.short_trials import unbiased
from slgm_cvx.recording.whitening import filtered
from slgm_cvx.refit.final import certified_refit
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.study import Spread

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Timing:
    """One entry for each pair p, q. `lead` is 1 if p moves first, −1 if q does, and else 0."""

    lead: Array
    delay: Array
    sign: Array


def edge_timing(model: FittedModel, p: Array, q: Array, strength: Array) -> Timing:
    sparse, band, settings = model.estimate.sparse, model.corrections.band, model.leaders
    lag, sign = _peak_of_partial_correlation(model, p, q)
    if len(sparse) == 1 or not len(p):
        return Timing(0 * lag, np.abs(lag), sign)
    white = model.given_drivers
    filters = (
        model.filters / model.filters[0] if band.share == 1 else np.ones_like(model.filters[:1])
    )

    # Each kind of dependence is measured as a deviance per row.
    noise_precision = np.linalg.inv(white.noise_covariance)
    own = np.diag(noise_precision)
    together = noise_precision[p, q] ** 2 / (own[p] * own[q])
    forward, backward = (_lagged_gain(white, filters, *ends, own) for ends in ((p, q), (q, p)))
    ahead, behind = np.maximum(forward, backward), np.minimum(forward, backward)
    present = 1 - model.missing_share
    rows = model.n_samples * band.share * present[p] * present[q]
    lagged = ahead > together
    # The parents of a common child have an edge, though neither affects the other.
    direct = np.maximum(ahead, together) > settings.direct_share * strength**2
    # The edge is already selected, so a direction need only beat the reverse and the lag-0 link.
    clear = rows * (ahead - np.maximum(behind, together)) > settings.leader_margin
    by_chance = chdtri(white.order, settings.mutual_level)
    mutual = (rows * behind > by_chance) & (behind > settings.mutual_share * ahead)
    lead = np.where(forward > backward, 1, -1) * (direct & clear & ~mutual)
    if band.share < 1:  # a band-limited fit is resampled, so its lags are not the recording's
        return Timing(lead * (lead == np.sign(lag)), np.abs(lag), sign)

    first, second = np.where(forward > backward, [p, q], [q, p])
    effects = _convolved(white.coefficients[:, second, first], filters[:, first])
    largest = np.abs(effects).argmax(axis=0)
    delay = np.where(lagged, largest + 1, 0)
    effect = np.where(lagged, effects[largest, np.arange(len(p))], -noise_precision[p, q])
    return Timing(lead, np.where(direct, delay, np.abs(lag)), np.where(direct, _sign(effect), sign))


def _lagged_gain(
    white: Autoregression, filters: Array, first: Array, second: Array, own: Array
) -> Array:
    """The deviance per row that the past of `first` explains in `second` (Granger causality).

    It is the lesser of those with and without the present of `first`. An instantaneous effect makes
    the past useful only without the present, and correlated innovations only with it.
    """
    noise, coefficients = white.noise_covariance, white.coefficients
    plain = coefficients[:, second, first]
    # The impulse response of each whitening filter's inverse: the autocorrelation that it removed.
    memory = np.zeros((white.order + 1, filters.shape[1]))
    memory[0] = 1
    for lag in range(1, len(memory)):
        taps = filters[1 : lag + 1]
        memory[lag] = -(taps * memory[lag - 1 :: -1][: len(taps)]).sum(axis=0)
    slope = noise[second, first] / noise[first, first]
    given_present = plain - slope * (diagonals(coefficients) + memory[1:])[:, first]
    squares = np.minimum((plain**2).sum(axis=0), (given_present**2).sum(axis=0))
    gains: Array = squares / (noise[second, second] * own[first])
    return gains


def _convolved(taps: Array, filters: Array) -> Array:
    """Each column of `taps` convolved with that of `filters`, cut to the length of `taps`."""
    result = np.zeros_like(taps)
    for lag, tap in enumerate(filters[: len(taps)]):
        result[lag:] += tap * taps[: len(taps) - lag]
    return result


def _peak_of_partial_correlation(model: FittedModel, p: Array, q: Array) -> tuple[Array, Array]:
    """The steps by which q follows p where their partial correlation is largest, and its sign."""
    sparse, band = model.estimate.sparse, model.corrections.band
    reach = int(np.ceil((len(sparse) - 1) / band.share))
    stretched = (np.arange(count := 16 * len(sparse)) + 0.5) / (2 * count)
    phases, cycles = phases_at(stretched, len(sparse) - 1), band.in_recording(stretched)
    cross = -(phases @ sparse[:, q, p] + phases[:, 1:].conj() @ sparse[1:, p, q])
    if band.share < 1:  # undo the whitening filters' phases, which in a band would mimic a delay
        own = np.exp(1j * np.angle(phases_at(cycles, len(model.filters) - 1) @ model.filters))
        cross *= own[:, q].conj() * own[:, p]
    lags = np.arange(-reach, reach + 1)
    correlations = (np.exp(2j * np.pi * np.outer(lags, cycles)) @ cross).real
    peak = np.abs(correlations).argmax(axis=0)
    return lags[peak], _sign(correlations[peak, np.arange(len(p))])


def _sign(values: Array) -> Array:
    return np.where(values < 0, -1, 1)


def strength_bounds(model: Structure, length: int, spread: Spread) -> Array:
    """Confidence limits for the strength of each edge p < q of `model`, of shape (2, edges).

    They are symmetric on Fisher's z scale, about the bias-corrected maximum-likelihood strength.
    """
    (p, q), grid = np.nonzero(np.triu(model.adjacency)), model.grid
    sparse = precision_of(grid.phases, model.sparse)
    own = sparse.diagonal
    squares = np.abs(entries_at(grid.phases, model.sparse, p, q)) ** 2 / (own[:, p] * own[:, q])
    squares = squares.clip(1e-12, 1 - 1e-9)
    a, b = _clique_precisions(model.adjacency, sparse.covariance, p, q) / [own[:, p], own[:, q]]
    # `noise` is the coherence's variance by frequency: (1 − ρ²)² / `length` in a complete graph.
    within = squares / (a * b)
    noise = a * b + squares * (2 - 2 * (a + b) + within * (a * a + b * b + a * b - a - b))
    noise = noise.clip(min=0) * _driver_inflation(model, p, q) / length

    # Missing values and subjects inflate each lag's variance. Average that with the weights S_pq².
    inflation = spread.inflation[np.arange(model.order + 1).clip(max=len(spread.inflation) - 1)]
    shares, by_lag = (np.r_[one[:, p, q], one[1:, q, p]] for one in (model.sparse**2, inflation))
    along = ((shares + 1e-12) * by_lag).sum(axis=0) / (shares + 1e-12).sum(axis=0)
    variances = grid.weights @ (squares * noise) / (grid.weights @ squares) * along
    # The squared strength is biased upward by the variances of all but one of its 2n+1 lags.
    excess = grid.weights @ noise * (by_lag.sum(axis=0) - along)
    centre = np.sqrt(np.maximum(grid.weights @ squares - excess, 0))
    reach = stdtrit(spread.freedom, (1 + LEVEL) / 2) * np.sqrt(variances) / (1 - centre**2)
    bounds: Array = np.tanh(np.arctanh(centre) + np.array([-reach, reach])).clip(min=0)
    return bounds


def _clique_precisions(graph: Array, covariance: Array, p: Array, q: Array) -> Array:
    """For both ends of each edge, by frequency: its precision among the channels of its clique.

    The clique has the two ends, and the neighbours that share a cycle of three or four with them.
    """
    precisions = np.empty((2, len(covariance), len(p)))
    for edge, ends in enumerate(np.c_[p, q]):
        others = graph[ends]
        others[:, ends] = False
        reached = others | [graph[one].any(axis=0) for one in others]
        clique = np.r_[ends, np.flatnonzero((others & reached[::-1]).any(axis=0))]
        inverse = np.linalg.inv(covariance[:, clique[:, None], clique])
        precisions[:, :, edge] = diagonals(inverse).real[:, :2].T
    return precisions


def _driver_inflation(model: Structure, p: Array, q: Array) -> Array:
    """By how much the estimation of the loadings raises the variance of each edge.

    A channel's loadings are learned from its non-neighbours alone. Their error passes to an edge in
    proportion to the other end's leverage: its squared loadings over those of the non-neighbours.
    """
    if not model.n_latent:
        return np.ones(len(p))
    precision = model.precision()
    response = precision.response / np.sqrt(precision.diagonal)[:, :, None]
    squares = response.conj()[..., None] * response[:, :, None]
    known = np.einsum("pq,kqrs->kprs", 1.0 * ~model.support, squares, optimize=True)
    known += 1e-9 * np.eye(model.n_latent)
    leverages = np.zeros((2, len(response), len(p)))
    for leverage, (one, other) in zip(leverages, ((p, q), (q, p)), strict=True):
        row = response[:, other, None]
        leverage[:] = (row @ np.linalg.solve(known[:, one], adjoint(row)))[..., 0, 0].real
    # Estimating k drivers from the same m channels uses up about k/m of the information.
    inflation: Array = (1 + model.grid.weights @ leverages).prod(axis=0)
    return inflation / (1 - model.n_latent / len(model.adjacency))


def partial_coherence(blocks: Array, frequencies: Array) -> Array:
    """|X_pq| / √(X_pp X_qq) for the inverse spectrum X with these blocks."""
    symbol = symbol_at(phases_at(frequencies, len(blocks) - 1), blocks)
    own = np.sqrt(np.abs(diagonals(symbol)))
    coherence: Array = np.minimum(np.abs(symbol) / (own[:, :, None] * own[:, None, :]), 1)
    return coherence


def directed_coherence(
    process: Autoregression, frequencies: Array, sources: Array | slice = slice(None)
) -> Array:
    """Generalised partial directed coherence from `sources`. Whitening filters cancel in it."""
    response = combine(phases_at(frequencies, process.order), polynomial(process)[:, :, sources])
    sizes = np.abs(response) / np.sqrt(np.diag(process.noise_covariance))[:, None]
    coherence: Array = sizes / np.linalg.norm(sizes, axis=1, keepdims=True)
    return coherence


def squared_coherence_of(blocks: Array, p: Array, q: Array, frequencies: Array) -> Array:
    """The squared partial coherence of the given pairs, of shape (frequencies, pairs)."""
    phases = phases_at(frequencies, len(blocks) - 1)
    own = np.abs(2 * phases.real @ diagonals(blocks) - np.diag(blocks[0]))
    cross = phases @ blocks[:, p, q] + phases[:, 1:].conj() @ blocks[1:, q, p]
    squares: Array = np.minimum(np.abs(cross) ** 2 / (own[:, p] * own[:, q]), 1)
    return squares


def coherence_profile(sparse: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    """For each pair, its partial coherence's root mean square, peak frequency and peak value."""
    order = len(sparse) - 1
    frequencies = np.linspace(0, 0.5, 1 + max(128, 16 * order) * bool(order))
    squares = squared_coherence_of(sparse, p, q, frequencies)
    # The trapezoid rule is the mean over the whole circle.
    strength = np.sqrt((squares[:-1] + squares[1:]).mean(axis=0) / 2 if order else squares[0])
    peak = frequencies[squares.argmax(axis=0)] if order else np.full(len(p), np.nan)
    return strength, peak, np.sqrt(squares.max(axis=0))


def ranked_edges(model: FittedModel) -> tuple[Array, Array]:
    """The two ends p < q of each edge, strongest first."""
    p, q = np.nonzero(np.triu(model.refit.adjacency))
    ranking = np.argsort(-coherence_profile(model.estimate.sparse, p, q)[0], kind="stable")
    return p[ranking], q[ranking]


def edge_columns(model: FittedModel) -> dict[str, Any]:
    """The columns of the edge table, with the strongest edge first."""
    p, q = ranked_edges(model)
    strength, place, peak = coherence_profile(model.estimate.sparse, p, q)
    labels, timing = np.array(model.channels, object), edge_timing(model, p, q, strength)
    columns = {
        "source": labels[p],
        "target": labels[q],
        "strength": strength,
        "peak_frequency": model.corrections.band.in_recording(place) * (model.sampling_rate or 1),
        "peak_coherence": peak,
    }
    if model.edge_frequency is not None:
        columns["selection_frequency"] = model.edge_frequency[p, q]
    if model.q_values is not None:
        columns["q_value"] = model.q_values[p, q]
    leaders = np.where(timing.lead, labels[np.where(timing.lead > 0, p, q)], np.array(None))
    columns |= {"leader": leaders, "delay": timing.delay, "sign": timing.sign}
    return columns | _bounds(model, p, q, strength)


def _bounds(model: FittedModel, p: Array, q: Array, strength: Array) -> dict[str, Array]:
    """The intervals, widened if need be to contain `strength`, which is a shrinkage estimate."""
    if model.strength_bounds is None:
        return {}
    places, shape = np.flatnonzero(np.triu(model.refit.adjacency)), model.refit.adjacency.shape
    low, high = model.strength_bounds[
        :, np.searchsorted(places, np.ravel_multi_index((p, q), shape))
    ]
    return {"strength_low": np.minimum(low, strength), "strength_high": np.maximum(high, strength)}


def strengths_by_subject(
    model: FittedModel, recording: Recording, p: Array, q: Array, log: StepLog
) -> dict[Hashable, Array]:
    """The strengths of the pairs p, q refitted to each subject, or else trial; NaN on failure."""
    subjects = recording.subjects or list(range(len(recording.trials)))
    damage, scaling = model.corrections.settings.damage, model.transform.scaling
    recording = split_at_jumps(recording, scaling, model.transform.terms.season, damage, log)
    subjects = [subjects[trial] for trial, _ in recording.origins or ()] or subjects
    trials: dict[Hashable, list[Array]] = {subject: [] for subject in subjects}
    for subject, trial in zip(subjects, model.standardised(recording), strict=True):
        if not np.isnan(trial.values).all():
            trials[subject].append(trial.values)
    return {subject: _strengths(model, own, p, q) for subject, own in trials.items()}


def _strengths(model: FittedModel, trials: list[Array], p: Array, q: Array) -> Array:
    refit = model.refit
    trials = [trial for trial in trials if len(trial) > len(model.filters) + refit.order]
    if not trials:
        return np.full(len(p), np.nan)
    # A channel that is constant or absent in this recording says nothing of its edges.
    rows = np.concatenate(trials)
    silent = ~(np.fmax.reduce(rows) > np.fmin.reduce(rows))
    trials = [np.where(silent, np.nan, trial) for trial in trials]
    white = model.corrections.apply(filtered(expected_sample(model.process, trials), model.filters))
    sample = replace(white.scaled(white.unit_gain), floor=1e-6)
    if model.corrections.band.share == 1:
        owners = np.zeros(len(sample.trials), int)
        sample = unbiased(sample, owners, model.corrections.settings)[0]
    # The prior is that of the full fit, so its weight per row grows as the rows get fewer.
    shrinkage = refit.shrinkage * model.n_samples / len(rows)
    start = replace(model.estimate, converged=False)
    own = certified_refit(start, sample.lags(refit.order), shrinkage, model.solution.tol)
    known = own.converged & ~silent[p] & ~silent[q]
    return np.where(known, coherence_profile(own.sparse, p, q)[0], np.nan)
