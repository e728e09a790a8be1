"""Forward selection of the mean's terms: a trend, slow drift, cycles and an evoked response.

A term's gain is the drop in deviance that it gives. Each channel's residuals are modelled as an
autoregression whose order BIC chooses, with and without the term, so autocorrelated noise is not
mistaken for a term. The channels are decorrelated first, or noise that they share would count once
for each of them. Peaks of the periodogram, called lines, suggest the cycles.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, from_eigenpairs
from slgm_cvx.core.messages import listed
from slgm_cvx.core.workers import enclosing_workers, product
from slgm_cvx.recording.mean import Terms, fitted_mean
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.settings import MeanSettings, StepLog
from slgm_cvx.recording.statistics import own_lag_sums
from slgm_cvx.recording.subjects import Subjects

# The periodogram is oversampled by this factor, by zero padding.
_FINENESS = 4
# The noise spectrum is estimated by a running median over this many Fourier frequencies.
_BACKGROUND = 31
# The strongest line is tried as the first, second, … harmonic of a cycle, up to this one.
_HIGHEST_HARMONIC = 12


@dataclass(frozen=True)
class Cycle:
    """Sinusoids at the frequencies k / `period`, for k = 1..`harmonics`. The period is in rows."""

    period: float
    harmonics: int

    @property
    def frequencies(self) -> Array:
        return np.arange(1, self.harmonics + 1) / self.period

    @property
    def is_whole(self) -> bool:
        return self.period % 1 == 0

    def text(self, sampling_rate: float | None) -> str:
        unit = "Hz" if sampling_rate else "cycles per step"
        return f"{self.period:.4g} rows ({(sampling_rate or 1) / self.period:.3g} {unit})"


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A term that may be added. `terms` holds it alone. It has `size` coefficients per channel."""

    name: str
    terms: Terms
    size: int
    cycle: Cycle | None = None


def chosen_terms(
    recording: Recording, subjects: Subjects, terms: Terms, settings: MeanSettings, log: StepLog
) -> Terms:
    """`terms` plus the selected ones. `recording` has the standardised residuals from `terms`."""
    trials = residuals = recording.trials
    if recording.length < settings.least_rows:
        return terms
    removed, cycles = dict[str, Array](), []
    for _ in range(settings.most_terms):
        if (best := _best_term(residuals, subjects, terms, settings, log)) is None:
            break
        terms = terms.joined(best.terms)
        after = fitted_mean(trials, subjects, replace(terms, scales=False)).residuals
        share = _variances(residuals) - _variances(after)
        removed[best.name] = removed.get(best.name, 0) + share
        cycles += [best.cycle] if best.cycle else []
        residuals = after
    for name, share in removed.items():
        most = share >= share.max() / 5
        what = _term_text(name, terms, cycles, recording.sampling_rate)
        where = "in all channels" if most.all() else f"most of it in {recording.listed(most)}"
        log.add(name, recording.labels(most), f"{what} is taken out of the mean, {where}")
    return terms


def _best_term(
    residuals: list[Array], subjects: Subjects, terms: Terms, settings: MeanSettings, log: StepLog
) -> _Candidate | None:
    """The candidate term whose gain exceeds its penalty by the most, or None if none exceeds it."""
    judge, pool = _Likelihood(residuals, len(subjects.members), settings), enclosing_workers()
    # Missing values are set to 0 before the fits, so that every term is scored on the same data.
    # Setting them to 0 after each fit could itself lower the deviance.
    filled = list(map(np.nan_to_num, residuals))
    candidates = list(_candidates(judge.decorrelated(filled), subjects, terms, settings, log))

    def excesses(some: slice) -> list[float]:
        fits = ((fitted_mean(filled, subjects, one.terms), one) for one in candidates[some])
        return [judge.excess(mean.residuals, one) for mean, one in fits]

    shares = pool.shares(len(candidates), sum(map(np.size, filled)), cached=True)
    scores = np.nan_to_num(np.concatenate([[0], *pool.each(excesses, shares)]))
    return [None, *candidates][int(scores.argmax())]


def _term_text(name: str, terms: Terms, cycles: list[Cycle], rate: float | None) -> str:
    if name == "cycles":
        return f"a cycle of {listed(dict.fromkeys(one.text(rate) for one in cycles), quote=False)}"
    if name == "drift":
        return f"slow drift, with periods of {1 / terms.drift:.0f} rows or more,"
    return {"trend": "a linear trend", "response": "a response that all trials share"}[name]


def _candidates(
    residuals: list[Array], subjects: Subjects, terms: Terms, settings: MeanSettings, log: StepLog
) -> Iterator[_Candidate]:
    none = Terms(np.zeros_like(terms.trend))
    if log.allows("response") and not terms.response and len(residuals) >= 3:
        rows = sorted(map(len, residuals))[-3]
        yield _Candidate("response", replace(none, response=True), max(rows - 1, 1))
    joined = subjects.joined(residuals)
    lengths = [len(series) for series in joined]
    if np.mean(lengths) < settings.least_rows:
        return
    if log.allows("trend") and not terms.trend.all():
        yield _Candidate("trend", Terms(~none.trend), len(lengths))
    for half_turns in settings.drift_sizes if log.allows("drift") else ():
        wider = replace(none, drift=half_turns / (2 * max(lengths)))
        if terms.drift < wider.drift <= 1 / settings.shortest_drift:
            size = sum(wider.drift_size(rows) - terms.drift_size(rows) for rows in lengths)
            yield _Candidate("drift", wider, size)
    for cycle in proposed_cycles(joined, settings) if log.allows("cycles") else ():
        # Skip frequencies within 1/length of a fitted one: they only reflect its modulation.
        distances = np.abs(cycle.frequencies[:, None] - terms.frequencies).min(axis=1, initial=1)
        if len(new := cycle.frequencies[distances * max(lengths) > 1]):
            size = 2 * len(new) * len(lengths)
            yield _Candidate("cycles", replace(none, frequencies=new), size, cycle)


def _variances(trials: list[Array]) -> Array:
    rows = np.concatenate(trials)
    present = ~np.isnan(rows)
    variances: Array = np.square(rows, out=rows).sum(axis=0, where=present) / present.sum(axis=0)
    return variances


class _Likelihood:
    """Scores terms against these `residuals`, which also fix the decorrelating transform."""

    def __init__(self, residuals: list[Array], subjects: int, settings: MeanSettings) -> None:
        rows, self._settings = np.concatenate(residuals), settings
        self._counts, self._variances = (~np.isnan(rows)).sum(axis=0), _variances(residuals)
        scores = np.nan_to_num(rows) / np.sqrt(self._variances * self._counts)
        levels, axes = np.linalg.eigh(scores.T @ scores)
        # ZCA whitening changes the channels least. The ridge avoids amplifying weak directions.
        scales = 1 / np.sqrt(levels + 0.05 + len(levels) / len(rows))
        self._whitener = from_eigenpairs(scales, axes) / np.sqrt(self._variances)[:, None]
        # BIC's penalty is counted once per subject, which keeps the order low. A higher one would
        # fit the notches that removing a term leaves in each subject's spectrum, and so favour it.
        self._lag_penalty = subjects * np.log(np.maximum(self._counts / subjects, 2))
        self._deviance = self._deviances(residuals)

    def decorrelated(self, trials: list[Array]) -> list[Array]:
        return [product(np.where(np.isnan(trial), 0, trial), self._whitener) for trial in trials]

    def excess(self, residuals: list[Array], candidate: _Candidate) -> float:
        """What the candidate's term gains in deviance, beyond its penalty."""
        settings, counts = self._settings, self._counts
        if (_variances(residuals) < 1e-9 * self._variances).any():  # nothing would be left to fit
            return -np.inf
        gains = self._deviance - self._deviances(residuals)
        gain = gains @ (1 - candidate.size / (2 * counts)).clip(min=0)
        freedom, length = candidate.size * len(counts), sum(map(len, residuals))
        penalty = 2 * chdtri(freedom, settings.level / length) - freedom
        if candidate.name in ("trend", "drift"):
            penalty += settings.slow_surcharge * freedom
        if candidate.cycle and not candidate.cycle.is_whole:
            penalty += 2 * np.log(length)
        return float(gain - penalty)

    def _deviances(self, trials: list[Array]) -> Array:
        """Each channel's least BIC among the autoregressions.

        They are fitted by Burg's method. Yule–Walker pads each trial with zeros, so a trend would
        gain merely by shrinking the jumps to those zeros.
        """
        highest = min(self._settings.highest_order, (max(map(len, trials)) - 1) // 4)
        variances = burg_variances(self.decorrelated(trials), highest)
        penalties = np.outer(np.arange(highest + 1), self._lag_penalty)
        deviances: Array = (self._counts * np.log(variances + 1e-300) + penalties).min(axis=0)
        return deviances


def burg_variances(trials: list[Array], highest: int) -> Array:
    """For orders 0..`highest`, each channel's sum of squared prediction errors.

    Burg's method uses only the errors whose lags all lie within a trial. Their sums are computed
    from the autocovariances of the zero-padded series, less the few errors that involve padding.
    """
    sums = own_lag_sums(trials, highest)
    sums[0] = sums[0] * (1 + 1e-11) + 1e-300
    steps = np.arange(highest + 1)
    toeplitz = sums[np.abs(steps - steps[:, None])]
    # A trial's end is the start of the reversed trial, so one lattice filter serves both ends.
    forward = np.zeros((2 * len(trials), highest + 1, sums.shape[1]))
    for index, rows in enumerate(y[::way][: highest + 1] for y in trials for way in (1, -1)):
        forward[index, : len(rows)] = rows
    # In a short trial, an error may involve the padding at both ends. It is subtracted only once.
    counted = steps < np.array([(len(y), highest) for y in trials]).reshape(-1, 1)
    backward, taps, variances = forward, np.zeros_like(sums), [sums[0]]
    taps[0] = 1
    for order in range(1, highest + 1):
        backward = np.pad(backward[:, :-1], ((0, 0), (1, 0), (0, 0)))
        ahead, behind = (one[:, :order][counted[:, :order]] for one in (forward, backward))
        own = taps[: order + 1]
        moments = np.einsum("ijc,jc->ic", toeplitz[: order + 1, : order + 1], own)
        power = 2 * (own * moments).sum(axis=0) - (ahead**2 + behind**2).sum(axis=0)
        cross = (own[::-1] * moments).sum(axis=0) - (ahead * behind).sum(axis=0)
        reflection = np.clip(2 * cross / np.maximum(power, 1e-300), -1, 1)
        forward, backward = forward - reflection * backward, backward - reflection * forward
        taps[: order + 1] = own - reflection * own[::-1]
        variances.append(variances[-1] * (1 + 1e-12 - reflection**2))
    return np.array(variances)


def proposed_cycles(subjects: list[Array], settings: MeanSettings) -> Iterator[Cycle]:
    """The best cycle with an integer period, and the best with a harmonic at the strongest line.

    `subjects` has each subject's decorrelated residuals.
    """
    spectrum = _Lines([np.nan_to_num(series) for series in subjects], settings)
    longest = max(map(len, subjects)) / settings.least_cycles
    line = spectrum.strongest(1 / longest)
    multiples = [h / line for h in range(1, _HIGHEST_HARMONIC + 1) if 2 <= h / line <= longest]
    wholes = {
        *range(2, int(min(longest, settings.longest_whole_cycle)) + 1),
        *map(round, multiples),
    }
    for periods in (sorted(wholes), multiples):
        excess, cycle = max(map(spectrum.comb, periods), key=lambda one: one[0], default=(0, None))
        if cycle and excess > 0:
            yield cycle


class _Lines:
    """The deviance that a sinusoid would gain at each frequency, by Whittle's likelihood."""

    def __init__(self, subjects: list[Array], settings: MeanSettings) -> None:
        # The taper keeps the slope of a steep spectrum from being hidden by leakage.
        self._tapered = [y * np.hanning(len(y) + 2)[1:-1, None] for y in subjects]
        self._length = max(map(len, subjects))
        self._size = _FINENESS * next_fast_len(self._length, real=True)
        self._freedom, channels = 2 * len(subjects), subjects[0].shape[1]
        self._gains, self._backgrounds = np.zeros(self._size // 2 + 1), []
        rows, median = sum(map(len, subjects)), chdtri(self._freedom, 0.5)
        for channel in range(channels):
            transforms = (np.fft.rfft(y[:, channel], self._size) for y in self._tapered)
            power = np.sum([np.abs(one) ** 2 for one in transforms], axis=0)
            usual = median_filter(power[::_FINENESS], _BACKGROUND, mode="mirror")
            usual = (usual + 1e-12 * power.max() + 1e-300) / median
            self._backgrounds.append(usual)
            self._gains += rows * np.log1p(power / usual.repeat(_FINENESS)[: len(power)] / rows)
        harmonics = np.arange(1, settings.most_harmonics + 1)
        self._chance = chdtri(self._freedom * channels * harmonics, settings.level / self._length)
        # Raise these χ² thresholds, since estimating the noise spectrum inflates every gain.
        self._chance *= max(np.median(self._gains) / chdtri(self._freedom * channels, 0.5), 1) * 1.1

    def comb(self, period: float) -> tuple[float, Cycle]:
        """The most by which a cycle of this `period` exceeds its χ² threshold, and that cycle."""
        harmonics = np.arange(1, min(int(period / 2), len(self._chance)) + 1)
        gains = self._gains[np.rint(harmonics * self._size / period).astype(int)]
        excess = np.cumsum(gains) - self._chance[: len(gains)]
        return float(excess.max()), Cycle(period, int(excess.argmax()) + 1)

    def strongest(self, lowest: float) -> float:
        """The frequency of the strongest line above `lowest`, refined between the grid's points."""
        first = int(np.ceil(lowest * self._size))
        peak = first + int(self._gains[first:].argmax())
        weights = 1 / np.array([usual[peak // _FINENESS] for usual in self._backgrounds])

        def loss(place: float) -> float:
            wave = np.exp(2j * np.pi * place / self._size * np.arange(self._length))
            return -float(sum(np.abs(wave[: len(y)] @ y) ** 2 @ weights for y in self._tapered))

        found = minimize_scalar(lambda shift: loss(peak + shift), bounds=(-1, 1), method="bounded")
        return float(min((peak + found.x) / self._size, 0.5))
