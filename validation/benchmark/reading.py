"""The file reader's time and memory, at ten times the rows."""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from validation.benchmark.measure import isolated, peak_bytes

_CHANNELS = 20
_DIALECTS: dict[str, dict[str, Any]] = {
    "plain.csv": {"index": False},
    "dated.csv.gz": {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
}


def reading_rows(rows: int) -> Iterator[dict[str, Any]]:
    import pandas as pd  # the other suites' processes are measured without it

    with TemporaryDirectory() as folder:
        for name, dialect in _DIALECTS.items():
            path, costs = Path(folder) / name, []
            for count in (rows, 10 * rows):
                values = np.random.default_rng(0).standard_normal((count, _CHANNELS)).round(5)
                stamps = pd.date_range("2001-01-01", periods=count, freq="min", name="time")
                pd.DataFrame(values, stamps).add_prefix("x").to_csv(path, **dialect)
                costs.append(isolated(_read_here, path))
            (seconds, peak, _), (more_seconds, higher_peak, read) = costs
            yield {
                "file": name,
                "rows": rows,
                "seconds": seconds,
                "peak MB": peak / 1e6,
                "time × at 10 × rows": more_seconds / seconds,
                "memory × at 10 × rows": higher_peak / peak,
                "reached": read == 10 * rows * _CHANNELS,
            }


def _read_here(path: Path) -> tuple[float, float, int]:
    """The best time of three, the process's peak memory, and the values read."""
    from slgm_cvx import read_series

    times, peak = [], 0.0
    for _ in range(3):
        started = time.perf_counter()
        count = read_series(path, quiet=True).trials[0].size
        times.append(time.perf_counter() - started)
        peak = peak or peak_bytes()
    return min(times), peak, count
