"""`slgm solve`."""

import argparse
from pathlib import Path
from typing import Any

from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text
from slgm_cvx.core.solution import Status
from slgm_cvx.io.atomic import check_writable, write_all
from slgm_cvx.io.store import file_contents, load_problem
from slgm_cvx.solvers.dispatch import METHODS, solve_quietly

_KEYS = (
    *("method", "status", "message", "objective", "dual_objective", "gap", "tol", "iterations"),
    *("time", "edges", "undecided", "methods"),
)


def add_parser(commands: Any) -> None:
    description = "Solve a problem, and write S and L with the dual point and the gap."
    add = command(commands, "solve", run, "solve one problem from a file", description).add_argument
    add("problem", type=Path, help=".npz or .mat with lags, period, sparse_penalty, rank_penalty")
    add("--out", type=Path, metavar="FILE", help="a name that ends in .mat gets a MATLAB file")
    add("--overwrite", action="store_true", help="replace FILE")
    add("--method", choices=METHODS, default="admm", help="default: admm")
    add("--tol", type=float, default=1e-5, help="gap per channel to certify (default: 1e-5)")
    add("--max-iter", type=int, metavar="COUNT", help="most iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="most time")
    add("--decide", action="store_true", help="go on until no pair is undecided")
    add("--json", action="store_true", help="print one JSON object")


def run(options: argparse.Namespace) -> int:
    problem, out = load_problem(options.problem), options.out
    if out:
        check_writable(out.parent, [out.name], options.overwrite)
    limits = {
        "max_iter": options.max_iter,
        "time_limit": options.time_limit,
        "decide": options.decide,
    }
    solution = solve_quietly(problem, options.method, options.tol, **limits)
    if out:
        write_all(out.parent, {out.name: file_contents(solution, out.suffix)}, options.overwrite)
    if options.json:
        absent = (
            dict.fromkeys(("edges", "undecided")) if solution.status is Status.UNBOUNDED else {}
        )
        print(json_text({name: getattr(solution, name) for name in _KEYS} | absent))
    else:
        print(f"{problem}\n{solution}\n{solution.message}")
    return CERTIFIED if solution.status is Status.OPTIMAL else NOT_CERTIFIED
