"""Do two groups, or two recordings, have different graphs?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.limits import check_resamples
from slgm_cvx.estimator.estimator import LatentGraphicalModel
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.estimator.parameters import checked_rate
from slgm_cvx.estimator.plan import generator
from slgm_cvx.inference.parts import Parts, order_for, parts_of, usable_rows, with_drawn_values
from slgm_cvx.inference.resampling import InferenceSettings, Pairs, Resampler
from slgm_cvx.inference.scan import block_length, in_blocks, least_per_side, lost_rows
from slgm_cvx.inference.sides import (
    DIFFERENCE_COLUMNS,
    Compared,
    Side,
    TwoSides,
    checked_names,
    compared,
    pooled_trials,
    side_of,
    subject_covariates,
)
from slgm_cvx.selection.progress import pool


@dataclass(frozen=True, eq=False, repr=False)
class Differences:
    """What `differences` found.

    Attributes
    ----------
    edges
        One row for each edge of `model`, and for any other pair that differs, with the most
        significant difference first. `source` and `target` are the two channels. Two columns,
        headed by `names`, have the pair's strength on each side: its partial coherence, from 0 to
        1. The two can be equal if only a sign or a delay differs.
        `difference` is the second strength less the first, with the 95% confidence limits
        `difference_low` and `difference_high`, which do not allow for the number of pairs.
        `q_value` is the least false discovery rate at which the pair `differs`.
    p_value
        For the hypothesis that the two graphs are the same.
    driver_p_value
        For the hypothesis that the hidden drivers are equally strong. It is NaN if there are none.
    driver_snr
        The drivers' signal-to-noise ratio on each side, in the directions of their loadings.
    fdr
        The false discovery rate that was asked for.
    model
        The model that was fitted to both sides together.
    names
        The names of the two sides (groups or recordings), by default "first" and "second".
    """

    edges: pd.DataFrame
    p_value: float
    driver_p_value: float
    driver_snr: tuple[float, float]
    fdr: float
    model: LatentGraphicalModel
    names: tuple[str, str] = ("first", "second")

    def __repr__(self) -> str:
        values = f"p_value={self.p_value:.3g}, driver_p_value={self.driver_p_value:.3g}"
        return f"Differences({values}, differing edges={self.edges['differs'].sum()})"


def differences(
    first: Any,
    second: Any,
    *,
    paired: bool = False,
    adjust: Any = None,
    names: tuple[str, str] = ("first", "second"),
    fdr: float = 0.05,
    random_state: Any = 0,
    **parameters: Any,
) -> Differences:
    """Test whether two groups have different graphs, with the hidden drivers taken out.

    A pair differs if its strength, its sign or its delay does. Differences in the channels' means,
    variances and autocorrelations, the drivers' strength or the recordings' lengths do not count.

    Parameters
    ----------
    first, second
        Each is a list of subjects or one recording, in any form that `LatentGraphicalModel.fit`
        takes. A subject may be a list of trials. In a result of `read_series`, each file is one
        subject, unless it labels several. A group is resampled by subjects, and a single recording
        by blocks of rows.
    paired
        Whether both sides have the same subjects, in the same order.
    adjust
        Covariates of the subjects, such as age and sex, whose linear effects on the edges are taken
        out. It is a table or an array with a row for each subject, those of `first` and then those
        of `second`. Columns of text become indicators.
    names
        What the two sides are called in the table of edges, the plots and messages.
    fdr
        The false discovery rate among the pairs that are said to differ.
    random_state
        Seeds the resampling, and the estimator.
    **parameters
        For the `LatentGraphicalModel` that is fitted to both sides together. Its `n_jobs`,
        `progress` and `block_length` apply to the resampling too.

    Returns
    -------
    Differences
        The table of edges, and the p-values of the graph and of the drivers.

    Raises
    ------
    ValueError
        If there are too few subjects or rows for `fdr`. It says how many are needed.

    Examples
    --------
    >>> from slgm_cvx.simulate import random_model
    >>> truth = random_model(6, order=1, n_edges=3, n_latent=0, seed=0)
    >>> subjects = [truth.sample(200, seed) for seed in range(12)]
    >>> bool(differences(subjects[:6], subjects[6:]).edges["differs"].any())
    False
    """
    level, settings = checked_rate(fdr, "fdr"), InferenceSettings()
    check_resamples(settings.resamples_per_level / level, f"a false discovery rate of {level:g}")
    names = checked_names(names)
    sides = [side_of(first, names[0]), side_of(second, names[1])]
    sizes = [len(side.subjects) for side in sides]
    _check_subjects(sizes, paired, level)
    covariates = None if adjust is None else subject_covariates(adjust, sizes, bool(paired))
    subjects = [subject for side in sides for subject in side.subjects]
    owners = np.repeat(np.arange(len(subjects)), [len(subject) for subject in subjects])
    model = LatentGraphicalModel(random_state=random_state, **parameters)
    fit = model._fit(pooled_trials(sides), owners if len(subjects) > 2 else None, compares=True)
    fit = with_drawn_values(fit, generator(random_state))
    with pool(model.n_jobs, model.progress) as tasks:
        tasks.announce("partial correlations")
        parts, size = _parts(fit, sides, owners, level, settings)
        population = sizes.index(max(sizes)) if min(sizes) == 1 < max(sizes) else None
        arranged = partial(
            TwoSides, size=size, paired=bool(paired), population=population, covariates=covariates
        )
        tests = Resampler(level, generator(random_state), tasks, settings)
        # A single recording's blocks share one label, so that its strengths are estimated jointly.
        counts = size, parts.count - size
        opens = [
            np.arange(n) < (1 if one == 1 else n) for n, one in zip(counts, sizes, strict=True)
        ]
        found = compared(parts, np.cumsum(np.concatenate(opens)) - 1, arranged, tests)
        drivers, ratios = np.nan, (0.0, 0.0)
        if model.n_latent_:
            powers = np.log(parts.driver_powers(model.n_latent_))
            drivers = arranged(Pairs(powers[:, None, None], parts.rows)).verdict(tests).p_value
            ratios = _ratio(powers[:size]), _ratio(powers[size:])
    table = _table(model, found, level, names)
    return Differences(table, found.p_value, drivers, ratios, level, model, names)


def _check_subjects(sizes: list[int], paired: Any, level: float) -> None:
    if not isinstance(paired, bool | np.bool_):
        raise ValueError(f"paired must be True or False, not {paired!r}")
    given = f"there are {sizes[0]} and {sizes[1]}"
    if paired and sizes[0] != sizes[1]:
        raise ValueError(f"paired sides need the same subjects, but {given}")
    needed = least_per_side(level, bool(paired))
    if any(size < needed and (size > 1 or paired) for size in sizes):
        raise ValueError(
            f"too few subjects: at a false discovery rate of {level:g}, a group needs at least "
            f"{needed}, and {given}"
        )


def _parts(
    fit: Fit, sides: list[Side], owners: Array, level: float, settings: InferenceSettings
) -> tuple[Parts, int]:
    """Both sides split into subjects or blocks, and how many of these the first side has."""
    subjects = np.repeat(owners, [len(trial) for trial in fit.recording.trials])[fit.rows]
    cut = int(np.searchsorted(subjects, len(sides[0].subjects)))
    names = [f"subject {n} of {side.name}" for side in sides for n in range(len(side.subjects))]
    order = order_for(fit, cut)
    usable = usable_rows(fit.sample, fit.model.refit.order, order)
    if (short := np.bincount(subjects, usable, len(names)) < 2).any():
        raise ValueError(
            f"too few rows: {names[short.argmax()]} has none to use, since {lost_rows(fit, order)}"
        )
    labels, usable_on = np.split(subjects, [cut]), np.split(usable, [cut])
    if single := [n for n, side in enumerate(sides) if len(side.subjects) == 1]:
        # The same length of block on both sides gives the blocks the same sampling variance.
        rows, name = min((int(usable_on[n].sum()), sides[n].name) for n in single)
        length = block_length(fit, order, rows, least_per_side(level), name, settings)
        for n in single:
            labels[n] = in_blocks(usable_on[n], length)
    size = int(labels[0][-1]) + 1
    return parts_of(fit, np.r_[labels[0], labels[1] - labels[1][0] + size], order), size


def _ratio(log_powers: Array) -> float:
    return max(float(np.expm1(log_powers.mean())), 0)


def _table(
    model: LatentGraphicalModel, found: Compared, level: float, names: tuple[str, str]
) -> pd.DataFrame:
    labels, differs = np.array(model.channels_, object), found.q_values <= level
    p, q = np.triu_indices(len(labels), 1)
    columns = {"source": labels[p], "target": labels[q]}
    columns |= dict(zip(names, found.strengths, strict=True))
    gap = found.strengths[1] - found.strengths[0]
    limits = gap, np.maximum(gap - found.margins, -1), np.minimum(gap + found.margins, 1)
    columns |= {"q_value": found.q_values, "differs": differs}
    table = pd.DataFrame(columns | dict(zip(DIFFERENCE_COLUMNS, limits, strict=True)))
    ranking = np.lexsort((found.nominal, found.q_values))
    shown = (differs | squareform(model.adjacency_))[ranking]
    return table.take(ranking[shown]).reset_index(drop=True).infer_objects()
