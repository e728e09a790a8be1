"""Campaigns whose instances each follow from a seed and an index."""

import argparse
from collections.abc import Callable
from typing import TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

from slgm_cvx.core.arrays import integer

Result = TypeVar("Result")


def add_seeded_options(parser: argparse.ArgumentParser, count: int) -> None:
    add = parser.add_argument
    add("--instances", type=int, default=count, metavar="K", help=f"default: {count}")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")
    add("--jobs", type=int, default=-1, help="parallel processes (default: one per core)")


def seeded_results(
    check: Callable[[int, int], Result], options: argparse.Namespace
) -> list[Result]:
    """`check(seed, index)` for each instance, in order."""
    count, seed = integer(options.instances, "--instances", 1), integer(options.seed, "--seed", 0)
    tasks = (delayed(check)(seed, index) for index in range(count))
    running = Parallel(options.jobs, return_as="generator")(tasks)
    return list(tqdm(running, total=count, disable=None, leave=False))
