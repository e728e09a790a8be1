"""Covariates from a file of their own, as fMRIPrep writes its confounds."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from slgm_cvx.io.names import split_names

if TYPE_CHECKING:
    from slgm_cvx.io.reading.series import TimeSeries


def with_covariates(
    series: "TimeSeries", options: argparse.Namespace
) -> tuple["TimeSeries", list[str]]:
    """The series with the columns of any covariate files added, and the covariates' names."""
    files = options.covariates_file
    if not files:
        return series, split_names(options.covariates, series.channels)
    import numpy as np
    import pandas as pd

    from slgm_cvx.io.reading.context import ReadOptions
    from slgm_cvx.io.reading.series import read_sources

    if len(files) != max(len(options.files), 1):
        raise ValueError("give one --covariates-file for each recording, in the same order")
    named = split_names(options.covariates, series.channels)
    own = [name for name in named if name in series.channels]
    wanted = [name for name in named if name not in own]
    outside = read_sources(files, ReadOptions(channels=wanted, keep_labels=True), least=1)
    if shared := [name for name in outside.channels if name in series.channels]:
        raise ValueError(f"both the recording and the covariates have a column {shared[0]!r}")
    lengths = [len(trial) for trial in series.trials]
    counts = [len(trial) for trial in outside.trials]
    if sum(lengths) != sum(counts) or (len(files) == len(lengths) and lengths != counts):
        raise ValueError(
            f"the covariates need one row for each time step, but they have {_listed(counts)} "
            f"and the recording {_listed(lengths)}"
        )
    rows, starts, trials = pd.concat(outside.trials), np.cumsum([0, *lengths]), []
    varying = [name for name in outside.channels if name in wanted or rows[name].nunique() > 1]
    for trial, first in zip(series.trials, starts, strict=False):
        part = rows[varying].iloc[first : first + len(trial)].set_axis(trial.index)
        trials.append(pd.concat([trial, part], axis=1))
        trials[-1].attrs = trial.attrs
    notes = [f"covariates: {note}" for note in outside.notes]
    joined = replace(series, trials=trials, notes=series.notes + notes)
    return replace(joined, warnings=series.warnings + outside.warnings), own + varying


def _listed(counts: list[int]) -> str:
    return " + ".join(map(str, counts)) if len(counts) < 6 else str(sum(counts))
