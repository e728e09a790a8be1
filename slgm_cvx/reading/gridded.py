"""NetCDF files and xarray's arrays as tables, by the CF conventions."""

import io
import re
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from slgm_cvx.core.messages import listed
from slgm_cvx.reading.context import Parts
from slgm_cvx.reading.guards import check_cells, reading, required
from slgm_cvx.reading.variables import is_invalid

_TRIALS = re.compile(
    "trial|epoch|subj|run|session|visit|participant|patient|person|animal|member|realization|repeat"
)
_CHANNELS = re.compile(
    "chan|ch$|ch_|variable|feature|sensor|electrode|roi|region|station|site|node|gauge"
)


def array_tables(data: Any) -> list[pd.DataFrame]:
    """A DataArray or Dataset as one table for each trial. Dimensions are recognised by name."""
    # A Dataset has a channel in each variable.
    data = _valid(data) if hasattr(data, "dtype") else data.map(_valid).to_dataarray("channel")
    channels, trials, others = _dimensions(data)
    if "time" not in data.dims or len(channels) != 1 or trials[1:]:
        raise ValueError(
            "an array needs the dimension 'time', one for the channels, and at most one for "
            f"trials, but it has {listed(data.dims)}: rename them 'time', 'channel' and 'trial', "
            "after you have reduced any other with xarray's sel or stack"
        )
    if others:
        raise ValueError(
            f"the levels of {others[0]!r} need not be independent trials: choose one, as with "
            f"isel({others[0]}=0), or else rename that dimension 'trial'"
        )
    if hasattr(times := data.get_index("time"), "calendar"):  # cftime dates become elapsed times
        data = data.assign_coords(time=pd.to_timedelta(times.asi8 - times.asi8[0], "us"))
    data = data.transpose(..., "time", *channels)
    return [part.to_pandas() for part in (data if trials else [data])]


def _valid(array: Any) -> Any:
    is_real = array.dtype.kind in "iuf"
    return array.where(~is_invalid(array.values, array.attrs, array.encoding)) if is_real else array


def _dimensions(array: Any) -> tuple[list[str], list[str], list[str]]:
    """The names of the channel dimensions, the trial dimensions, and the rest except for time."""
    names = [name for name in array.dims if name != "time"]
    trials = [name for name in names if _TRIALS.match(str(name).lower())]
    rest = [name for name in names if name not in trials]
    channels = [name for name in rest if _CHANNELS.match(str(name).lower())] or rest
    return channels, trials, [name for name in rest if name not in channels]


def netcdf_tables(data: bytes) -> Parts:
    """A table for each variable over time and other dimensions, and one of all 1-D time series."""
    xarray, classic = required("xarray", "NetCDF", "netcdf"), data.startswith(b"CDF")
    engine = "scipy" if classic else required("h5netcdf", "NetCDF", "netcdf").__name__
    with reading("a NetCDF file"):
        whole = xarray.open_dataset(io.BytesIO(data), engine=engine, decode_times=False)
        whole = whole.squeeze(drop=True)
        dated = [name for name in whole.dims if " since " in str(whole[name].attrs.get("units"))]
        whole = whole if "time" in whole.dims or not dated else whole.rename({dated[0]: "time"})
        if dated and "time" in whole.coords:
            # Times in months or in a non-standard calendar stay numbers, counted from the first.
            times = whole["time"] - whole["time"].values[0]
            with suppress(ValueError, OverflowError):
                dates = xarray.decode_cf(whole[["time"]])["time"]
                times = dates if dates.dtype.kind == "M" else times
            whole = whole.assign_coords(time=times.values)
    bounds = {variable.attrs.get("bounds") for variable in whole.variables.values()}
    timed = [n for n, v in whole.items() if "time" in v.dims and v.dtype.kind in "biuf"]
    timed = [name for name in timed if name not in bounds and not re.search("_b(ou)?nds$", name)]
    arrays = {name: whole[name] for name in timed if whole[name].ndim > 1}
    if len(single := [name for name in timed if name not in arrays]) > 1:
        arrays["variables"] = whole[single]
    if not arrays:
        raise ValueError("it has no table over a dimension of dates, or over one named 'time'")

    def read(array: Any, level: dict[str, int]) -> list[pd.DataFrame]:
        check_cells((array := array.isel(level)).nbytes)
        with reading("a NetCDF file"):
            array = array.load()
        return array_tables(array)

    found: Parts = {}
    for name, array in arrays.items():
        size, others = " × ".join(map(str, array.sizes.values())), _dimensions(array)[2]
        levels = {name: dict[str, int]()}
        for other in others[:1]:  # such as depth, each of whose levels is a table
            check_cells(100 * array.sizes[other])
            levels = {f"{name}:{other}={v}": {other: n} for n, v in enumerate(array[other].values)}
        found |= {label: (size, partial(read, array, level)) for label, level in levels.items()}
    return found
