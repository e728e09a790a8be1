"""`python -m validation benchmark`."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from tqdm import tqdm

from slgm_cvx.core.arrays import integer
from validation.benchmark.instances import from_folder, generated
from validation.benchmark.measure import sweep_seconds
from validation.benchmark.suites import SUITES, Row, Setting, speedups_over_scs
from validation.output import rows_table, write_json


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("benchmark", help="time the fit, the ADMM and their rivals")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES), help="default: all")
    add("--problems", type=Path, metavar="DIR", help="use the .npz problems in this folder")
    add("--recordings", nargs="+", type=Path, default=[], metavar="FILE", help="for the whole fit")
    add("--seed", type=int, default=0, help="for the generated instances (default: 0)")
    add("--time-limit", type=float, default=60, metavar="SECONDS", help="for a rival (default: 60)")
    add(
        "--rival-channels", type=int, default=20, metavar="M", help="most for a rival (default: 20)"
    )
    add("--turns", type=int, default=3, metavar="COUNT", help="for each contender (default: 3)")
    add("--release", metavar="COMMIT", help="also time this commit of the git history")
    add("--quick", action="store_true", help="tiny instances, to try the benchmark itself")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")


def run(options: argparse.Namespace) -> int:
    problems = (
        from_folder(options.problems)
        if options.problems
        else generated(options.seed, options.quick)
    )
    setting = Setting(
        problems,
        options.seed,
        options.time_limit,
        options.rival_channels,
        sweep_seconds(),
        options.quick,
        options.recordings,
        integer(options.turns, "--turns", 1),
        options.release,
    )
    machine = {"platform": platform.machine(), "cores": os.cpu_count()}
    machine |= {name: version(name) for name in ("numpy", "cvxpy", "scs", "clarabel")}
    print(
        *(f"{key} {value}," for key, value in machine.items()),
        f"sweep {1e3 * setting.sweep:.1f} ms",
    )
    results: dict[str, list[Row]] = {}
    for name in options.suites:
        rows = results[name] = list(tqdm(SUITES[name](setting), name, disable=None, leave=False))
        record = {"machine": machine, "sweep": setting.sweep, "seed": options.seed, **results}
        write_json(options.out / "benchmark.json", record)
        print(f"\n{SUITES[name].__doc__}:\n\n{_table(rows)}", flush=True)
        if name == "rivals":
            _summarise_rivals(rows, options.out)
    ours = [
        row for rows in results.values() for row in rows if row.get("contender", "ADMM") == "ADMM"
    ]
    return 0 if all(row["reached"] for row in ours) else 1


def _summarise_rivals(rows: list[Row], out: Path) -> None:
    from validation.benchmark.plot import plot_gaps  # the cross-check needs no Matplotlib

    if speedups := speedups_over_scs(rows):
        mean = geometric_mean(speedups.values())
        print(f"\n{mean:.1f} times faster than SCS (geometric mean of {', '.join(speedups)})")
    plot_gaps(rows, out / "gap-against-time.png")


def _table(rows: list[Row]) -> str:
    if not rows:
        return "nothing to time: it needs --release, or instances of another size"
    lines = [rows_table(rows, hidden=("curve", "note"))]
    lines += [
        f"{row['instance']}, {row['contender']}: {row['note']}" for row in rows if "note" in row
    ]
    return "\n".join(lines)
