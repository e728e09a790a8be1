"""Which edges differ between two groups of subjects? Here, only a -- b does.

The patients also have a hidden driver that is twice as strong, and shorter recordings.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from slgm_cvx import differences


def subject(rng, rows, coupling, driver):
    """a feeds b, c feeds d, and e moves with f. One driver moves all ten channels."""
    shocks = pd.DataFrame(rng.standard_normal((rows, 10)), columns=list("abcdefghij"))
    links = (("a", "b", 1, coupling), ("c", "d", 2, 0.5), ("e", "f", 0, 0.5))
    for source, target, delay, usual in links:
        shocks[target] += rng.normal(usual, 0.05) * shocks[source].shift(delay, fill_value=0)
    shocks += driver * rng.standard_normal((rows, 1))
    return shocks.apply(lambda column: lfilter([1], [1, -0.4], column))


rng = np.random.default_rng(1)
patients = [subject(rng, 300, coupling=0.3, driver=1.2) for _ in range(10)]
controls = [subject(rng, 600, coupling=0.6, driver=0.6) for _ in range(15)]

result = differences(patients, controls)
print(result.edges.round(3))
print(f"the graphs: p = {result.p_value:.3g}; the drivers: p = {result.driver_p_value:.3g}")
