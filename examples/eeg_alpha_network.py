"""The alpha network of an EEG that is filtered and has an average reference. Needs MNE.

The recording is simulated: O1 feeds P3 at 10 Hz, and F3 feeds C3 at 30 Hz. With one of your own,
start from `mne.io.read_raw`.
"""

import mne
import numpy as np
from scipy.signal import butter, lfilter, sosfilt

from slgm_cvx import LatentGraphicalModel

RATE = 128
NAMES = ["F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"]

signals = np.random.default_rng(0).standard_normal((len(NAMES), 120 * RATE))
for source, target, band in (("O1", "P3", (7, 13)), ("F3", "C3", (26, 34))):
    passed = sosfilt(
        butter(2, band, "bandpass", fs=RATE, output="sos"), signals[NAMES.index(source)]
    )
    signals[NAMES.index(target)] += passed
signals = 1e-5 * lfilter([1], [1, -0.7], signals)

mne.set_log_level("error")
raw = mne.io.RawArray(signals, mne.create_info(NAMES, RATE, "eeg"))
raw.filter(1, 40).set_eeg_reference("average")

# The names, the sampling rate and the filter's band come from `raw`.
alpha = LatentGraphicalModel(band=(8, 12)).fit(raw)
print(alpha.edges_[["source", "target", "strength", "q_value"]])
print("hidden drivers:", alpha.n_latent_)
