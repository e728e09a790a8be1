"""Recordings with a known graph and one trouble each, in varied settings."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.signal import butter, firwin, lfilter, sosfilt, sosfiltfilt

from slgm_cvx import LatentGraphicalModel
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


def _wild(rng: Generator, share: float, sizes: tuple[float, float]) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    cells = rng.choice(series.size, max(round(share * series.size), 1), replace=False)
    spikes = (
        rng.choice([-1, 1], len(cells)) * sizes[0] * (sizes[1] / sizes[0]) ** rng.random(len(cells))
    )
    series.flat[cells] += spikes * series.std(axis=0)[cells % _CHANNELS]
    return series, graph


def _log_normal(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    return np.exp(rng.uniform(0.6, 1.5) * series / series.std(axis=0)), graph


def _shares(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    amounts = np.exp(rng.uniform(0.3, 0.8) * series + rng.normal(0, 0.5, _CHANNELS))
    return rng.choice([1, 100]) * amounts / amounts.sum(axis=1, keepdims=True), graph


def _outages(rng: Generator, frozen: bool) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    series += rng.uniform(0, 20, _CHANNELS)
    for first in rng.choice(len(series) - 1, rng.integers(1, 6)) + 1:
        series[first : first + rng.integers(3, 60)] = series[first - 1] if frozen else 0
    return series, graph


def _joined(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    count, size = int(rng.integers(2, 7)), rng.uniform(0.8, 3)
    starts = (np.arange(1, count) + rng.uniform(-0.25, 0.25, count - 1)) * len(series) / count
    for run in np.split(series, starts.astype(int)):
        run += rng.normal(0, size, _CHANNELS)
    return series, graph


def _projected(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    direction = rng.normal(size=_CHANNELS)
    return series - np.outer(series @ direction, direction) / (direction @ direction), graph


def _cyclic(rng: Generator, period: int, size: float) -> tuple[Array, Array]:
    """A profile that the channels share in part."""
    series, graph = _clean(rng)
    profiles = rng.normal(size=(period, 1)) * rng.uniform(0.5, 1.5, _CHANNELS)
    profiles += rng.uniform(0, 0.7) * rng.normal(size=profiles.shape)
    return series + size * profiles[np.arange(len(series)) % period], graph


def _sinusoidal(rng: Generator, period: float, harmonics: int, size: float) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    angles, spread = 2 * np.pi * np.arange(len(series))[:, None] / period, rng.uniform(0, 3)
    for harmonic in range(1, harmonics + 1):
        waves = np.sin(harmonic * angles + rng.normal(0, spread, _CHANNELS))
        series += size / harmonic * rng.uniform(0.5, 1.5, _CHANNELS) * waves
    return series, graph


def _drifting(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    turns = np.linspace(0, 2 * np.pi, len(series))[:, None]
    for _ in range(rng.integers(1, 3)):
        angles = turns * rng.uniform(0.5, 4, _CHANNELS) + rng.uniform(0, 2 * np.pi, _CHANNELS)
        series += rng.uniform(0.8, 2.5) * np.sin(angles)
    return series, graph


def _trending(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    rising = rng.choice(_CHANNELS, rng.integers(3, 8), replace=False)
    series[:, rising] += np.linspace(0, rng.uniform(1.2, 3), len(series))[:, None]
    return series, graph


def _prices(rng: Generator) -> tuple[Array, Array]:
    returns, graph = _clean(rng)
    growth = rng.uniform(0.5, 6, _CHANNELS) / len(returns)
    return rng.uniform(5, 200, _CHANNELS) * np.exp(np.cumsum(growth + returns / 80, axis=0)), graph


def _cointegrated(rng: Generator) -> tuple[Array, Array]:
    """Random walks, and one more channel that follows one of them."""
    steps, graph = _clean(rng)
    walks, leader = steps.cumsum(axis=0), rng.choice(np.flatnonzero(~graph.any(axis=0)))
    graph = np.pad(graph, (0, 1))
    graph[leader, -1] = graph[-1, leader] = True
    return np.c_[walks, walks[:, leader] + rng.normal(0, rng.uniform(1, 2), len(walks))], graph


def _evoked(rng: Generator) -> tuple[Array, Array]:
    count, length = int(rng.integers(15, 50)), int(rng.integers(40, 120))
    series, graph = _series(rng, np.ones(count * length))
    times = np.linspace(0, 1, length)[:, None]
    bumps = np.exp(-(((times - rng.uniform(0.2, 0.7, 2)) / rng.uniform(0.03, 0.15, 2)) ** 2))
    response = bumps @ rng.normal(0, rng.uniform(1, 3), (2, _CHANNELS))
    return series.reshape(count, length, _CHANNELS) + response, graph


def _coded(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    code = rng.choice([-999, -200, 9999, -99.9])
    for first in rng.choice(len(series) - 30, rng.integers(3, 10)):
        channels = rng.choice(_CHANNELS, rng.integers(1, 7), replace=False)
        series[first : first + rng.integers(3, 30), channels] = code
    return series, graph


def _extrapolated(rng: Generator) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    steps, reach = np.arange(len(series)), rng.integers(2, 7)
    return CubicSpline(steps[reach:-reach], series[reach:-reach])(steps), graph


def _slower(rng: Generator, held: bool) -> tuple[Array, Array]:
    """Three more channels, of any memory, that are measured together and less often."""
    series, graph = _clean(rng)
    steps, every = np.arange(len(series)), rng.integers(3, 13)
    slow = lfilter([1], [1, -rng.uniform(0, 0.97)], rng.normal(size=(len(series), 3)), axis=0)
    lines = np.column_stack([np.interp(steps, steps[::every], one[::every]) for one in slow.T])
    filled = slow[steps - steps % every] if held else lines
    return np.c_[series, filled].round(rng.integers(3, 8)), np.pad(graph, (0, 3))


def _staggered(rng: Generator) -> tuple[Array, Array]:
    """One driver, and six more channels, of which three end before the others begin."""
    series, graph = _clean(rng)
    series = np.c_[series, rng.normal(size=(len(series), 6))]
    driver = lfilter([1], [1, -rng.uniform(0, 0.6)], rng.normal(size=len(series)))
    series += np.outer(driver, rng.uniform(0.5, 1.1, series.shape[1]))
    end = int(rng.uniform(0.3, 0.5) * len(series))
    series[end:, -6:-3] = series[:-end, -3:] = np.nan
    return series, np.pad(graph, (0, 6))


def _with_gaps(rng: Generator, whole_rows: bool) -> tuple[Array, Array]:
    series, graph = _clean(rng)
    draws = rng.random((len(series), 1 if whole_rows else _CHANNELS))
    return np.where(draws < rng.uniform(0.1, 0.35), np.nan, series), graph


TROUBLES: dict[str, Callable[[Generator], tuple[Array, Array]]] = {
    "none": _clean,
    "band-pass": lambda rng: _filtered(rng, [rng.uniform(0.01, 0.05), rng.uniform(0.15, 0.3)]),
    "low-pass": lambda rng: _filtered(rng, [rng.uniform(0.1, 0.3)]),
    "shared volatility": _volatile,
    "heavy tails": _heavy_tailed,
    "spikes": _spiked,
    "average reference": _referenced,
    "one wild cell": lambda rng: _wild(rng, 0, (15, 1000)),
    "spikes in single channels": lambda rng: _wild(rng, rng.uniform(0.002, 0.015), (7, 30)),
    "log-normal": _log_normal,
    "shares": _shares,
    "frozen": lambda rng: _outages(rng, frozen=True),
    "zero-filled": lambda rng: _outages(rng, frozen=False),
    "joined runs": _joined,
    "projected": _projected,
    "weekly cycle": lambda rng: _cyclic(rng, 7, 1),
    "daily profile": lambda rng: _cyclic(rng, rng.choice([24, 24, 48]), rng.uniform(0.4, 1)),
    "cycle of no whole period": lambda rng: _sinusoidal(
        rng, rng.uniform(9, 60), int(rng.integers(1, 4)), rng.uniform(0.8, 2.5)
    ),
    "hum": lambda rng: _sinusoidal(
        rng, rng.choice([160, 250, 256, 512]) / rng.choice([50, 60]), 1, rng.uniform(1, 8)
    ),
    "drift": _drifting,
    "mild trend": _trending,
    "evoked response": _evoked,
    "prices": _prices,
    "cointegrated": _cointegrated,
    "missing-value codes": _coded,
    "extrapolated ends": _extrapolated,
    "held channels": lambda rng: _slower(rng, held=True),
    "interpolated channels": lambda rng: _slower(rng, held=False),
    "staggered channels": _staggered,
    "missing cells": lambda rng: _with_gaps(rng, whole_rows=False),
    "missing rows": lambda rng: _with_gaps(rng, whole_rows=True),
}


def troubled(name: str, seed: int) -> Case:
    series, graph = TROUBLES[name](np.random.default_rng([seed, list(TROUBLES).index(name)]))
    return Case(series, graph, int(name == "staggered channels"))


def outcome(case: Case) -> tuple[bool, bool]:
    """Whether the default fit has exactly the true graph and drivers, and whether it warned."""
    model = LatentGraphicalModel(progress=False).fit(case.series)
    is_right = (model.adjacency_ == case.adjacency).all() and model.n_latent_ == case.n_latent
    return bool(is_right), bool(model.warnings_)


def is_touched(series: Array) -> bool:
    """Whether the fit takes any step of its own. They all come before the search."""
    return len(LatentGraphicalModel(order=0, n_latent=0, progress=False).fit(series).steps_) > 0
