"""Finds the columns that label rows by subject, session, day or condition, and so define trials."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import Remedy, listed
from slgm_cvx.reading.cells import is_named, is_whole
from slgm_cvx.reading.context import Log, ReadOptions, Table
from slgm_cvx.reading.stamps import COUNTERS, find_stamps

_SUBJECTS = {"subject", "subj", "sub", "participant", "person", "patient", "user", "id", "pid"}
_SUBJECTS |= {"ppt", "animal", "respondent", "subjno", "subjid", "subjectid", "userid"}
_SESSIONS = {"session", "run", "trial", "epoch", "visit", "wave", "sweep"}
_DAYS = {"day", "dayno", "daynr", "night"}
_PROMPTS = {"beep", "beepno", "beepnr", "prompt", "ping", "notification", "occasion"}
_CONDITIONS = {"condition", "cond", "group", "block", "task", "label", "class", "stage"}
_YEARS = {"year", "yr", "yy"}
_CALENDAR = _YEARS | {"quarter", "month", "mo", "week", "hour", "hr", "minute"}
# A subject column whose values recur in separate blocks needs this many rows per value on average.
_ROWS_PER_SUBJECT = 10
# An integer column that is constant in blocks of this many rows or more may be a label by any name.
_LEAST_BLOCK = 5


@dataclass(frozen=True, eq=False)
class Stacking:
    """A trial ends wherever a column in `keys` changes. The column `subject` identifies subjects.

    The column `prompt` numbers the rows within a day, as a diary study numbers its questionnaires.
    The columns in `digits` jointly number the rows of a single trial, as frame and sub-frame do.
    """

    keys: list[str]
    subject: str | None
    prompt: str | None
    digits: list[str] = field(default_factory=list)

    def starts(self, table: Table) -> Array:
        """The first row of each trial."""
        changes = [_changes(table.cells[name]) for name in self.keys]
        return np.flatnonzero(np.r_[True, np.any(changes, axis=0)] if changes else [True])

    def ordering(self, table: Table) -> Array | None:
        """A row order that groups interleaved subjects, as in a table sorted by date; else None."""
        if not self.subject or 2 * _changes(table.cells[self.subject]).sum() < len(table.cells):
            return None
        return np.argsort(pd.factorize(table.cells[self.subject])[0], kind="stable")


def find_stacking(
    table: Table, numbers: dict[str, Array], given: list[str], options: ReadOptions, log: Log
) -> Stacking:
    """Define trials by the `given` columns, or else by guessed subject, session and day columns.

    `numbers` has the numeric columns that may be taken for labels.
    """
    cells = table.cells
    whole = {name: values for name, values in numbers.items() if is_whole(values)}
    prompt = next((n for n in whole if is_named(n, _PROMPTS) and counts_up(whole[n])), None)
    texts = [str(n) for n in cells if cells[n].dtype.kind not in "biufcmM" and n not in numbers]
    labels = [str(name) for name in cells if name in whole or name in texts]
    labels = [name for name in labels if 1 < cells[name].nunique() <= len(cells) / 2]
    if options.keep_rows or not (labels or given):
        return Stacking(given, given[0] if given else None, prompt)

    changes = {name: _changes(cells[name]) for name in given or labels}
    blocks = {name: at for name, at in changes.items() if given or 2 * at.sum() <= len(at)}
    timing, times = _times(table, numbers, given, options)
    # Parts of a date restart as prompts do, so if there are times, a prompt must be named as one.
    any_names = times is None and not any(is_named(str(name), _CALENDAR) for name in cells)
    counters = {name: whole[name] for name in whole if any_names or is_named(name, _PROMPTS)}
    steps = {n: np.diff(v) for n, v in counters.items() if len(v) > 2 * _ROWS_PER_SUBJECT}
    steps = {name: one for name, one in steps.items() if np.mean(one == 1) >= 1 / 3}
    # Missing rows may hide a restart, so the counter need restart at only 80% of a label's changes.
    nestings = ((name, _restarting(one <= 0, blocks, 0.8)) for name, one in steps.items())
    counter, nested = next((one for one in nestings if one[1]), (None, []))
    if given:
        return Stacking(given, given[0], prompt or counter)
    if any_names and counter and _runs_through(nested, numbers, counter):
        return Stacking([], None, None, [*nested, counter])
    if not any_names:
        signs = np.sign(np.diff(np.zeros(len(cells)) if times is None else times))
        # Time goes back between subjects only if their periods overlap, hence the low share of 0.2.
        rest = {name: at for name, at in blocks.items() if name not in timing}
        nested = _restarting(signs * np.nansum(signs) < 0, rest, 0.2)

    subjects = [name for name in labels if is_named(name, _SUBJECTS) or name in table.index]
    subjects = [n for n in subjects if n not in timing and _holds_subjects(cells[n], times)]
    sessions = [name for name in blocks if is_named(name, _SESSIONS)]
    sessions = [name for name in sessions if _holds_sessions(cells[name], numbers.get(name), times)]
    # A new day starts a new trial only in a diary study. Elsewhere days are consecutive.
    diary = (subjects or prompt or counter) and not any(is_named(str(n), _YEARS) for n in cells)
    days = [name for name in blocks if diary and is_named(name, _DAYS)]
    # If no name says "subject", take the label with the most long blocks: a group label has fewer.
    unnamed = [name for name in nested if name not in days and _has_long_blocks(cells[name])]
    subjects = subjects or sorted(unnamed, key=lambda name: -cells[name].nunique())
    if keys := list(dict.fromkeys(subjects[:1] + sessions + days + nested)):
        log.note(
            f"a trial ends wherever {listed(keys)} changes; ",
            Remedy("trial"),
            " names other columns, and ",
            Remedy("keep_rows", True),
            " takes the rows as one trial",
        )
    return Stacking(keys, next(iter(subjects + sessions), None), prompt or counter)


def label_columns(numbers: dict[str, Array], subject: "pd.Series[Any] | None") -> list[str]:
    """The numeric columns that label or count the rows, or are fixed for each subject."""

    def is_label(name: str, values: Array) -> bool:
        if len(known := values[~np.isnan(values)]) < 2 * _LEAST_BLOCK:
            return False
        if subject is not None and np.ptp(known) and len(known) >= 3 * subject.nunique():
            levels = pd.Series(values).groupby(pd.factorize(subject)[0]).nunique()
            if levels.max() == 1:
                return True
        steps = np.diff(known)
        # A measurement, unlike a label, both rises and falls in steps that are small for its range.
        moves = steps[steps > 0], -steps[steps < 0]
        if not is_whole(known) or all(len(m) and np.median(m) <= np.ptp(known) / 6 for m in moves):
            return False
        if is_named(name, _SUBJECTS | _SESSIONS | _DAYS | _PROMPTS | _CONDITIONS):
            return bool(np.mean(steps != 0) <= 1 / 2 or len(set(known)) <= 4 or counts_up(known))
        return _numbers_blocks(known, np.flatnonzero(steps)) or counts_up(known)

    return [name for name, values in numbers.items() if is_label(name, values)]


def counts_up(values: Array) -> bool:
    """Whether the values mostly rise by one, and otherwise skip ahead or start again."""
    if len(steps := np.diff(values[~np.isnan(values)])) < 20 or np.mean(steps == 1) < 1 / 2:
        return False
    return bool(np.mean(steps == 0) < 0.02 and np.mean(steps == -1) < 0.05)


def _numbers_blocks(values: Array, changes: Array) -> bool:
    """Whether the values number long blocks, or alternate between two levels on a fixed period."""
    runs = np.diff(np.r_[-1, changes, len(values) - 1])
    inner, steps = runs[1:-1] if len(runs) > 2 else runs, np.diff(values)[changes]
    if not len(changes) or inner.min() < _LEAST_BLOCK:
        return False
    counted = (steps == 1) | (values[changes + 1] == values.min()) & (np.ptp(values) > 1)
    scheduled = np.ptp(values) == 1 and len(runs) > 4 and not np.ptp(inner)
    return bool(scheduled or (counted.all() and (steps == 1).any()))


def _times(
    table: Table, numbers: dict[str, Array], given: list[str], options: ReadOptions
) -> tuple[list[str], Array | None]:
    """The names of the time columns, and each row's time. Row numbers do not count as times."""
    rest = {name: values for name, values in numbers.items() if name not in given}
    others = replace(table, cells=table.cells.drop(columns=given))
    time = options.time if options.time in others.cells else None
    try:
        names, stamps = find_stamps(others, rest, replace(options, time=time), Log())
    except ValueError:  # dates that are ambiguous now may not be once the rows are grouped
        return [], None
    return ([], None) if stamps is None or stamps.counter else (names, stamps.values)


def _restarting(back: Array, changes: dict[str, Array], least: float) -> list[str]:
    """The columns whose `changes` account for nearly all steps at which a time or count goes back.

    `back` marks those steps. They must include more than the share `least` of a column's changes.
    """
    names = [name for name, at in changes.items() if at.any() and back[at].mean() > least]
    elsewhere = back & ~np.any([changes[name] for name in names], axis=0)
    return names if elsewhere.sum() <= min(0.02 * len(back), back.sum() / 4) else []


def _runs_through(nested: list[str], numbers: dict[str, Array], counter: str) -> bool:
    """Whether a block number and the `counter` in it number one trial, as frame and sub-frame do.

    They do if the block's name says so, or if channels jump little more between blocks than within.
    """
    if len(nested) > 1 or nested[0] not in numbers:
        return False
    steps = np.diff(numbers[nested[0]])
    values = [
        one for name, one in numbers.items() if name not in (*nested, counter) and np.ptp(one)
    ]
    if is_named(nested[0], COUNTERS - {"id", "idx", "index", "i", "n", "no", "nr", "period", ""}):
        return True
    if not (values and np.isin(steps, (0, 1)).all() and steps.sum() >= 20):
        return False
    moves = np.nanmean(np.diff(values) ** 2 / np.nanvar(values, axis=1, keepdims=True), axis=0)
    # Between independent trials, the mean squared step of a standardised channel is 2.
    within, between = np.nanmean(moves[steps == 0]), np.nanmean(moves[steps == 1])
    return bool(within < 1.5 and between < within + (2 - within) / 4)


def _holds_subjects(column: "pd.Series[Any]", times: Array | None) -> bool:
    """Whether the values form blocks or interleave as subject IDs do, unlike a measurement."""
    if (changes := _changes(column)).sum() + 1 == column.nunique():
        return True
    if _runs_on_evenly(times) or len(column) < _ROWS_PER_SUBJECT * column.nunique():
        return False
    if changes.mean() <= 1 / 2:
        return bool(changes.mean() <= 1 / _ROWS_PER_SUBJECT)
    if times is not None or column.dtype.kind not in "iuf":
        return True
    # Without times, interleaved numbers count as subjects only if they cycle in nearly fixed order.
    codes = pd.factorize(column)[0]
    return bool(pd.Series(codes[1:]).groupby(codes[:-1]).nunique().median() <= 3)


def _holds_sessions(column: "pd.Series[Any]", numbers: Array | None, times: Array | None) -> bool:
    """Whether it may label sessions: any `numbers` seldom change, and mostly do so upwards."""
    if _runs_on_evenly(times) and not _has_long_blocks(column):
        return False
    steps = np.zeros(0) if numbers is None else np.diff(numbers[~np.isnan(numbers)])
    return bool((steps < 0).sum() <= (steps > 0).sum() and 3 * (steps != 0).sum() <= len(steps))


def _runs_on_evenly(times: Array | None) -> bool:
    """Whether the times run one way, mostly in equal steps, as those of one recording do."""
    steps = np.diff(times[np.isfinite(times)]) if times is not None else np.empty(0)
    if not len(steps) or not (usual := np.median(steps)):
        return False
    return bool((steps / usual > 0).all() and np.mean(np.abs(steps / usual - 1) < 0.15) > 0.7)


def _changes(column: "pd.Series[Any]") -> Array:
    """Where the label changes. An empty cell repeats the one above, as merged cells do."""
    changes: Array = np.diff(pd.factorize(column.ffill())[0]) != 0
    return changes


def _has_long_blocks(column: "pd.Series[Any]") -> bool:
    """Whether each value fills a single block of rows, and the blocks are long on average."""
    count = column.nunique()
    return bool(_changes(column).sum() + 1 == count <= len(column) / (2 * _ROWS_PER_SUBJECT))
