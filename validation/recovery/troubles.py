"""Recordings with a known graph, no driver and one trouble each, in varied settings."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, firwin, lfilter, sosfilt, sosfiltfilt

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import Autoregression, continued
from validation.recovery.cases import Case

_CHANNELS = 12
_RUN_IN = 300


def _series(rng: Generator, sizes: Array) -> tuple[Array, Array]:
    """Four links, simultaneous or lagged, and their graph. `sizes` scale each row's shocks."""
    coefficients, noise = np.zeros((2, _CHANNELS, _CHANNELS)), np.eye(_CHANNELS)
    np.fill_diagonal(coefficients[0], rng.uniform(0.1, 0.6, _CHANNELS))
    graph = np.zeros((_CHANNELS, _CHANNELS), bool)
    for p, q in rng.permutation(_CHANNELS)[:8].reshape(4, 2):
        lag, strength = rng.integers(3), rng.choice([-1, 1]) * rng.uniform(0.45, 0.65)
        graph[p, q] = graph[q, p] = True
        if lag:
            coefficients[lag - 1, q, p] = strength
        else:
            noise[p, q] = noise[q, p] = strength
    shocks = rng.multivariate_normal(np.zeros(_CHANNELS), noise, len(sizes)) * sizes[:, None]
    series = continued(Autoregression(coefficients, noise), np.zeros((2, _CHANNELS)), shocks)
    return series * rng.uniform(0.7, 1.4, _CHANNELS), graph


def _clean(rng: Generator, least: int = 600) -> tuple[Array, Array]:
    return _series(rng, np.ones(rng.integers(least, 3 * least)))


def _filtered(rng: Generator, edges: list[float]) -> tuple[Array, Array]:
    """By a Butterworth filter both ways or forward, by a windowed one, or by cutting the FFT."""
    series, graph = _clean(rng, 1200)
    kind: Any = "bandpass" if edges[1:] else "lowpass"
    design = rng.integers(4)
    cutoffs: Any = edges if edges[1:] else edges[0]
    if design == 0:
        sections = butter(int(rng.integers(2, 6)), cutoffs, kind, fs=1, output="sos")
        return sosfiltfilt(sections, series, axis=0), graph
    if design == 1:
        sections = butter(int(rng.integers(4, 9)), cutoffs, kind, fs=1, output="sos")
        return sosfilt(sections, series, axis=0)[_RUN_IN:], graph
    if design == 2:
        taps = firwin(129, cutoffs, pass_zero=not edges[1:], fs=1)
        return lfilter(taps, [1.0], series, axis=0)[_RUN_IN:], graph
    frequencies = np.fft.rfftfreq(len(series))
    kept = (frequencies <= edges[-1]) & (frequencies >= (edges[0] if edges[1:] else 0))
    return np.fft.irfft(np.fft.rfft(series, axis=0) * kept[:, None], len(series), axis=0), graph


def _volatile(rng: Generator) -> tuple[Array, Array]:
    memory = rng.uniform(0.9, 0.99)
    logs = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rng.integers(800, 2400)))
    return _series(rng, np.exp(rng.uniform(0.5, 1) * logs))


def _heavy_tailed(rng: Generator) -> tuple[Array, Array]:
    freedom = rng.uniform(2.5, 5)
    return _series(rng, np.sqrt(freedom / rng.chisquare(freedom, rng.integers(800, 2400))))


def _spiked(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    for row in rng.choice(len(series), rng.integers(1, 6), replace=False):
        series[row] += rng.uniform(6, 25) * rng.normal(rng.integers(2), 1, _CHANNELS)
    return series, graph


def _referenced(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    return series - series.mean(axis=1, keepdims=True), graph


TROUBLES: dict[str, Callable[[Generator], tuple[Array, Array]]] = {
    "none": _clean,
    "band-pass": lambda rng: _filtered(rng, [rng.uniform(0.01, 0.05), rng.uniform(0.15, 0.3)]),
    "low-pass": lambda rng: _filtered(rng, [rng.uniform(0.1, 0.3)]),
    "shared volatility": _volatile,
    "heavy tails": _heavy_tailed,
    "spikes": _spiked,
    "average reference": _referenced,
}


def troubled(name: str, seed: int) -> Case:
    series, graph = TROUBLES[name](np.random.default_rng([seed, list(TROUBLES).index(name)]))
    return Case(series, graph, 0)
