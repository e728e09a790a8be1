"""Three real recordings. `data/NOTICE` has their credit and licences."""

from importlib.resources import files

import numpy as np
import pandas as pd

__all__ = ["load_example"]

_FILES = {"euro": "euro_rates.csv", "fmri": "fmri_timeseries.csv", "macrodata": "macrodata.csv"}
_LEVELS = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1", "pop"]


def load_example(name: str, *, raw: bool = False) -> pd.DataFrame:
    """Load one of three real recordings.

    Parameters
    ----------
    name
        "euro" has the daily log returns of 16 currencies against the euro, in 2016 and 2017.
        "fmri" has 250 scans of 28 brain regions and three nuisance signals (WM, Vent, Brain).
        "macrodata" has 202 quarters of ten US economic series, made stationary: levels become
        log-differences, and rates differences. The dates are left out, and so are `realint` and
        `infl`, which follow from other columns.
    raw
        Whether "euro" and "macrodata" are instead the published tables: the rates with their dates,
        and 203 quarters of 14 columns.

    Returns
    -------
    DataFrame
        One row per time step, and one column per channel.
    """
    if name not in _FILES:
        raise ValueError(f"the examples are {', '.join(_FILES)}, not {name!r}")
    with files("slgm_cvx").joinpath("data", _FILES[name]).open("rb") as file:
        table = pd.read_csv(file)
    if raw or name == "fmri":
        return table
    if name == "euro":
        return table.drop(columns="Date").apply(np.log).diff().iloc[1:].reset_index(drop=True)
    table[_LEVELS] = np.log(table[_LEVELS])
    return table[[*_LEVELS, "tbilrate", "unemp"]].diff().iloc[1:].reset_index(drop=True)
