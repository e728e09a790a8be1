"""Columns that label rows: subjects, days, prompts and conditions. None of them is a channel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.diagnostics import counts_up
from slgm_cvx.io.reading.cells import words_of
from slgm_cvx.io.reading.context import Log, ReadOptions, Table, listed
from slgm_cvx.io.reading.stamps import Stamps, find_stamps

_SUBJECTS = {"subject", "subj", "sub", "participant", "person", "patient", "user", "id", "pid"}
_SUBJECTS |= {"ppt", "animal", "respondent", "subjno", "subjid", "subjectid", "userid"}
_SESSIONS = {"session", "run", "trial", "epoch", "visit", "wave", "sweep"}
_DAYS = {"day", "dayno", "daynr", "night"}
_PROMPTS = {"beep", "beepno", "beepnr", "prompt", "ping", "notification", "occasion"}
_CONDITIONS = {"condition", "cond", "group", "block", "task", "label", "class", "stage"}
_CALENDAR = {"year", "yr", "yy", "quarter", "month", "mo", "week", "hour", "hr", "minute"}
# Whole numbers that hold still for this many rows, every time, are labels under any name.
_LEAST_BLOCK = 5


@dataclass(frozen=True, eq=False)
class Stacking:
    """How trials are stacked in a table.

    Attributes
    ----------
    keys
        The columns at whose every change a trial ends.
    subject
        The one of them by which rows are centred, if any.
    prompt
        The column that counts the rows within each day, if any.
    """

    keys: list[str]
    subject: str | None
    prompt: str | None

    def starts(self, table: Table) -> Array:
        """The first row of each trial."""
        changes = [_changes(table.cells[name]) for name in self.keys]
        return np.flatnonzero(np.r_[True, np.any(changes, axis=0)] if changes else [True])


def find_stacking(
    table: Table, numbers: dict[str, Array], given: list[str], options: ReadOptions, log: Log
) -> Stacking:
    """The `given` columns, or else those that plainly hold subjects, sessions and days.

    `numbers` has the numeric columns that may be taken for labels.
    """
    cells = table.cells
    whole = [name for name, values in numbers.items() if _is_whole(values)]
    prompt = next((n for n in whole if _is_named(n, _PROMPTS) and counts_up(numbers[n])), None)
    if options.keep_rows:
        return Stacking(given, given[0] if given else None, prompt)
    texts = [str(name) for name in cells if cells[name].dtype.kind not in "biufcmM"]
    labels = [name for name in cells if name in whole or (name in texts and name not in numbers)]
    labels = [name for name in labels if 1 < cells[name].nunique() <= len(cells) / 2]
    if not (labels or given):
        return Stacking([], None, prompt)
    blocks = [name for name in labels if _changes(cells[name]).mean() <= 1 / 2]
    rest = {name: values for name, values in numbers.items() if name not in given}
    clock = find_stamps(replace(table, cells=cells.drop(columns=given)), rest, options, Log())[1]
    clock = None if clock is None or clock.counter else clock

    nested: list[str] = []
    unclocked = clock is None and not any(_is_named(str(name), _CALENDAR) for name in cells)
    changes = {name: _changes(cells[name]) for name in given or blocks}
    for name in whole:
        if (unclocked or _is_named(name, _PROMPTS)) and (
            found := _restarts(numbers[name], changes)
        ):
            prompt, nested = prompt or name, found if unclocked else []
            break
    if given:
        return Stacking(given, given[0], prompt)

    steady = clock is not None and _is_steady(clock.values)
    subjects = [
        name
        for name in labels
        if _is_named(name, _SUBJECTS)
        and (_in_one_stretch(cells[name]) or (not steady and _returns(cells[name], clock)))
    ]
    sessions = [
        name
        for name in blocks
        if _is_named(name, _SESSIONS)
        and (not steady or _finest_long_blocks([name], cells))
        and (name not in numbers or _never_turns(numbers[name]))
    ]
    # Days follow each other without a break, unless this is a diary.
    dated = any(_is_named(name, {"year", "yr", "yy"}) for name in map(str, cells))
    days = [
        name for name in blocks if _is_named(name, _DAYS) and (subjects or prompt) and not dated
    ]
    subjects = subjects or _finest_long_blocks([n for n in nested if n not in days], cells)
    keys = list(dict.fromkeys(subjects[:1] + sessions + days + nested))
    if keys:
        log.notes.append(
            f"a trial ends wherever {listed(keys)} changes; --trial names other columns, and "
            "--keep-rows takes the rows as one trial"
        )
    return Stacking(keys, next(iter(subjects + sessions), None), prompt)


def grouped_by_subject(table: Table, stacking: Stacking) -> Array | None:
    """The rows in another order, if the subjects take turns as in a table sorted by date."""
    if (
        stacking.subject is None
        or _changes(column := table.cells[stacking.subject]).mean() <= 1 / 2
    ):
        return None
    return np.argsort(pd.factorize(column)[0], kind="stable")


def label_columns(table: Table, numbers: dict[str, Array], stacking: Stacking) -> list[str]:
    """Those of the numeric columns that label or count the rows."""
    words = _SUBJECTS | _SESSIONS | _DAYS | _PROMPTS | _CONDITIONS
    subject = table.cells[stacking.subject] if stacking.subject else None

    def is_label(name: str, values: Array) -> bool:
        known = values[~np.isnan(values)]
        if len(known) < 2 * _LEAST_BLOCK:
            return False
        if subject is not None and np.ptp(known) and len(known) >= 3 * subject.nunique():
            levels = pd.Series(values).groupby(pd.factorize(subject)[0]).nunique()
            if levels.max() == 1:
                return True
        if not _is_whole(values) or _wanders(known):
            return False
        changes = np.flatnonzero(np.diff(known))
        if _is_named(name, words):
            return len(changes) <= len(known) / 2 or len(np.unique(known)) <= 4 or counts_up(known)
        runs = np.diff(np.r_[-1, changes, len(known) - 1])
        in_blocks = (
            len(changes) > 0 and np.min(runs[1:-1] if len(runs) > 2 else runs) >= _LEAST_BLOCK
        )
        return bool(in_blocks) or counts_up(known)

    return [name for name, values in numbers.items() if is_label(name, values)]


def _is_named(name: str, vocabulary: set[str]) -> bool:
    """Whether it is one of these words, alone or with a word such as "number"."""
    words = [word for word in words_of(name) if word not in ("no", "nr", "num", "number", "of")]
    words = words[:-1] if words[1:] and words[-1] in ("id", "index", "code", "name") else words
    return "".join(words) in vocabulary


def _is_whole(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and not (known % 1).any())


def _changes(column: "pd.Series[Any]") -> Array:
    """Where the label changes. An empty cell repeats the one above, as merged cells do."""
    changes: Array = np.diff(pd.factorize(column.ffill())[0]) != 0
    return changes


def _in_one_stretch(column: "pd.Series[Any]") -> bool:
    return bool(_changes(column).sum() + 1 == column.nunique())


def _returns(column: "pd.Series[Any]", clock: Stamps | None) -> bool:
    """Whether recurring values are subjects, in long blocks or taking turns, and not noise."""
    changes, codes = _changes(column), pd.factorize(column.ffill())[0]
    if changes.mean() <= 1 / (2 * _LEAST_BLOCK):
        return True
    if changes.mean() <= 1 / 2 or len(column) < 2 * _LEAST_BLOCK * column.nunique():
        return False
    # With no times to sort by, subjects can only take turns in a fixed order.
    followers = pd.Series(codes[1:]).groupby(codes[:-1]).nunique()
    return clock is not None or column.dtype.kind not in "iuf" or bool(followers.median() <= 3)


def _restarts(counter: Array, changes: dict[str, Array]) -> list[str]:
    """The columns at whose `changes` this counter starts again, if it rises everywhere else.

    That shows subjects, days and prompts under any names. Missed rows may hide a few restarts.
    """
    steps = np.diff(counter)
    if len(steps) < 4 * _LEAST_BLOCK or np.mean(steps == 1) < 1 / 3:
        return []
    names = [name for name, at in changes.items() if at.any() and np.mean(steps[at] <= 0) > 0.8]
    elsewhere = ~np.any([changes[name] for name in names], axis=0)
    return names if names and (steps[elsewhere] <= 0).sum() <= 0.02 * len(steps) else []


def _finest_long_blocks(names: list[str], cells: pd.DataFrame) -> list[str]:
    """The subjects among nested labels: groups are coarser, and days are short or recur."""
    single = [name for name in names if _in_one_stretch(cells[name])]
    long = [name for name in single if len(cells) >= 4 * _LEAST_BLOCK * cells[name].nunique()]
    return sorted(long, key=lambda name: -cells[name].nunique())[:1]


def _is_steady(times: Array) -> bool:
    """Whether the times run one way, mostly in equal steps, as those of one recording do."""
    steps = np.diff(times[np.isfinite(times)])
    if not len(steps) or not (usual := np.median(steps)):
        return False
    return bool((steps / usual > 0).all() and np.mean(np.abs(steps / usual - 1) < 0.15) > 0.7)


def _never_turns(values: Array) -> bool:
    """Whether it falls only to start again, unlike a channel."""
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps < 0).sum() <= (steps > 0).sum() and np.mean(steps != 0) <= 1 / 3)


def _wanders(values: Array) -> bool:
    """Whether it both rises and falls in small steps, as a measured level does."""
    steps = np.diff(values)
    moves = steps[steps > 0], -steps[steps < 0]
    return all(len(one) and np.median(one) <= np.ptp(values) / 6 for one in moves)
