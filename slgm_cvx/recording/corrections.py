"""Three corrections of the whitened channels, their inverse, and the messages that report them.

They restrict the fit to a pass band, down-weight shocks that hit all channels, and make up for
directions that were projected out of the channels, as by an average reference or after ICA.

If K is the true inverse spectral density and a direction u is removed, the pseudo-inverse of the
spectral density is K − KuuᵀK / (uᵀKu): the model with one more hidden driver, of infinite variance.
White noise along u stands in for it. Its covariance is added at lag 0, and no result reports it.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from slgm_cvx.core.arrays import Array, adjoint
from slgm_cvx.core.autoregression import Autoregression, levinson
from slgm_cvx.core.circulant import FrequencyGrid, combine
from slgm_cvx.core.messages import counted
from slgm_cvx.recording.band import FULL_BAND, Band
from slgm_cvx.recording.recording import Recording
from slgm_cvx.recording.robust import reweighted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import LEAST_ROWS, PreparationSettings

_LONGEST_MEMORY = 48


@dataclass(frozen=True, eq=False)
class Reference:
    """Removed directions: the columns of `signals` span them, and `nulls`ᵀ y = 0 in the data."""

    signals: Array
    nulls: Array

    def scaled(self, gain: Array) -> "Reference":
        """The same directions after each channel is multiplied by its `gain`."""
        return Reference(self.signals * gain[:, None], self.nulls / gain[:, None])

    def covariance(self, sample: Sample, size: float) -> Array:
        """The stand-in noise's covariance, at `size` times the sample's RMS in each direction."""
        power = size**2 * sample.own_lags(0).mean() / np.mean(self.signals**2, axis=0)
        covariance: Array = (power * self.signals) @ self.signals.T
        return covariance

    def added(self, sample: Sample, size: float) -> Sample:
        return sample.plus_noise(self.covariance(sample, size))

    def removed(self, lags: Array) -> Array:
        """The autocovariances without the stand-in noise. A ridge keeps the likelihood finite."""
        identity, nulls = np.eye(len(self.nulls)), self.nulls.T
        projection = identity - self.signals @ np.linalg.solve(nulls @ self.signals, nulls)
        projected: Array = projection @ lags @ projection.T
        projected[0] += 1e-8 * identity
        return projected


def lost_directions(
    trials: list[Array], scale: Array, settings: PreparationSettings
) -> tuple[Reference, str] | None:
    """Any directions projected out of the channels, and a message. `scale` standardised them."""
    series, weights = np.concatenate(trials), scale / scale.max()
    # A channel so much smaller than the others would vanish in their sum, whatever it holds.
    if len(scale) < settings.least_referenced_channels or weights.min() < 1e-6:
        return None
    # The channels' sum is judged by its median square, since imputed values need not sum to 0.
    left = np.median((series @ weights) ** 2) / (weights @ weights)
    averaged = left <= settings.referenced_variance * np.median(series**2)
    nulls = _projected_out(series, weights, settings)
    if averaged and nulls.shape[1] < 2:
        return Reference(1 / weights[:, None], weights[:, None]), (
            "the channels add up to a constant, as with an average reference, so the graph is "
            "that of the channels before their mean was taken away"
        )
    if not nulls.size:
        return None
    # The projection is orthogonal in the original units. The SVD makes the basis order-independent.
    basis = np.linalg.qr(nulls / weights[:, None])[0]
    signals = np.linalg.svd(basis / weights[:, None], full_matrices=False)[0]
    return Reference(signals * np.copysign(1, (signals**3).sum(axis=0)), nulls), (
        f"the channels lack {counted(nulls.shape[1], 'direction')}, as when components are removed "
        "after ICA, so the graph is that of the channels before the removal"
    )


def _projected_out(series: Array, weights: Array, settings: PreparationSettings) -> Array:
    """The combinations that have no variance, unless they look like copies or sums of channels."""
    length, channels = series.shape
    covariance = series.T @ series / length
    levels, axes = np.linalg.eigh(covariance)
    nulls = axes[:, levels < settings.collinear_variance]
    if length < 4 * channels or not 0 < nulls.shape[1] <= channels / 3:
        return nulls[:, :0]
    parts = np.linalg.norm(nulls, axis=1)
    involved = parts > 0.03 / np.sqrt(channels)
    copies = (np.abs(covariance) > 1 - 100 * settings.collinear_variance).sum() > channels
    # In a total and its parts, or in a mean and its terms, all weights but one are the same.
    sizes = (parts / weights)[involved]
    summed = (np.abs(sizes / np.median(sizes) - 1) > 0.02).sum() <= 1
    spread = involved.sum() >= max(0.75 * channels, 6)
    # Separate sums share no channel, whereas a projection mixes nearly all pairs.
    cosines = np.abs(nulls[involved] @ nulls[involved].T) / np.outer(*[parts[involved]] * 2)
    mixed = np.mean(cosines < 0.01) < 1 / 4
    return nulls if spread and mixed and not (copies or summed) else nulls[:, :0]


@dataclass(frozen=True, eq=False)
class Corrections:
    """What is done to the whitened channels before they are fitted.

    Attributes
    ----------
    band
        The frequencies that are fitted.
    reweighted
        Whether rows with large innovations are down-weighted.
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
        """The number of fitted hidden drivers that only stand in for removed directions."""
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
        """The autoregression of the whitened channels, from the `model` of the corrected ones.

        Outside the band its spectral density is the constant `off_band`.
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
