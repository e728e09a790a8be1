"""From a recording in its own units to standardised residuals, and back."""

from dataclasses import dataclass, replace

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import DataError
from slgm_cvx.recording.baseline import Baseline, Terms, fitted_baseline
from slgm_cvx.recording.mean import History, Subjects, fitted_mean, less_response, placed
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.scaling import Scaling
from slgm_cvx.recording.settings import LEAST_ROWS

_ROUNDING = 64 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a trial ends: its last standardised rows and levels, and its baseline from there.

    `pending` is what the response and the covariates so far will add to the next standardised rows.
    """

    recent: Array
    levels: Array
    baseline: Baseline
    pending: Array


@dataclass(frozen=True, eq=False)
class Standardised:
    """One trial in standard units, with what was taken from it.

    `effect` is that of the response and the covariates. It may reach beyond the trial's last row.
    """

    values: Array
    levels: Array
    baseline: Baseline
    effect: Array

    def less(self, effect: Array) -> "Standardised":
        """Without a further `effect`."""
        total = np.zeros((max(len(effect), len(self.effect)), effect.shape[1]))
        for one in (effect, self.effect):
            total[: len(one)] += one
        return replace(self, values=less_response(self.values, effect), effect=total)


@dataclass(frozen=True, eq=False)
class Transform:
    """The `scaling`, then the removal of a mean with these `terms`, then division by `scale`.

    `response` is the mean that all trials share, by row. Some models that were saved in format
    version 1 or 2 have no `history`.
    """

    scaling: Scaling
    terms: Terms
    response: Array
    scale: Array
    history: History | None

    @property
    def has_one_mean(self) -> bool:
        """Whether all rows of all trials have the same mean."""
        history = self.history
        return bool(history and not history.typical and history.last.is_constant)

    def standardised(
        self, recording: Recording, *, fitted_baseline: bool = False, last_row: Array | None = None
    ) -> list[Standardised]:
        """The trials in standard units, less the `fitted_baseline` or else one fitted to them.

        A subject whose rows end with the levels `last_row` is the last one that was fitted.
        """
        levels = self.scaling.levels(recording)
        trials = [less_response(self.scaling.from_levels(y), self.response) for y in levels]
        if not any(map(len, trials)):
            raise ValueError(f"too few samples: a trial has n_samples = {max(map(len, levels))}")
        subjects = Subjects.of(recording.subjects, len(trials), self.scaling.lost_rows)
        result: dict[int, Standardised] = {}
        history = self.history if fitted_baseline or self.has_one_mean else None
        for (label, own), series in zip(
            subjects.members.items(), subjects.joined(trials), strict=True
        ):
            is_last = last_row is not None and np.array_equal(levels[own[-1]][-1], last_row)
            name = str(label) if recording.subjects else None
            series, baseline = self._centred(series, history, name, is_last)
            start = 0
            for index in own:
                values = series[start : start + len(trials[index])] / self.scale
                result[index] = Standardised(
                    values, levels[index], baseline.advanced(start), self.response / self.scale
                )
                start += len(levels[index])
        return [result[index] for index in range(len(trials))]

    def _centred(
        self, series: Array, history: History | None, name: str | None, is_last: bool
    ) -> tuple[Array, Baseline]:
        """One subject's rows less their baseline, and that baseline from the first row."""
        if history is None:
            baseline = fitted_baseline(series, self.terms)
        elif name in history.named:
            baseline = placed(history.named[str(name)], series, self.scale)
        elif is_last or history.typical is None:
            baseline = placed(history.last, series, self.scale)
        else:
            series = series - history.typical.rows(len(series))
            own = history.running_levels(series, self.scale)
            return series - own[:-1], replace(
                history.typical, levels=history.typical.levels + own[-1]
            )
        return series - baseline.rows(len(series)), baseline

    def origin(self, trial: Standardised, complete: Array, rows: int) -> Origin:
        """The end of `trial`, whose missing values are filled in in `complete`."""
        changes = less_response(complete, -trial.effect) * self.scale
        changes = self.scaling.scores(changes + trial.baseline.rows(len(complete)), inverse=True)
        levels = trial.levels[-1].copy()
        for channel in np.flatnonzero(np.isnan(levels) & self.scaling.difference):
            if len(known := np.flatnonzero(~np.isnan(trial.levels[:, channel]))):
                last = known[-1]
                levels[channel] = trial.levels[last, channel] + changes[last:, channel].sum()
        recent = np.pad(complete[max(len(complete) - rows, 0) :], ((rows, 0), (0, 0)))
        baseline, pending = trial.baseline.advanced(len(complete)), trial.effect[len(complete) :]
        return Origin(recent[len(recent) - rows :], levels, baseline, pending)

    def restored(self, following: Array, origin: Origin) -> Array:
        """Standardised rows that follow `origin`, in the data's own units."""
        series = less_response(following, -origin.pending) * self.scale
        return self.scaling.undone(series + origin.baseline.rows(len(following)), origin.levels)


def fitted_transform(
    recording: Recording, scaling: Scaling, terms: Terms, *, may_vanish: bool = False
) -> Transform:
    """Fit a baseline to each subject, or else to each trial, and one scale to all of them.

    A channel of which the mean leaves nothing is an error, unless it `may_vanish`.
    """
    count, lost = recording.length, scaling.lost_rows
    if count - len(recording.trials) * lost < LEAST_ROWS:
        needed = LEAST_ROWS + lost
        raise ValueError(f"too few samples: n_samples = {count}, and at least {needed} are needed")
    if (longest := max(map(len, recording.trials))) < 2 + lost:
        raise ValueError(f"too few samples: the longest trial has n_samples = {longest}")
    scaling = scaling.fitted_to(recording)
    subjects = Subjects.of(recording.subjects, len(recording.trials), lost)
    levels = scaling.levels(recording)
    mean = fitted_mean([scaling.from_levels(trial) for trial in levels], subjects, terms)
    centred = np.concatenate(mean.residuals)
    present = (~np.isnan(centred)).sum(axis=0)
    if (scarce := present < LEAST_ROWS).any():
        raise DataError(
            f"too few samples in {recording.listed(scarce)}, where nearly every value is missing: "
            f"leave out ({recording.remedy('exclude', scarce)})"
        )
    peak, size = (np.nanmax(np.abs(rows), axis=0) for rows in (centred, np.concatenate(levels)))
    # What is left after differences or a trend may be rounding error alone.
    worked = scaling.difference | terms.trend | (terms.season > 1)
    constant = peak <= _ROUNDING * size * worked
    if constant.any() and not may_vanish:
        after = " once it is prepared" if (constant & worked).any() else ""
        raise DataError(
            f"{recording.listed(constant)} {'is' if constant.sum() == 1 else 'are'} constant"
            f"{after}: leave out ({recording.remedy('exclude', constant)})"
        )
    # Dividing by the peak first keeps the squares from overflowing or vanishing.
    peak = np.where(constant, size, peak)
    scale = peak * np.where(
        constant, 1, np.sqrt(np.nansum((centred / peak) ** 2, axis=0) / present)
    )
    history = History.of(mean.baselines, subjects.members, bool(recording.subjects))
    return Transform(scaling, terms, mean.response, scale, history)
