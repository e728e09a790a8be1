"""The three corrections of whitened channels, their inverse, and what the user is told."""

from dataclasses import dataclass, field, replace

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.autoregression import Autoregression, levinson
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.recording.band import FULL_BAND, Band
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.reference import Reference
from slgm_cvx.recording.robust import reweighted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import LEAST_ROWS, PreparationSettings

_LONGEST_MEMORY = 48


@dataclass(frozen=True, eq=False)
class Corrections:
    """What is done to the whitened channels before they are fitted.

    Attributes
    ----------
    band
        The frequencies that are fitted.
    reweighted
        Whether rows with large shocks weigh less.
    reference
        The directions that the whitened channels lack, if any.
    off_band
        The spectral density of the whitened channels outside `band`, if that leaves any out.
    """

    band: Band = FULL_BAND
    reweighted: bool = False
    reference: Reference | None = None
    off_band: Array | None = None
    settings: PreparationSettings = field(default_factory=PreparationSettings)

    @property
    def added_drivers(self) -> int:
        """The drivers of the fitted model that are no part of the recording."""
        return self.reference.signals.shape[1] if self.reference else 0

    def apply(self, white: Sample) -> Sample:
        sample = in_band(white, self.band)
        sample = reweighted(sample, self.settings).sample if self.reweighted else sample
        size = self.settings.reference_noise
        return self.reference.added(sample, size) if self.reference else sample

    def whitened_order(self, order: int) -> int:
        """The order that the whitened channels need, if the corrected ones have this `order`."""
        share = self.band.share
        return order if share == 1 else min(int(np.ceil(4 * (order + 1) / share)), _LONGEST_MEMORY)

    def undone(self, model: Autoregression) -> Autoregression:
        """The process of the whitened channels, from that of the corrected ones.

        Off the band their spectrum is flat.
        """
        band, order = self.band, self.whitened_order(model.order)
        if band.share == 1 and self.reference is None:
            return model
        shape = model.noise_covariance.shape
        grid = FrequencyGrid(order, max(16 * order, int(64 / band.share)))
        frequencies = np.arange(len(grid.weights)) / grid.period
        lags, inside = np.zeros((order + 1, *shape)), band.contains(frequencies)
        pieces = 1 + inside.sum() * lags[0].size // 2**20
        for part in np.array_split(np.flatnonzero(inside), pieces):
            spectrum = model.spectrum(band.stretch(frequencies[part]))
            lags += combine(adjoint(grid.phases[part]) * grid.weights[part], spectrum).real
        if self.off_band is not None:
            waves = (grid.weights[~inside] @ grid.phases[~inside]).real
            lags += waves[:, None, None] * self.off_band
        lags = self.reference.removed(lags) if self.reference else lags
        lags[0] = (lags[0] + lags[0].T) / 2
        return levinson(lags)


def in_band(white: Sample, band: Band) -> Sample:
    trials = [stretched for trial in white.trials if len(stretched := band.of(trial))]
    if band.share < 1 and sum(map(len, trials)) < 2 * LEAST_ROWS:
        raise ValueError(
            f"too few samples: trials of up to {max(map(len, white.trials))} rows have next to no "
            "frequencies in the band. Widen it, or use longer trials"
        )
    unseen = None if white.unseen is None else band.of_lags(white.unseen)
    return replace(white, trials=trials, unseen=unseen)


def shocks_text(recording: Recording, spikes: list[tuple[int, int]]) -> str:
    what = "large shocks hit all channels together (heavy tails, or shared volatility)"
    if spikes:
        what = f"the channels jump together in {', '.join(recording.place(*one) for one in spikes)}"
    return f"{what}, so such rows are given less weight"
