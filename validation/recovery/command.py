"""`python -m validation recovery`."""

import argparse
from pathlib import Path
from typing import Any

from tqdm import tqdm

from slgm_cvx.core.arrays import integer, positive
from validation.output import rows_table, write_json
from validation.recovery.suites import SUITES, Setting


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("recovery", help="score the estimator against known graphs")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("--suites", nargs="+", choices=SUITES, default=list(SUITES), help="default: all")
    add("folder", nargs="?", type=Path, help="known graphs: FAMILY/NAME.npz with series and links")
    add("--data", type=Path, metavar="DIR", help="recordings to change and to predict: NAME.csv")
    add("--no-rivals", action="store_true", help="score the estimator alone")
    add("--time-limit", type=float, default=90, metavar="SECONDS", help="for PCMCI+ (default: 90)")
    add("--seeds", type=int, default=30, metavar="COUNT", help="default: 30")
    add("--first-seed", type=int, default=0, metavar="SEED", help="default: 0")
    add("--jobs", type=int, default=-1, help="default: all cores")
    add("--quick", action="store_true", help="tiny series, to try the experiment itself")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")


def run(options: argparse.Namespace) -> int:
    if options.data and not any(options.data.glob("*.csv")) | any(options.data.glob("*.npz")):
        raise ValueError(f"{options.data} has no .csv file, and no .npz file of subjects")
    if options.folder and not any(options.folder.glob("*/*.npz")):
        raise ValueError(f"{options.folder} has no FAMILY/NAME.npz file")
    limit = positive(options.time_limit, "--time-limit")
    first = integer(options.first_seed, "--first-seed", 0)
    seeds = range(first, first + integer(options.seeds, "--seeds", 1))
    setting = Setting(
        seeds,
        options.folder,
        options.data,
        options.jobs,
        limit,
        options.quick,
        not options.no_rivals,
    )
    for name in options.suites:
        rows = list(tqdm(SUITES[name](setting), name, disable=None, leave=False))
        write_json(options.out / f"recovery-{name}.json", {"seeds": list(seeds), "rows": rows})
        shown = rows_table(rows) if rows else "no data for it: give a folder, or --data"
        print(f"\n{SUITES[name].__doc__}:\n\n{shown}", flush=True)
    return 0
