"""Partial coherence, and the table of edges."""

from typing import Any

import numpy as np

from slgm_cvx.core.arrays import Array, diagonals
from slgm_cvx.core.circulant import phases_at, symbol_at
from slgm_cvx.estimation.model import FittedModel


def partial_coherence(blocks: Array, frequencies: Array) -> Array:
    """|X_pq| / √(X_pp X_qq) for the inverse spectrum X with these blocks."""
    symbol = symbol_at(phases_at(frequencies, len(blocks) - 1), blocks)
    own = np.sqrt(np.abs(diagonals(symbol)))
    coherence: Array = np.minimum(np.abs(symbol) / (own[:, :, None] * own[:, None, :]), 1)
    return coherence


def squared_coherence_of(blocks: Array, p: Array, q: Array, frequencies: Array) -> Array:
    """For some pairs only, of shape (frequencies, pairs)."""
    phases = phases_at(frequencies, len(blocks) - 1)
    own = np.abs(2 * phases.real @ diagonals(blocks) - np.diag(blocks[0]))
    cross = phases @ blocks[:, p, q] + phases[:, 1:].conj() @ blocks[1:, q, p]
    squares: Array = np.minimum(np.abs(cross) ** 2 / (own[:, p] * own[:, q]), 1)
    return squares


def edge_columns(model: FittedModel) -> dict[str, Any]:
    """One entry for each edge, strongest first."""
    sparse = model.estimate.sparse
    order, (p, q) = len(sparse) - 1, np.nonzero(np.triu(model.refit.adjacency))
    frequencies = np.linspace(0, 0.5, 1 + max(128, 16 * order) * bool(order))
    squares = squared_coherence_of(sparse, p, q, frequencies)
    # The trapezoid rule is the mean over the whole circle.
    strength = np.sqrt((squares[:-1] + squares[1:]).mean(axis=0) / 2 if order else squares[0])
    peak = frequencies[squares.argmax(axis=0)] * (model.sampling_rate or 1)
    labels = np.array(model.channels, object)
    columns = {
        "source": labels[p],
        "target": labels[q],
        "strength": strength,
        "peak_frequency": peak if order else np.full(len(p), np.nan),
        "peak_coherence": np.sqrt(squares.max(axis=0)),
    }
    if model.edge_frequency is not None:
        columns["selection_frequency"] = model.edge_frequency[p, q]
    if model.q_values is not None:
        columns["q_value"] = model.q_values[p, q]
    ranking = np.argsort(-strength, kind="stable")
    return {name: column[ranking] for name, column in columns.items()}
