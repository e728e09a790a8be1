"""The three corrections of whitened channels, and what the user is told of them."""

from dataclasses import dataclass

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.estimation.preparation.band import FULL_BAND, Band
from slgm_cvx.estimation.preparation.recording import Recording
from slgm_cvx.estimation.preparation.robust import reweighted
from slgm_cvx.estimation.settings import SETTINGS

_SWITCH = "correct=False (--no-correct) turns this off"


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
        What a common signal adds to each whitened channel, if they have an average reference.
    """

    band: Band = FULL_BAND
    reweighted: bool = False
    reference: Array | None = None

    @property
    def added_drivers(self) -> int:
        """The drivers of the fitted model that are no part of the recording."""
        return int(self.reference is not None)

    def apply(self, white: list[Array], rng: np.random.Generator) -> list[Array]:
        trials = in_band(white, self.band)
        return with_reference(
            reweighted(trials).trials if self.reweighted else trials, self.reference, rng
        )


def in_band(white: list[Array], band: Band) -> list[Array]:
    trials = [stretched for trial in white if len(stretched := band.of(trial))]
    if band.share < 1 and sum(map(len, trials)) < 2 * SETTINGS.least_rows:
        raise ValueError(
            f"too few samples: trials of up to {max(map(len, white))} rows have next to no "
            "frequencies in the band. Widen it, or use longer trials"
        )
    return trials


def with_reference(
    trials: list[Array], reference: Array | None, rng: np.random.Generator
) -> list[Array]:
    if reference is None:
        return trials
    size = np.sqrt(np.mean(np.concatenate(trials) ** 2) / np.mean(reference**2))
    signal = SETTINGS.reference_noise * size * reference
    return [trial + np.outer(rng.standard_normal(len(trial)), signal) for trial in trials]


def band_note(band: Band, sampling_rate: float | None) -> str:
    return (
        f"the recording seems filtered to {band.text(sampling_rate)}, so only that band is fitted; "
        f"{_SWITCH}"
    )


def shocks_note(recording: Recording, spikes: list[tuple[int, int]]) -> str:
    what = "large shocks hit all channels together (heavy tails, or shared volatility)"
    if spikes:
        what = f"the channels jump together in {', '.join(recording.place(*one) for one in spikes)}"
    return f"{what}, so such rows are given less weight; {_SWITCH}"


def reference_note() -> str:
    return (
        "the channels sum to zero, as with an average reference or log shares, so the graph is "
        f"that of the channels before their mean was taken away; {_SWITCH}"
    )
