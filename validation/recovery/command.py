"""`python -m validation recovery`."""

import argparse
from pathlib import Path
from typing import Any

from tqdm import tqdm

from slgm_cvx.core.arrays import integer
from validation.output import rows_table, write_json
from validation.recovery.suites import SUITES, Setting


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("recovery", help="score the estimator against known graphs")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES), help="default: all")
    add("--data", type=Path, metavar="DIR", help="NAME.csv files, some with a NAME.edges.csv")
    add("--seeds", type=int, default=30, metavar="COUNT", help="default: 30")
    add("--first-seed", type=int, default=0, metavar="SEED", help="default: 0")
    add("--jobs", type=int, default=-1, help="default: all cores")
    add("--quick", action="store_true", help="tiny series, to try the experiment itself")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")


def run(options: argparse.Namespace) -> int:
    if options.data and not any(options.data.glob("*.csv")):
        raise ValueError(f"{options.data} has no .csv file")
    first = integer(options.first_seed, "--first-seed", 0)
    seeds = range(first, first + integer(options.seeds, "--seeds", 1))
    setting = Setting(seeds, options.data, options.jobs, options.quick)
    for name in options.suites:
        rows = list(tqdm(SUITES[name](setting), name, disable=None, leave=False))
        write_json(options.out / f"recovery-{name}.json", {"seeds": list(seeds), "rows": rows})
        shown = rows_table(rows) if rows else "no data for it: give --data"
        print(f"\n{SUITES[name].__doc__}:\n\n{shown}", flush=True)
    return 0
