"""Which edges differ between two groups of subjects? Here, only a -- b does."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import ttest_ind

from slgm_cvx import LatentGraphicalModel


def subject(rng, coupling):
    """300 rows in which a feeds b, c feeds d, e moves with f, and f feeds g."""
    shocks = pd.DataFrame(rng.standard_normal((300, 8)), columns=list("abcdefgh"))
    links = (("a", "b", 1, coupling), ("c", "d", 2, 0.5), ("e", "f", 0, 0.5), ("f", "g", 1, 0.4))
    for source, target, delay, usual in links:
        shocks[target] += rng.normal(usual, 0.05) * shocks[source].shift(delay, fill_value=0)
    return shocks.apply(lambda column: lfilter([1], [1, -0.4], column))


def compare(patients, controls, level=0.05):
    """Welch's test for each edge of the shared graph, with Holm's correction for their number."""
    model = LatentGraphicalModel().fit(patients + controls)
    first, second = model.strengths(patients), model.strengths(controls)
    table = pd.DataFrame({"patients": first.mean(), "controls": second.mean()})
    table["p"] = ttest_ind(first, second, equal_var=False).pvalue
    table = table.sort_values("p")
    table["corrected p"] = (table["p"] * np.arange(len(table), 0, -1)).cummax().clip(upper=1)
    table["differs"] = table["corrected p"] < level
    return table


def simulated_groups(seed):
    rng = np.random.default_rng(seed)
    return [[subject(rng, coupling) for _ in range(15)] for coupling in (0.3, 0.6)]


if __name__ == "__main__":
    print(compare(*simulated_groups(seed=0)).round(4))
