"""Partial and directed coherence, and the table of edges."""

from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.autoregression import Autoregression, polynomial
from slgm_cvx.core.circulant import combine, phases_at, symbol_at
from slgm_cvx.fitted.model import FittedModel
from slgm_cvx.fitted.timing import edge_timing


def partial_coherence(blocks: Array, frequencies: Array) -> Array:
    """|X_pq| / √(X_pp X_qq) for the inverse spectrum X with these blocks."""
    symbol = symbol_at(phases_at(frequencies, len(blocks) - 1), blocks)
    own = np.sqrt(np.abs(diagonals(symbol)))
    coherence: Array = np.minimum(np.abs(symbol) / (own[:, :, None] * own[:, None, :]), 1)
    return coherence


def directed_coherence(
    process: Autoregression, frequencies: Array, sources: Array | slice = slice(None)
) -> Array:
    """From `sources` to all channels. A whitening filter only scales a column, and so cancels."""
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
    """For each pair: the root mean square of its coherence, where that peaks, and its peak."""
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
    """Each interval is widened to hold the reported strength, which is a shrunken one."""
    if model.strength_bounds is None:
        return {}
    places, shape = np.flatnonzero(np.triu(model.refit.adjacency)), model.refit.adjacency.shape
    low, high = model.strength_bounds[
        :, np.searchsorted(places, np.ravel_multi_index((p, q), shape))
    ]
    return {"strength_low": np.minimum(low, strength), "strength_high": np.maximum(high, strength)}
