"""`slgm crosscheck`, which tests solvers on random problems. A finding is a failed test."""

import argparse
import json
import os
import shlex
import sys
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slgm_cvx.cli.instances import add_draw_options, chosen_families
from slgm_cvx.cli.shared import CERTIFIED, NOT_CERTIFIED, command, json_text
from slgm_cvx.core.arrays import integer, positive
from slgm_cvx.core.problem import Problem
from slgm_cvx.io.atomic import check_writable, write_all
from slgm_cvx.io.store import archived, json_ready, load_problem
from slgm_cvx.solvers.run import LEAST_GAP

if TYPE_CHECKING:
    from slgm_cvx.crosscheck.campaign import PathsCampaign, SolverCampaign

_FOLDER = Path("crosscheck-findings")


def add_parser(commands: Any, program: str = "slgm", out: Path | None = None) -> None:
    """`program` is how the command is called, and `out` where its report goes by default."""
    description = "Check a solver of yours, or the ADMM against CVXPY, on random instances."
    parser = command(commands, "crosscheck", run, "check a solver on random instances", description)
    parser.set_defaults(program=program)
    add = parser.add_argument
    add(
        "--solver",
        action="append",
        metavar="MODULE:FUNCTION",
        help="takes a Problem, and returns (S, L) or a Solution, or raises NotImplementedError to "
        "skip it; the module may be in this folder. Repeat the flag to check several",
    )
    add_draw_options(parser, 100)
    add("--tol", type=float, help="excess per channel (default: 1e-5, or 1e-6 without --solver)")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each instance (default: 30, or 900 without --solver)",
    )
    add("--jobs", type=int, default=-1, metavar="COUNT", help="processes (default: one per core)")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--out",
        type=Path,
        default=out,
        metavar="DIR",
        help=f"for the findings and the report (default: {out or f'{_FOLDER}, if there are any'})",
    )
    add("--replay", type=Path, metavar="FILE", help="check one saved problem instead")


def run(options: argparse.Namespace) -> int:
    jobs = (os.cpu_count() or 1) if options.jobs == -1 else integer(options.jobs, "--jobs", 1)
    campaigns, folder = _campaigns(options), options.out or _FOLDER
    name = "crosscheck-replay" if options.replay else f"crosscheck-seed{options.seed}"
    check_writable(folder, [f"{name}.json"], overwrite=True)
    instances, records, summaries, lines = _instances(options), [], {}, []
    for campaign in campaigns:
        records += _checked(campaign, instances, jobs, folder / name, options)
        summaries[campaign.solver], table = campaign.summary([family for family, _ in instances])
        lines += [f"{campaign.solver}:", table] if len(campaigns) > 1 else [table]

    summary = _together(summaries) if len(campaigns) > 1 else summaries[campaign.solver]
    objections = summary["objections"]
    report = json_ready({"passed": not objections, **summary, "instances": records})
    if options.out or (not options.replay and any("replay" in record for record in records)):
        content = (json.dumps(report, indent=1, allow_nan=False) + "\n").encode()
        lines.append(f"wrote {write_all(folder, {f'{name}.json': content}, overwrite=True)[0]}")
    lines.append(f"FAILED: {'; '.join(objections)}" if objections else "PASSED")
    print(json_text(report) if options.json else "\n".join(lines))
    return NOT_CERTIFIED if objections else CERTIFIED


def _checked(
    campaign: "PathsCampaign | SolverCampaign",
    instances: list[tuple[str, Problem]],
    jobs: int,
    stem: Path,
    options: argparse.Namespace,
) -> list[dict[str, Any]]:
    """Each instance's record. A finding is printed, and its problem saved as `stem`-INDEX.npz."""
    from tqdm import tqdm

    results = campaign.records([problem for _, problem in instances], min(jobs, len(instances)))
    records = []
    for index, (record, finding) in enumerate(
        tqdm(results, total=len(instances), disable=None, leave=False)
    ):
        family, problem = instances[index]
        records.append({"index": index, "family": family, "problem": repr(problem), **record})
        if finding:
            saved = {f"{stem.name}-{index}.npz": archived(problem)}
            path = options.replay or write_all(stem.parent, saved, overwrite=True)[0]
            replay = records[-1]["replay"] = _replay_command(options, campaign.solver, path)
            who = f"{campaign.solver} on " if campaign.solver else ""
            lines = [f"{who}instance {index} ({family}): {problem}", *finding, f"replay: {replay}"]
            tqdm.write("\n  ".join(lines), file=sys.stderr if options.json else sys.stdout)
    return records


def _together(summaries: dict[str | None, dict[str, Any]]) -> dict[str, Any]:
    totals: Counter[str] = Counter()
    objections = []
    for solver, summary in summaries.items():
        totals.update(summary["totals"])
        objections += [f"{solver}: {objection}" for objection in summary["objections"]]
    return {"objections": objections, "totals": dict(totals), "solvers": summaries}


def _campaigns(options: argparse.Namespace) -> list["PathsCampaign | SolverCampaign"]:
    from slgm_cvx.crosscheck.campaign import PathsCampaign, References, SolverCampaign
    from slgm_cvx.crosscheck.foreign import load_solver

    tol = None if options.tol is None else positive(options.tol, "--tol")
    if tol is not None and tol < LEAST_GAP:
        raise ValueError(f"--tol {tol:g} is below what rounding allows, which is {LEAST_GAP:g}")
    if (limit := options.time_limit) is not None:
        limit = positive(limit, "--time-limit", allow_infinite=True)
    if options.solver is None:
        narrowed = options.families, options.order, options.channels
        return [PathsCampaign(tol, narrowed == (None, None, None), limit)]
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    with redirect_stdout(sys.stderr):
        for solver in options.solver:
            load_solver(solver)  # a wrong name is a usage error, not a failure of the solver
    references = References(tol)
    return [SolverCampaign(solver, references, limit) for solver in dict.fromkeys(options.solver)]


def _instances(options: argparse.Namespace) -> list[tuple[str, Problem]]:
    from slgm_cvx.crosscheck.families import FAMILIES, draw

    if options.replay:
        return [("replay", load_problem(options.replay))]
    count, seed = integer(options.instances, "--instances", 1), integer(options.seed, "--seed", 0)
    families = chosen_families(options)
    if families is None and options.solver is None:
        families = list(FAMILIES)
    sizes = {"order": options.order, "channels": options.channels}
    return [draw(seed, index, families, **sizes) for index in range(count)]


def _replay_command(options: argparse.Namespace, solver: str | None, path: Path) -> str:
    words = ["--solver", solver] if solver else []
    words += ["--tol", repr(options.tol)] if options.tol else []
    words += ["--time-limit", f"{options.time_limit:g}"] if options.time_limit else []
    return f"{options.program} crosscheck {shlex.join([*words, '--replay', str(path)])}"
