"""What is left of each channel given all the others, whatever the drivers do.

With the model S − GG*, the filter Q = S − G(G*S⁻¹G)⁻¹G* cancels any signal along the drivers'
loadings S⁻¹G, of any strength and spectrum. Its output has the spectrum Q. If a part of the
recording has S + Δ in place of S, that becomes Q − ΠΔΠ* to first order, where Π = QS⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint, diagonals
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.core.lags import block_toeplitz, pooled_lags
from slgm_cvx.recording.whitening import filtered_series
from slgm_cvx.refit.structure import Structure

_NEWTON_STEPS = 200
# The most lags of a part's own filters, and the rows that each needs.
_OWN_LAGS, _ROWS_PER_LAG = 3, 10
# A channel that is all driver would otherwise get a gain of zero.
_LEAST_OWN_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Residuals:
    """The filters of `model`, on a grid that suits the lags up to `order`."""

    model: Structure
    order: int

    @cached_property
    def grid(self) -> FrequencyGrid:
        return FrequencyGrid(self.order, 16 * max(self.order, self.model.order) + 1)

    @cached_property
    def _symbols(self) -> tuple[Array, Array, Array, Array]:
        """S; the root of its diagonal; and U and S⁻¹U, where U spans G and has U*S⁻¹U = I."""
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
        """The lags of `of`, for a recording that follows the model."""
        own = self._symbols[1]
        return self.grid.band(self._filter / (own * own.mT))

    def of(self, series: Array) -> Array:
        """Q times the series, with each channel scaled as in `correlations`."""
        return self._filtered(self._filter / self._symbols[1], series)

    def driver_power(self, series: Array, count: int) -> Array:
        """In each row, the power along the `count` weakest drivers. Noise alone gives 1."""
        sparse, _, readers, _ = self._symbols
        readers = readers[:, :, :count]
        # U's columns have no phase of their own, but S⁻¹UU* does.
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
        """The trials after the short filter of each channel with which they fit the model best.

        Such filters change no link. They take out a channel's own variance and autocorrelation.
        """
        reach = min(_OWN_LAGS, max(map(len, trials)) // _ROWS_PER_LAG)
        forms = self._forms(pooled_lags(trials, len(self._taps) - 1 + reach), reach)
        gains, own = self._gains(forms[0]), self._own_shares(reach)
        # One Newton step from these gains, in which only the gains are not quadratic.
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

        dᵀAd is the mean of yᵀQy for the scaled channels y, and c is the diagonal of Π. That is
        concave, and does not depend on the drivers' strength.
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
        """Q's blocks, as far as the grid has them."""
        return FrequencyGrid(self.grid.period // 2, self.grid.period).band(self._filter)

    def _filtered(self, response: Array, series: Array) -> Array:
        taps = np.fft.fftshift(np.fft.irfft(response, self.grid.period, axis=0), axes=0)
        padded = np.pad(series, ((len(taps) // 2,) * 2, (0, 0)))
        output = np.zeros(series.shape)
        for shift, tap in enumerate(taps[::-1]):
            output += padded[shift : shift + len(series)] @ tap.T
        return output
