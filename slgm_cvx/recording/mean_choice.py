"""The terms of the mean, chosen one at a time by a likelihood that allows for autocorrelation.

Each channel's residuals are an autoregression whose order BIC chooses, with and without the term.
So a term gains nothing from slow or rhythmic noise. The channels are decorrelated first, or noise
that they share would count once for each of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from slgm_cvx.core.arrays import Array, from_eigenpairs
from slgm_cvx.core.messages import listed
from slgm_cvx.recording.baseline import Terms
from slgm_cvx.recording.burg import burg_variances
from slgm_cvx.recording.cycles import Cycle, proposed_cycles
from slgm_cvx.recording.mean import fitted_mean
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.settings import MeanSettings
from slgm_cvx.recording.steps import StepLog
from slgm_cvx.recording.subjects import Subjects


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One more term, as `terms` that have no other. It has `size` coefficients in each channel."""

    name: str
    terms: Terms
    size: int
    cycle: Cycle | None = None


def chosen_terms(
    recording: Recording, subjects: Subjects, terms: Terms, settings: MeanSettings, log: StepLog
) -> Terms:
    """`terms`, and those that the `recording` of their standardised residuals still needs."""
    trials = residuals = recording.trials
    if recording.length < settings.least_rows:
        return terms
    removed, cycles = dict[str, Array](), []
    for _ in range(settings.most_terms):
        judge = _Likelihood(residuals, len(subjects.members), settings)
        # A term is fitted through the gaps too. Otherwise it would gain by moving their zeros.
        filled = list(map(np.nan_to_num, residuals))
        best, excess = None, 0.0
        for one in _candidates(judge.decorrelated(filled), subjects, terms, settings, log):
            left = fitted_mean(filled, subjects, one.terms).residuals
            if (gain := judge.excess(left, one)) > excess:
                best, excess = one, gain
        if best is None:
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
        # A line that the recording cannot resolve from a fitted one is that one's modulation.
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
    """Compares other residuals with these, which are decorrelated in the same way."""

    def __init__(self, residuals: list[Array], subjects: int, settings: MeanSettings) -> None:
        rows, self._settings = np.concatenate(residuals), settings
        self._counts, self._variances = (~np.isnan(rows)).sum(axis=0), _variances(residuals)
        scores = np.nan_to_num(rows) / np.sqrt(self._variances * self._counts)
        levels, axes = np.linalg.eigh(scores.T @ scores)
        # The symmetric root keeps each channel near itself. Faint directions are mostly noise.
        gains = 1 / np.sqrt(levels + 0.05 + len(levels) / len(rows))
        self._whitener = from_eigenpairs(gains, axes) / np.sqrt(self._variances)[:, None]
        # The order is one that a single subject supports. A longer autoregression would gain from
        # the very gaps that a term leaves in each subject's spectrum.
        self._lag_penalty = subjects * np.log(np.maximum(self._counts / subjects, 2))
        self._deviance = self._deviances(residuals)

    def decorrelated(self, trials: list[Array]) -> list[Array]:
        return [np.where(np.isnan(trial), 0, trial) @ self._whitener for trial in trials]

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

        Yule and Walker's would take a step to 0 at a trial's ends, which a trend would lessen.
        """
        highest = min(self._settings.highest_order, (max(map(len, trials)) - 1) // 4)
        variances = burg_variances(self.decorrelated(trials), highest)
        penalties = np.outer(np.arange(highest + 1), self._lag_penalty)
        deviances: Array = (self._counts * np.log(variances + 1e-300) + penalties).min(axis=0)
        return deviances
