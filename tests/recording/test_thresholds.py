"""For each threshold that guards against a needless step, a recording that needs that guard."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support import linked_table
from validation.recovery.thresholds import fitted_without

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

SERIES = linked_table(900).to_numpy()
STEPS = np.arange(900)[:, None]
PERSISTENT = lfilter([1], [1, -0.97], SERIES, axis=0)
PERSISTENT /= PERSISTENT.std(axis=0)
LEVELS = lfilter([1], [1, -0.95], linked_table(400, seed=2), axis=0)
TIED = np.where((STEPS // 3 == 100) & (np.arange(6) == 0), SERIES[300], SERIES)
RAMP = np.tanh((STEPS - 450) / 15) * [1, -1, 1, 1, -1, 1]
RNG = np.random.default_rng(0)
FLOODS = RNG.standard_normal((900, 1)) ** 3 * RNG.lognormal(size=(900, 1)).clip(min=0)


@pytest.mark.parametrize(
    ("threshold", "series", "step"),
    [
        pytest.param("damage.most_damaged", SERIES.repeat(2, axis=0), "outages", id="upsampled"),
        pytest.param("damage.chance_repeats", PERSISTENT.round(), "outages", id="ratings"),
        pytest.param("damage.least_stuck", TIED, "held", id="a short tie"),
        pytest.param("damage.abrupt_share", SERIES + RAMP, "jumps", id="a gradual shift"),
        pytest.param(
            "scale.least_log_gain", LEVELS / LEVELS.std(axis=0) + 6, "growth", id="positive levels"
        ),
        pytest.param("scale.least_dependence_kept", SERIES + abs(FLOODS), "skew", id="floods"),
    ],
)
def test_without_its_threshold_a_step_is_taken_wrongly(threshold, series, step):
    assert step not in fitted_without(None, series, order=0, n_latent=0).steps
    assert step in fitted_without(threshold, series, order=0, n_latent=0).steps
