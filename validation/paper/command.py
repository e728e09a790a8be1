"""`python -m validation paper`."""

import argparse
from pathlib import Path
from typing import Any

from tqdm import tqdm

from slgm_cvx.core.arrays import integer, positive
from validation.output import rows_table, write_json
from validation.paper.contest import Setting
from validation.paper.scaling import large, order, period
from validation.paper.small import small

EXPERIMENTS = {experiment.__name__: experiment for experiment in (small, large, order, period)}


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("paper", help="repeat one of the paper's experiments")
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("experiment", choices=EXPERIMENTS)
    add("--seed", type=int, default=0, help="default: 0")
    add("--seeds", type=int, default=10, metavar="COUNT", help="for small (default: 10)")
    add("--time-limit", type=float, metavar="SECONDS", help="default: 100 for large, 40 for order")
    add("--jobs", type=int, default=-1, help="default: all cores")
    add("--quick", action="store_true", help="tiny models, to try the experiment itself")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")


def run(options: argparse.Namespace) -> int:
    first = integer(options.seed, "--seed", 0)
    seeds = range(first, first + integer(options.seeds, "--seeds", 1))
    limit = None if options.time_limit is None else positive(options.time_limit, "--time-limit")
    options.out.mkdir(parents=True, exist_ok=True)
    name, rows = options.experiment, []
    setting = Setting(seeds, limit, options.jobs, options.quick, options.out)
    for row in tqdm(EXPERIMENTS[name](setting), name, disable=None, leave=False):
        rows.append(row)
        write_json(options.out / f"paper-{name}.json", {"first seed": first, "rows": rows})
    print(f"{EXPERIMENTS[name].__doc__}:\n\n{rows_table(rows)}")
    return 0
