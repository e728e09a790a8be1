"""The partial correlations of each part of a recording: of each subject, block or window.

They are conditional on the other channels and on the hidden drivers. A shared model, fitted to all
parts, has the inverse spectrum S − GG*, where S is sparse and G has a column for each driver. The
filter Q = S − G(G*S⁻¹G)⁻¹G* cancels any signal along the drivers' loadings S⁻¹G, of any strength
and spectrum. Its output, the residuals, has the spectrum Q. If a part has S + Δ in place of S, that
becomes Q − ΠΔΠ* to first order, where Π = QS⁻¹. "Lags" are a spectrum's Fourier coefficients.

Each partial correlation is estimated by one Newton step from the shared model. That step is linear
in the part's autocovariances, so a short part is noisier but not biased upward, as it would be for
an edge's strength, which is a root mean square.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.core.lags import block_toeplitz, pooled_lags
from slgm_cvx.estimator.fit import Fit
from slgm_cvx.recording.missing import drawn
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.whitening import filtered, filtered_series
from slgm_cvx.refit.final import polish
from slgm_cvx.refit.structure import Structure
from slgm_cvx.selection.order import choose_order

_NEWTON_STEPS = 200
# A part's filter for each channel has at most this many lags, and needs this many rows per lag.
_OWN_LAGS, _ROWS_PER_LAG = 3, 10
# A floor for the diagonal of Π, or a channel that the drivers explain fully would be scaled to 0.
_LEAST_OWN_SHARE = 0.05
_LARGEST = 0.99


@dataclass(frozen=True, eq=False)
class Residuals:
    """The filter Q of `model`, on a frequency grid that is fine enough for lags up to `order`."""

    model: Structure
    order: int

    @cached_property
    def grid(self) -> FrequencyGrid:
        return FrequencyGrid(self.order, 16 * max(self.order, self.model.order) + 1)

    @cached_property
    def _symbols(self) -> tuple[Array, Array, Array, Array]:
        """By frequency: S, √diag S, U and S⁻¹U, where U spans G's columns and has U*S⁻¹U = I."""
        grid = FrequencyGrid(self.model.order, self.grid.period)
        sparse, factor = grid.symbol(self.model.sparse), combine(grid.phases, self.model.factor)
        loadings = np.linalg.solve(sparse, factor)
        shares, axes = np.linalg.eigh(adjoint(factor) @ loadings)
        axes = axes / np.sqrt(shares.clip(min=1e-12))[:, None, :]
        own = np.sqrt(np.abs(diagonals(sparse)))[:, :, None]
        return sparse, own, factor @ axes, loadings @ axes

    @cached_property
    def _filter(self) -> Array:
        sparse, _, readers, _ = self._symbols
        response: Array = sparse - readers @ adjoint(readers)
        return response

    @cached_property
    def correlations(self) -> Array:
        """The lags of S, once it is scaled to a diagonal of 1 at each frequency."""
        sparse, own, _, _ = self._symbols
        return self.grid.band(sparse / (own * own.mT))

    @cached_property
    def expected_lags(self) -> Array:
        """The autocovariances of the residuals that `of` returns, if the model is true."""
        own = self._symbols[1]
        return self.grid.band(self._filter / (own * own.mT))

    def of(self, series: Array) -> Array:
        """Q times the series, with each channel scaled as in `correlations`."""
        return self._filtered(self._filter / self._symbols[1], series)

    def driver_power(self, series: Array, count: int) -> Array:
        """In each row, the power along the `count` weakest drivers. Noise alone gives 1."""
        sparse, _, readers, _ = self._symbols
        readers = readers[:, :, :count]
        # U's columns have an arbitrary phase at each frequency. S⁻¹UU* does not depend on it.
        part = np.linalg.solve(sparse, readers) @ adjoint(readers)
        root = adjoint(np.linalg.cholesky(sparse))
        power: Array = (self._filtered(root @ part, series) ** 2).sum(axis=1) / count
        return power

    def projected(self, change: Array) -> Array:
        """The lags of ΠΔΠ*, from those of Δ. Both are scaled as `correlations` are."""
        _, own, readers, loadings = self._symbols
        readers, loadings, symbol = readers / own, loadings * own, self.grid.symbol(change)
        symbol = symbol - readers @ (adjoint(loadings) @ symbol)
        return self.grid.band(symbol - (symbol @ loadings) @ adjoint(readers))

    def levelled(self, trials: list[Array]) -> list[Array]:
        """The trials, with each channel passed through the short filter that best suits the model.

        That changes no edge, and removes differences in the channels' variance and autocorrelation.
        """
        reach = min(_OWN_LAGS, max(map(len, trials)) // _ROWS_PER_LAG)
        forms = self._forms(pooled_lags(trials, len(self._taps) - 1 + reach), reach)
        gains, own = self._gains(forms[0]), self._own_shares(reach)
        # One Newton step from these gains. Only the log term of the lag-0 taps is not quadratic.
        form = block_toeplitz(forms.mT * np.outer(gains, gains))
        slope = own.ravel() - form[:, : len(gains)].sum(axis=1)
        diagonals(form)[:] += 1e-6 + np.pad(own[0], (0, len(form) - len(gains)))
        taps = np.linalg.solve(form, slope).reshape(own.shape)
        taps[0] = 1 + taps[0].clip(min=-0.5)
        padded = [np.pad(trial, ((reach, 0), (0, 0))) for trial in trials]
        trials = [filtered_series(trial, taps * gains) for trial in padded]
        gains = self._gains(self._forms(pooled_lags(trials, len(self._taps) - 1), 0)[0])
        return [trial * gains for trial in trials]

    def _forms(self, lags: Array, reach: int) -> Array:
        """For d = 0..`reach`, entry (p, q) is the covariance of y_p(t) and Q_pq y_q(t−d)."""
        taps, both = (np.concatenate([one[:0:-1].mT, one]) for one in (self._taps, lags))
        return np.array([(taps * both[reach + d :][: len(taps)]).sum(0) for d in range(reach + 1)])

    def _own_shares(self, reach: int) -> Array:
        """The lags 0..`reach` of the diagonal of Π."""
        _, _, readers, loadings = self._symbols
        lags = np.fft.irfft(1 - np.vecdot(loadings, readers), self.grid.period, axis=0)
        lags = np.pad(lags[: self.grid.period // 2 + 1], ((0, reach), (0, 0)))[: reach + 1]
        lags[0] = lags[0].clip(min=_LEAST_OWN_SHARE)
        return lags

    def _gains(self, form: Array) -> Array:
        """The factors d that maximise Σ c log d − dᵀAd / 2, for this `form` A.

        dᵀAd is the mean of yᵀQy for the channels y scaled by d, and c is the diagonal of Π at lag
        0. The objective is concave, and does not depend on the drivers' strength.
        """
        scale = 1 / np.sqrt(np.maximum(np.diag(form), 1e-12))
        form = form * np.outer(scale, scale) + 1e-9 * np.eye(len(form))
        own, gains = self._own_shares(0)[0], np.ones(len(form))
        for _ in range(_NEWTON_STEPS):
            slope = own / gains - form @ gains
            step = np.linalg.solve(form + np.diag(own / gains**2), slope)
            size = np.sqrt(abs(slope @ step) / own.min())
            gains += step / (1 + size)
            if size < 1e-6:
                break
        scaled: Array = gains * scale
        return scaled

    @cached_property
    def _taps(self) -> Array:
        """Q's impulse response, at the lags from 0 to half the grid's period."""
        return FrequencyGrid(self.grid.period // 2, self.grid.period).band(self._filter)

    def _filtered(self, response: Array, series: Array) -> Array:
        taps = np.fft.fftshift(np.fft.irfft(response, self.grid.period, axis=0), axes=0)
        padded = np.pad(series, ((len(taps) // 2,) * 2, (0, 0)))
        output = np.zeros(series.shape)
        for shift, tap in enumerate(taps[::-1]):
            output += padded[shift : shift + len(series)] @ tap.T
        return output


@dataclass(frozen=True, eq=False)
class Parts:
    """A sample split into consecutive parts. `labels` has each row's part, counted from 0."""

    sample: Sample
    labels: Array
    residuals: Residuals

    @property
    def count(self) -> int:
        return int(self.labels[-1]) + 1

    @cached_property
    def starts(self) -> Array:
        """The first row of each part, followed by the total number of rows."""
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
        """The number of rows in each part that are far enough from a trial's ends to be used."""
        return np.bincount(self.labels, self._usable(self.residuals.order), self.count)

    @cached_property
    def _surprises(self) -> Array:
        """For each part, the residuals' expected autocovariances minus the observed ones."""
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

        Cancelling the drivers leaks a change in one pair into the others, as ΠΔΠ*. That leakage is
        removed for changes in the pairs of `graph`.
        """
        shared, found = self.residuals.correlations, np.empty((self.count, *self.shared.shape))
        for values, surprise in zip(found, self._surprises, strict=True):
            change = self._unspread(surprise, graph)
            # The scaling to a unit diagonal is linearised too, or noise in it would cause a bias.
            own = change[0].diagonal() / 2
            blocks = change + shared * (1 - own - own[:, None])
            values[:] = _by_pair(blocks)
        return found

    def _unspread(self, surprise: Array, graph: Array) -> Array:
        """On the graph, the Δ at which ΠΔΠ* equals `surprise`. Elsewhere, `surprise` − ΠΔΠ*."""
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
    """The fit, with its sample's missing values imputed by a random draw from the shared model.

    Without that, each part would need the expected autocovariances for its own missing values. The
    draws come from the shared model, so they favour no part.
    """
    if fit.sample.unseen is None:
        return fit
    model, trials = fit.model, fit.residuals.values
    complete = Sample(drawn(model.process, trials, rng), fit.sample.inflation)
    sample = model.corrections.apply(filtered(complete, model.filters))
    sample = sample.scaled(sample.unit_gain)
    trials = sample.trials
    if sample.unseen is not None:  # add noise in any lost direction, as of an average reference
        levels, axes = np.linalg.eigh(sample.unseen[0])
        signals = (axes * np.sqrt(levels.clip(min=0)))[:, -model.corrections.added_drivers :]
        signals *= np.copysign(1, (signals**3).sum(axis=0))
        trials = [y + rng.standard_normal((len(y), signals.shape[1])) @ signals.T for y in trials]
    return replace(fit, sample=replace(fit.sample, trials=trials, unseen=None))


def order_for(fit: Fit, cut: int) -> int:
    """The highest of the orders selected for all rows, for those before `cut`, and for the rest.

    Each side is included since dependences of opposite signs cancel in the pooled rows. The fitted
    model's order is not used, because it may have further lags that only a driver needs.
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
    """The parts, with the model refitted after levelling them, since unequal scales distort it."""
    model = fit.model.refit
    levelled = Parts(fit.sample, labels, Residuals(model, order)).levelled
    refitted = polish(model, levelled, fit.settings.refit, threshold=1)
    return Parts(fit.sample, labels, Residuals(refitted if refitted.converged else model, order))


def strengths_of(correlations: Array, shared: Array, noise: Array | float) -> Array:
    """Partial coherence: the root of the sum of squares over the lags, minus its bias `noise`.

    A Newton step from a `shared` correlation ρ can exceed 1: for two channels with correlation r it
    gives ρ + (1 − ρ²)(r − ρ)/(1 − ρr). This is solved for r, for the component along `shared`.
    """
    size = np.linalg.norm(shared, axis=-1)
    along = np.vecdot(correlations, shared) / np.maximum(size, 1e-12)
    rest, size = (correlations**2).sum(axis=-1) - along**2 - noise, size.clip(max=_LARGEST)
    step = np.clip((along - size) / (1 - size**2), -_LARGEST, _LARGEST)
    squares = ((size + step) / (1 + size * step)) ** 2
    strengths: Array = np.sqrt((squares + (1 - squares) * rest.clip(max=_LARGEST)).clip(min=0))
    return strengths
