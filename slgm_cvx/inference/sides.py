"""The two sides of a comparison: their trials and subjects, and the test of whether they differ."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from scipy.special import fdtrc, stdtrit

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import listed
from slgm_cvx.estimator.data import arranged_trials, as_tables, holds_trials
from slgm_cvx.fitted.edges import LEVEL
from slgm_cvx.inference.parts import Parts, strengths_of
from slgm_cvx.inference.resampling import TINY, Pairs, Resampler, Verdict, dimensions, squared_sums
from slgm_cvx.reading.context import Stated, is_marked
from slgm_cvx.reading.series import TimeSeries

DIFFERENCE_COLUMNS = ("difference", "difference_low", "difference_high")


@dataclass(frozen=True, eq=False)
class Side:
    """One of the two samples, as each subject's list of trials. A lone recording is one subject."""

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
    """The trials of both sides, with any named columns put in the order of the first trial's."""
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


@dataclass(frozen=True, eq=False)
class TwoSides:
    """Welch's test, or the paired one, on each pair's partial correlations at all lags together.

    A part is a subject or a block. A wild bootstrap gives its deviation from the common mean a
    random sign, and so keeps its variance. Permuting parts of unequal length would over-reject.

    Attributes
    ----------
    size
        The number of parts on the first side, which come first.
    paired
        Whether the i-th parts of the two sides belong to the same subject.
    population
        If one side has subjects and the other the blocks of one recording: the former, 0 or 1. The
        variance then includes that between subjects, as if the recording were one more of them.
    covariates
        Centred columns with a row for each part, whose linear effects are taken out.
    """

    pairs: Pairs
    size: int
    paired: bool = False
    population: int | None = None
    covariates: Array | None = None

    def verdict(self, resampler: Resampler) -> Verdict:
        nominal = self._nominal(np.ones((1, len(self.pairs.values))))[0]
        return resampler.verdict(nominal, replace(self, population=None)._draw)

    def strengths(self, shared: Array) -> list[Array]:
        """Each side's partial coherences, from its mean over parts, at the covariates' mean."""
        sides = np.split(self._adjusted(self.pairs.values), [self.size])
        noises = [side.var(axis=0, ddof=1).sum(axis=1) / len(side) for side in sides]
        return [
            strengths_of(side.mean(axis=0), shared, noise)
            for side, noise in zip(sides, noises, strict=True)
        ]

    def margins(self, shared: Array) -> Array:
        """For each pair, half the width of the 95% interval for the difference of its strengths.

        It is Welch's or the paired t interval, on each part's projection onto its side's mean.
        """
        solver, along, across = np.linalg.pinv(self._design), [], np.zeros(len(shared))
        for side in np.split(self._adjusted(self.pairs.values), [self.size]):
            mean = side.mean(axis=0)
            direction = mean / (np.linalg.norm(mean, axis=1, keepdims=True) + TINY)
            values = np.vecdot(side - mean, direction)
            # Delta method: the strength's slope is a finite difference over one standard error.
            step = values.std(axis=0) / np.sqrt(len(side)) + 1e-9
            ends = (strengths_of(mean + n * step[:, None] * direction, shared, 0) for n in (1, 0))
            along.append(values * np.subtract(*ends) / step)
            # Noise orthogonal to the mean adds a second-order term, which matters for weak edges.
            others = (side.var(axis=0, ddof=1).sum(axis=1) - values.var(axis=0, ddof=1)) / len(side)
            across += others**2 / (
                2 * max(side.shape[2] - 1, 1) * (mean**2).sum(axis=1) + others + TINY
            )
        if self.paired:
            variance, freedom = (along[0] - along[1]).var(axis=0, ddof=1) / self.size, self.size - 1
        else:
            weights = [one @ one for one in np.split(solver[0] - solver[1], [self.size])]
            counts = np.array([len(one) for one in along])
            freedoms = counts - 1 - (len(solver) - 2) * counts / counts.sum()
            errors = np.array([(one**2).sum(axis=0) + 1e-30 for one in along])
            errors *= (weights / freedoms)[:, None]
            variance = errors.sum(axis=0)
            freedom = variance**2 / (errors**2 / freedoms[:, None]).sum(axis=0)
        margins: Array = stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(variance + across)
        return margins

    @cached_property
    def _design(self) -> Array:
        """A column for each side's mean, and then the covariates."""
        first = np.arange(len(self.pairs.values)) < self.size
        others = np.zeros((len(first), 0)) if self.covariates is None else self.covariates
        return np.column_stack([first, ~first, others])

    def _adjusted(self, values: Array) -> Array:
        slopes = np.tensordot(np.linalg.pinv(self._design)[2:], values, 1)
        adjusted: Array = values - np.tensordot(self._design[:, 2:], slopes, 1)
        return adjusted

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._nominal(rng.choice([-1.0, 1.0], (count, len(self.pairs.values))))

    def _nominal(self, signs: Array) -> Array:
        """The nominal p-values, with the parts' deviations multiplied by each row of `signs`."""
        test = self._paired if self.paired else self._welch
        return self.pairs.combined([test(view, signs) for view in self.pairs.views])

    def _welch(self, values: Array, signs: Array) -> Array:
        """The contrast of the two means in a regression, with a residual variance for each side."""
        solver, basis = np.linalg.pinv(self._design), np.linalg.qr(self._design)[0]
        values = self._adjusted(values) - np.tensordot((solver[0] + solver[1]) / 2, values, 1)
        contrast, sides = solver[0] - solver[1], self._design[:, :2].T > 0
        # Each side's term of basisᵀ(signs · values), for every row of signs.
        flat = values.reshape(len(values), -1)
        own = [(signs[:, None, side] * basis[side].T) @ flat[side] for side in sides]
        fitted, errors, freedoms = own[0] + own[1], [], []
        for index, side in enumerate(sides):
            gram = basis[side].T @ basis[side]
            explained = np.einsum("dkv,dkv->dv", fitted, 2 * own[index] - gram @ fitted)
            squares = ((flat[side] ** 2).sum(axis=0) - explained).reshape(-1, *values.shape[1:])
            freedoms.append(side.sum() - gram.trace())
            variance = np.maximum(squares.sum(axis=2), TINY) / freedoms[-1]
            errors.append(variance * (contrast[side] @ contrast[side] + (index == self.population)))
        total, width = sum(errors), dimensions(values)
        freedom = 1 / sum((e / total) ** 2 / n for e, n in zip(errors, freedoms, strict=True))
        return fdtrc(width, width * freedom, squared_sums(signs * contrast, values) / total)

    def _paired(self, values: Array, signs: Array) -> Array:
        gaps, signs = values[: self.size] - values[self.size :], signs[:, : self.size]
        ratios = squared_sums(signs, gaps) / self.size / _variances(signs, gaps)
        return fdtrc(width := dimensions(gaps), width * (self.size - 1), ratios)


def _variances(signs: Array, values: Array) -> Array:
    """For each row of signs and each pair, the variance of the signed values, summed over lags."""
    squares = (values**2).sum(axis=(0, 2)) - squared_sums(signs, values) / len(values)
    variances: Array = np.maximum(squares, TINY) / (len(values) - 1)
    return variances


@dataclass(frozen=True, eq=False)
class Compared(Verdict):
    """A test's result, with each pair's strength on both sides and the 95% margin of their gap."""

    strengths: list[Array]
    margins: Array


def compared(
    parts: Parts, wholes: Array, sides: Callable[[Pairs], TwoSides], tests: Resampler
) -> Compared:
    """Test every pair. `sides` picks and arranges the parts' correlations.

    Cancelling drivers leaks a pair's difference into other pairs, which is undone only for edges.
    So non-edges that differ are added to the graph, and the test is repeated. `wholes` numbers the
    subject, recording or segment that each part belongs to.
    """
    graph, verdicts = parts.residuals.model.adjacency, []
    for _ in range(tests.settings.most_rounds):
        values, used = parts.correlations(graph), graph
        verdicts.append(last := sides(Pairs(values, parts.rows)).verdict(tests))
        evidence = squareform((last.q_values <= tests.level) / last.nominal) * ~graph
        best = (evidence > 0) & (evidence == evidence.max(axis=1))
        if not (parts.residuals.model.n_latent and best.any()):
            break
        graph = graph | (best & best.T)
    if wholes[-1] + 1 < len(wholes):
        # Filters fitted to a short block remove some of its dependence. The test stays valid, but
        # the strengths would be too low, so the blocks are recentred on their whole's estimate.
        for index, whole in enumerate(
            replace(parts, labels=wholes[parts.labels]).correlations(used)
        ):
            values[wholes == index] += whole - values[wholes == index].mean(axis=0)
    test = sides(Pairs(values, parts.rows))
    estimates = test.strengths(parts.shared), test.margins(parts.shared)
    return Compared(verdicts[0].p_value, last.q_values, last.nominal, *estimates)
