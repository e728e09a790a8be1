"""The partial correlations of each part of a recording: of each subject, block or window.

Each is one Newton step from the shared model. That step is linear in the part's lags, so unlike a
strength, which is a root mean square, it is no larger in a short part than in a long one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.inference.residuals import Residuals
from slgm_cvx.recording.missing import drawn
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.whitening import filtered
from slgm_cvx.refit.final import polish
from slgm_cvx.selection.order import choose_order

_LARGEST = 0.99


@dataclass(frozen=True, eq=False)
class Parts:
    """`labels` numbers the part of each row of `sample`, from 0, and rises with the rows."""

    sample: Sample
    labels: Array
    residuals: Residuals

    @property
    def count(self) -> int:
        return int(self.labels[-1]) + 1

    @cached_property
    def starts(self) -> Array:
        """The first row of each part, and the number of rows."""
        return np.searchsorted(self.labels, np.arange(self.count + 1))

    @cached_property
    def levelled(self) -> Sample:
        """The sample with each part centred, and with its channels filtered to suit the model."""
        rows = np.concatenate(self.sample.trials)
        cuts = np.cumsum([len(trial) for trial in self.sample.trials])[:-1]
        for first, last in zip(self.starts, self.starts[1:], strict=False):
            part = rows[first:last]
            part -= part.mean(axis=0)
            inside = cuts[(cuts > first) & (cuts < last)]
            part[:] = np.concatenate(self.residuals.levelled(np.split(part, inside - first)))
        return replace(self.sample, trials=np.split(rows, cuts))

    @cached_property
    def series(self) -> Array:
        """The residuals of all rows."""
        return np.concatenate([self.residuals.of(trial) for trial in self.levelled.trials])

    def _usable(self, lag: int) -> Array:
        return usable_rows(self.sample, self.residuals.model.order, lag)

    @cached_property
    def rows(self) -> Array:
        """The usable rows of each part."""
        return np.bincount(self.labels, self._usable(self.residuals.order), self.count)

    @cached_property
    def _surprises(self) -> Array:
        """For each part, what the model expects of its residuals' lags, less those lags."""
        expected = self.residuals.expected_lags
        surprises = np.zeros((self.count, *expected.shape))
        for lag, block in enumerate(expected):
            rows = np.flatnonzero(self._usable(lag))
            for part, own in enumerate(np.split(rows, np.searchsorted(rows, self.starts[1:-1]))):
                if len(own):
                    products = self.series[own].T @ self.series[own - lag]
                    surprises[part, lag] = block - products / len(own)
        return surprises

    @property
    def shared(self) -> Array:
        """The shared model's partial correlations, laid out as one part's `correlations`."""
        return _by_pair(self.residuals.correlations)

    def correlations(self, graph: Array) -> Array:
        """Of shape (parts, pairs p < q, 2n+1): the partial correlations at the lags −n..n.

        Taking out the drivers spreads a change in one pair over the others. That is undone for the
        pairs in `graph`.
        """
        shared, found = self.residuals.correlations, np.empty((self.count, *self.shared.shape))
        for values, surprise in zip(found, self._surprises, strict=True):
            change = self._unspread(surprise, graph)
            # Dividing by the new diagonal is taken to first order too, or noise would be a bias.
            own = change[0].diagonal() / 2
            blocks = change + shared * (1 - own - own[:, None])
            values[:] = _by_pair(blocks)
        return found

    def _unspread(self, surprise: Array, graph: Array) -> Array:
        """Δ on the graph such that ΠΔΠ* has these lags there, and elsewhere what it leaves."""
        if not self.residuals.model.n_latent:
            return surprise
        support = graph | np.eye(len(graph), dtype=bool)

        def blocks(entries: Array) -> Array:
            change = np.zeros_like(surprise)
            change[:, support] = entries.reshape(len(change), -1)
            return change

        def spread(entries: Array) -> Array:
            return self.residuals.projected(blocks(entries))[:, support].ravel()

        target = surprise[:, support].ravel()
        operator = LinearOperator((len(target),) * 2, matvec=spread, dtype=float)
        change = blocks(gmres(operator, target, rtol=1e-4, restart=12, maxiter=1)[0])
        change += surprise - self.residuals.projected(change)
        return change

    def driver_powers(self, count: int) -> Array:
        """For each part, the signal-to-noise ratio of the `count` weakest drivers, plus 1."""
        trials, usable = self.levelled.trials, self._usable(0)
        power = np.concatenate([self.residuals.driver_power(trial, count) for trial in trials])
        means: Array = np.bincount(self.labels, power * usable) / np.bincount(self.labels, usable)
        return means


def _by_pair(blocks: Array) -> Array:
    p, q = np.triu_indices(blocks.shape[1], 1)
    return -np.vstack([blocks[:0:-1, p, q], blocks[:, q, p]]).T


def with_drawn_values(fit: Fit, rng: np.random.Generator) -> Fit:
    """The fit, with a sample in which what was not observed is drawn under the shared model.

    A part's own expected lags would be needed otherwise. Such draws favour no part.
    """
    if fit.sample.unseen is None:
        return fit
    model, trials = fit.model, fit.residuals.values
    complete = Sample(drawn(model.process, trials, rng), fit.sample.inflation)
    sample = model.corrections.apply(filtered(complete, model.filters))
    sample = sample.scaled(sample.unit_gain)
    trials = sample.trials
    if sample.unseen is not None:  # the noise that stands in for lost directions
        levels, axes = np.linalg.eigh(sample.unseen[0])
        signals = (axes * np.sqrt(levels.clip(min=0)))[:, -model.corrections.added_drivers :]
        signals *= np.copysign(1, (signals**3).sum(axis=0))
        trials = [y + rng.standard_normal((len(y), signals.shape[1])) @ signals.T for y in trials]
    return replace(fit, sample=replace(fit.sample, trials=trials, unseen=None))


def order_for(fit: Fit, cut: int) -> int:
    """The lags to compare: those of all rows, or of the rows on either side of `cut`.

    Opposite links cancel when they are pooled. Further lags that only a driver needs are left out.
    """
    samples = [fit.sample.part([span]) for span in ((0, cut), (cut, fit.sample.length))]
    return max(
        choose_order(one, fit.settings)[0].order for one in (fit.sample, *samples) if one.trials
    )


def usable_rows(sample: Sample, margin: int, lag: int) -> Array:
    """Whether a row, and the row `lag` before it, are at least `margin` from their trial's ends."""
    places = [np.arange(len(trial)) for trial in sample.trials]
    return np.concatenate([(at >= margin + lag) & (at < len(at) - margin) for at in places])


def parts_of(fit: Fit, labels: Array, order: int) -> Parts:
    """The shared model is fitted again to the levelled parts, since their gains distort it."""
    model = fit.model.refit
    levelled = Parts(fit.sample, labels, Residuals(model, order)).levelled
    refitted = polish(model, levelled, fit.settings.refit, threshold=1)
    return Parts(fit.sample, labels, Residuals(refitted if refitted.converged else model, order))


def strengths_of(correlations: Array, shared: Array, noise: Array | float) -> Array:
    """The root of the sum of squares over the lags, less the `noise` that chance adds to it.

    A linear step from a `shared` correlation ρ can exceed 1. For two channels with the correlation
    r it gives ρ + (1 − ρ²)(r − ρ)/(1 − ρr), and that is inverted along the shared correlations.
    """
    size = np.linalg.norm(shared, axis=-1)
    along = np.vecdot(correlations, shared) / np.maximum(size, 1e-12)
    rest, size = (correlations**2).sum(axis=-1) - along**2 - noise, size.clip(max=_LARGEST)
    step = np.clip((along - size) / (1 - size**2), -_LARGEST, _LARGEST)
    squares = ((size + step) / (1 + size * step)) ** 2
    strengths: Array = np.sqrt((squares + (1 - squares) * rest.clip(max=_LARGEST)).clip(min=0))
    return strengths
