"""Channels from which some directions were taken: an average reference, or components after ICA.

With one direction u gone, the pseudo-inverse of their spectrum is K − KuuᵀK / (uᵀKu), where K has
the true graph. That is the model with one more driver, of infinite variance. White noise along u
stands in for it. Only its covariance is added, to the lags, and it is left out of every result.
"""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.messages import counted
from slgm_cvx.recording.sample import Sample
from slgm_cvx.recording.settings import PreparationSettings


@dataclass(frozen=True, eq=False)
class Reference:
    """Each has a column for each direction: what its signal adds, and the weights that cancel."""

    signals: Array
    nulls: Array

    def scaled(self, gain: Array) -> "Reference":
        """For the channels times `gain`."""
        return Reference(self.signals * gain[:, None], self.nulls / gain[:, None])

    def covariance(self, sample: Sample, size: float) -> Array:
        """That of the stand-ins, each of `size` times the sample's deviation."""
        power = size**2 * sample.own_lags(0).mean() / np.mean(self.signals**2, axis=0)
        covariance: Array = (power * self.signals) @ self.signals.T
        return covariance

    def added(self, sample: Sample, size: float) -> Sample:
        return sample.plus_noise(self.covariance(sample, size))

    def removed(self, lags: Array) -> Array:
        """The lags without the stand-ins. A trace is left, so that the likelihood is finite."""
        identity, nulls = np.eye(len(self.nulls)), self.nulls.T
        projection = identity - self.signals @ np.linalg.solve(nulls @ self.signals, nulls)
        projected: Array = projection @ lags @ projection.T
        projected[0] += 1e-8 * identity
        return projected


def lost_directions(
    trials: list[Array], scale: Array, settings: PreparationSettings
) -> tuple[Reference, str] | None:
    """What standardised channels have lost, with a note. `scale` has their deviations."""
    series, weights = np.concatenate(trials), scale / scale.max()
    # A channel so much smaller than the others would vanish in their sum, whatever it holds.
    if len(scale) < settings.least_referenced_channels or weights.min() < 1e-6:
        return None
    # A median, since a few filled-in values break the identity.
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
    # In the data's own units a projection is orthogonal. This basis depends on no order.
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
