"""The two sides of a comparison, as the trials and subjects of one fit."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import listed
from slgm_cvx.estimator.data import holds_trials
from slgm_cvx.estimator.tables import arranged_trials, as_tables
from slgm_cvx.reading.series import TimeSeries
from slgm_cvx.reading.stated import Stated, is_marked

DIFFERENCE_COLUMNS = ("difference", "difference_low", "difference_high")


@dataclass(frozen=True, eq=False)
class Side:
    """Its trials, grouped by subject. One recording counts as one subject."""

    name: str
    subjects: list[list[Any]]

    @property
    def trials(self) -> list[Any]:
        return [trial for subject in self.subjects for trial in subject]


def side_of(data: Any, name: str) -> Side:
    """Each item of a list is a subject, and so is each recording that `read_series` has found."""
    items = list(data) if _holds_subjects(data) else [data]
    subjects: dict[Hashable, list[Any]] = {}
    for index, item in enumerate(items):
        tables = as_tables(item)
        tables = list(tables) if holds_trials(tables) else [tables]
        tables = [trial for table in tables for trial, _ in arranged_trials(table)]
        labels: list[Any] = item.recordings if isinstance(item, TimeSeries) else []
        for table, label in zip(
            tables, labels or [Stated.of(t).subject for t in tables], strict=True
        ):
            if np.ndim(table) != 2:
                raise ValueError(
                    f"{name} must be a table of time steps by channels, or a list of them"
                )
            is_read = isinstance(item, pd.DataFrame) and is_marked(item)
            key = label if is_read and label is not None else (index, label)
            subjects.setdefault(key, []).append(table)
    if not subjects:
        raise ValueError(f"{name} has no recording")
    return Side(name, list(subjects.values()))


def _holds_subjects(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return (
            not data
            or not isinstance(data[0], list | tuple | np.ndarray)
            or np.ndim(data[0][0]) > 0
        )
    return getattr(data, "ndim", None) == 3


def pooled_trials(sides: list[Side]) -> list[Any]:
    """The trials of both sides, with named columns in the order of the first."""
    first, trials = sides[0].trials[0], []
    for side in sides:
        for table in side.trials:
            if isinstance(first, pd.DataFrame) and isinstance(table, pd.DataFrame):
                if odd := sorted(set(first) ^ set(table), key=str):
                    raise ValueError(f"not all recordings of both sides have {listed(odd)}")
                table = table if table.columns.equals(first.columns) else table[first.columns]
            trials.append(table)
    return trials


def checked_names(names: Any) -> tuple[str, str]:
    is_pair = isinstance(names, list | tuple) and len(names) == 2
    if not (is_pair and all(isinstance(name, str) and name for name in names)):
        raise ValueError(f"names must be two texts, one for each side, not {names!r}")
    if len({*names, "source", "target", "q_value", "differs", *DIFFERENCE_COLUMNS}) < 9:
        raise ValueError(
            f"names must differ from each other and from the table's columns: {names!r}"
        )
    return names[0], names[1]


def subject_covariates(adjust: Any, sizes: list[int], paired: bool) -> Array:
    """The covariates as standardised numbers, with a row for each subject of both sides."""
    if paired or min(sizes) < 2:
        raise ValueError(
            "adjust needs two groups of different subjects: paired sides are adjusted by their "
            "pairing, and one recording has nothing to adjust for"
        )
    table = pd.DataFrame(adjust).infer_objects()
    if len(table) != sum(sizes):
        raise ValueError(
            f"adjust must have a row for each of the {sizes[0]} + {sizes[1]} subjects, in their "
            f"order, but it has {len(table)}"
        )
    if (absent := table.isin([np.inf, -np.inf]) | table.isna()).any(axis=None):
        row, column = np.argwhere(absent)[0]
        raise ValueError(f"adjust has no value of {table.columns[column]!r} in row {row}")
    values = pd.get_dummies(table.loc[:, table.nunique() > 1], drop_first=True).to_numpy(float)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    design = np.column_stack([np.repeat(np.eye(2), sizes, axis=0), values])
    if np.linalg.matrix_rank(design) < design.shape[1] or design.shape[1] > len(design) / 2:
        raise ValueError(
            f"adjust has {values.shape[1]} covariates for {len(design)} subjects, which is too "
            "many, or they repeat each other or the group: leave out any that names the subjects "
            "or their group"
        )
    standard: Array = values
    return standard
