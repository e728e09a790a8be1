"""The default solver: the ADMM, and the methods that run before or after it on some problems.

The inverse spectrum is S − L, with S sparse and L of low rank. Without L, the problem separates if
the dual norm of the autocovariances is at most the penalty for every pair between two groups of
channels. A block-diagonal spectrum Σ is then dual feasible, so each group can be solved alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.certificate import (
    SINGULAR,
    DualPoint,
    PrimalPoint,
    feasible_dual,
    feasible_primal,
)
from slgm_cvx.core.limits import admm_bytes, in_gigabytes, memory_limit
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.core.solution import Checkpoint, Estimate, Guess, Solution, Status
from slgm_cvx.core.workers import Workers, workers
from slgm_cvx.solvers.admm.method import Stages
from slgm_cvx.solvers.descent.method import Improver, descend, suits_descent
from slgm_cvx.solvers.newton import solve_primal, suits
from slgm_cvx.solvers.run import LEAST_TARGET, Run
from slgm_cvx.solvers.sweeps.method import Sweeps, suits_sweeps, sweep_channels

# If the typical penalty on unit variances is below this, the target gap shrinks in proportion.
_USUAL_PENALTY = 0.1
_DUAL_SEARCH = 300
# The ADMM gets this many iterations before Newton's method is considered.
_PATIENCE = 100
# Below this many matrix entries over all frequencies, using threads costs more than it saves.
_THREADED_SIZE = 20_000
# Below this condition number of the covariance R_0, the ADMM's preconditioner matches whitening.
_ILL_CONDITIONED = 1e3
# A solve has a fixed cost, so small components are batched into groups of about this many channels.
_GROUP_SIZE = 128


def solve_default(run: Run, start: Solution | Guess | None, threads: int | None) -> Solution:
    """Try each suitable method in turn. A `Guess` as `start` is used only by the L-BFGS descent."""
    form, guess, start = run.form, start, start if isinstance(start, Solution) else None
    if threads is None and len(form.grid.weights) * form.channels**2 < _THREADED_SIZE:
        threads = 1
    with workers(threads) as pool:
        _solve_whitened(run, pool.count)
        if not (run.status or start or run.has_callback) and (groups := channel_groups(form)):
            solve_groups(run, groups, partial(solve_default, start=None, threads=pool.count))
        if not (run.status or form.has_low_rank) and suits_sweeps(form):
            sweep_channels(run, pool, start)
            guess = start = _reached(run) or start
        if not run.status and suits_descent(form, guess):
            descend(run, pool, guess, _improver(form))
        return _finished(run, pool, start)


def estimate_default(run: Run, start: Solution | Guess | None) -> Solution | Estimate:
    """As `solve_default`, but a large problem with L may skip the costly duality gap."""
    form = run.form
    if run.status or not (form.has_low_rank and form.grid.order and suits_descent(form, start)):
        return solve_default(run, start, None)
    with workers(None) as pool:
        found = descend(run, pool, start, _improver(form), certifies=False)
        return found or _finished(run, pool, start if isinstance(start, Solution) else None)


def solve_by_admm(run: Run) -> Solution:
    """Solve without first trying the other methods, to give a reference for checking them."""
    with workers(1) as pool:
        return _finished(run, pool, None)


def _improver(form: StandardForm) -> Improver | None:
    if form.has_low_rank and form.grid.order and suits_sweeps(form):
        return lambda *start: Sweeps(form).improved(*start)
    return None


def _finished(run: Run, pool: Workers, start: Solution | None) -> Solution:
    """The run's Solution, after running the ADMM if the earlier methods have not ended the run."""
    problem = run.form.problem
    if (needed := admm_bytes(problem.n_channels, problem.order, problem.period)) > memory_limit():
        advice = (
            f"The descent was too slow, and the ADMM would need about {in_gigabytes(needed)} of "
            "memory: use fewer channels, or raise SLGM_MEMORY_LIMIT_GB."
        )
        return run.finish(None if run.status else advice)
    if not run.status:
        _iterate(run, pool, _reached(run) or start if "descent" in run.methods else start)
    if not run.dual and run.status != Status.UNBOUNDED and run.iterations < _DUAL_SEARCH:
        # The run stopped with no dual feasible point. Search for one, so that the gap is finite.
        run.keep(first_bound(run, run.grace))
        run.record()
    return run.finish()


def _reached(run: Run) -> Solution | None:
    """A warm start for the next method, if the run is unfinished and has both bounds."""
    return run.finish() if not run.status and run.primal and run.dual else None


def solve_for_edges(
    run: Run, start: Solution | None, threads: int | None, decide: bool
) -> Solution:
    """Solve to a gap that is also small relative to the penalties, which alone separate S from L.

    With `decide`, go on until the gap settles which pairs are edges, if rounding and limits allow.
    """
    target = run.tol * run.form.typical_penalty / _USUAL_PENALTY
    while True:
        target = run.aim_at(target)
        start = solve_default(run, start, threads)
        reached = run.gap / run.form.channels
        if not (decide and LEAST_TARGET < reached <= target and start.undecided):
            return start
        target = reached / 100


def first_bound(run: Run, seconds: float) -> DualPoint | None:
    """The first dual feasible point of a new ADMM run. A proof of unboundedness goes to `run`."""
    search = Run(run.form.problem, run.method, run.tol, _DUAL_SEARCH, seconds, _has_bound)
    with workers(None) as pool:
        _iterate(search, pool, None)
    if search.status is Status.UNBOUNDED:
        run.keep(search.primal)
        run.record()
    return search.dual


def _has_bound(checkpoint: Checkpoint) -> bool:
    return bool(np.isfinite(checkpoint.dual_objective))


def _iterate(run: Run, pool: Workers, start: Solution | None) -> None:
    form, patient = run.form, True
    run.methods.append("admm")
    for _ in Stages(run, pool).iterations(start):
        if patient and run.iterations >= _PATIENCE:
            patient = False
            if suits(form, form.problem.period * form.channels**2):
                run.methods.append("newton")
                solve_primal(run)
                if run.is_undecidable:
                    return


def _solve_whitened(run: Run, threads: int) -> None:
    """If no pair is penalised and R_0 is ill-conditioned, solve in the basis where R_0 = I."""
    form = run.form
    if run.status or form.radii.any():
        return
    levels, axes = np.linalg.eigh(form.lags[0])
    if not SINGULAR < levels[0] < levels[-1] / _ILL_CONDITIONED:
        return
    whitener, root = axes / np.sqrt(levels), axes * np.sqrt(levels)
    lags = whitener.T @ form.lags @ whitener
    lags[0] = (lags[0] + lags[0].T) / 2
    # With no penalty on S, the optimal L is zero.
    problem = replace(form.problem, lags=lags, sparse_penalty=0, rank_penalty=np.inf)
    white = solve_default(run.nested(problem, run.target / 2), None, threads)
    run.iterations += white.iterations
    run.methods += white.methods
    zeros = np.zeros_like(lags)
    covariance = root @ white.covariance_symbol[: len(form.grid.weights)] @ root.T
    run.keep(feasible_primal(form, whitener @ white.sparse @ whitener.T, zeros))
    run.keep(feasible_dual(form, covariance, np.zeros_like(covariance), zeros))
    run.record()


def channel_groups(form: StandardForm) -> list[Array]:
    """Groups of channels that no edge can join, or [] if solving them apart would save little."""
    if form.has_low_rank or form.channels < 2 * _GROUP_SIZE:
        return []
    from scipy.sparse import coo_array, csgraph  # slow to load, and most solves do without it

    pairs = form.pairs
    linked = pairs.dual_norms(pairs.gather(form.lags)) > form.radii
    ends, shape = (pairs.first[linked], pairs.second[linked]), form.units.shape
    labels = csgraph.connected_components(coo_array((linked[linked], ends), shape), False)[1]
    sizes = np.bincount(labels)
    if sizes.max() > 0.8 * form.channels:
        return []
    by_size, groups = np.argsort(sizes, kind="stable"), np.empty_like(sizes)
    groups[by_size] = np.cumsum(sizes[by_size]) // _GROUP_SIZE
    return [np.flatnonzero(groups[labels] == group) for group in np.unique(groups)]


def solve_groups(run: Run, groups: list[Array], solve: Callable[[Run], Solution]) -> None:
    """Solve each group. If every gap is finite, give `run` the block-diagonal primal and dual."""
    form, iterations = run.form, 0
    penalties = form.problem.sparse_penalty / form.units
    sparse, deviation, upper, lower = np.zeros_like(form.lags), -form.lags, 0.0, 0.0
    covariance = np.zeros((len(form.grid.weights), *form.units.shape), form.grid.phases.dtype)
    run.methods.append("components")
    for group in groups:
        block = (..., group[:, None], group)
        problem = replace(form.problem, lags=form.lags[block], sparse_penalty=penalties[block])
        part = solve(run.nested(problem, run.target))
        run.methods += part.methods
        if not np.isfinite(part.gap):
            return
        sparse[block], deviation[block] = part.sparse, part.deviation
        covariance[block] = part.covariance_symbol[: len(covariance)]
        upper, lower = upper + part.objective, lower + part.dual_objective
        iterations = max(iterations, part.iterations)
    run.iterations += iterations
    run.keep(PrimalPoint(sparse, np.zeros_like(sparse), upper, proves_unbounded=False))
    run.keep(DualPoint(covariance, np.zeros_like(covariance), deviation, lower))
    run.record()
