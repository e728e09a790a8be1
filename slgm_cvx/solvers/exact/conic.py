"""The exact autoregressive problem, without the circulant approximation, in CVXPY."""

from typing import Any

import cvxpy as cp
import numpy as np

from slgm_cvx.core.arrays import Array, from_eigenpairs
from slgm_cvx.core.lags import block_toeplitz, diagonal_sums
from slgm_cvx.core.limits import in_gigabytes
from slgm_cvx.core.scaling import StandardForm
from slgm_cvx.solvers.conic.model import run_solver
from slgm_cvx.solvers.conic.program import MEMORY_LIMIT, checked_solver, settings
from slgm_cvx.solvers.conic.symbols import (
    Expression,
    banded_variable,
    block_multiplier,
    inner,
    pair_entries,
    pair_norms,
)
from slgm_cvx.solvers.exact.certificate import measure
from slgm_cvx.solvers.run import Run


class _Statement:
    """The primal program. Blocks run forward in time, so the last diagonal block is the present."""

    def __init__(self, form: StandardForm) -> None:
        channels, order = form.channels, form.problem.order
        size = channels * (order + 1)
        self.precision = cp.Variable((size, size), PSD=True)
        self.low_rank = cp.Variable((size, size), PSD=True) if form.has_low_rank else None
        own = _sums(self.precision, channels)
        total = own if self.low_rank is None else _sums(self.precision + self.low_rank, channels)
        sparse = banded_variable(channels, order)
        self.split = [total[j] - sparse[j] == 0 for j in range(order + 1)]
        constraints: list[Any] = [*self.split]

        cost = inner(form.lags, own)
        if self.low_rank is not None:
            cost += cp.sum(cp.multiply(block_toeplitz(form.rank_weight), self.low_rank))
        first, second, allowed = form.pairs.first, form.pairs.second, np.isfinite(form.radii)
        if not allowed.all():
            forbidden = pair_entries(sparse, first[~allowed], second[~allowed])
            constraints += [entry == 0 for entry in forbidden]
        if allowed.any():
            norms = pair_norms(form.problem.sparse_norm, sparse, first[allowed], second[allowed])
            cost += form.radii[allowed] @ norms
        present = self.precision[-channels:, -channels:]
        self.program = cp.Problem(cp.Minimize(cost - cp.log_det(present)), constraints)


def solve_by_cvxpy(run: Run, solver: str | None) -> None:
    form, solver = run.form, checked_solver(solver or "SCS")
    _check_memory(form.channels * len(form.lags), solver)
    statement = _Statement(form)
    for options in settings(solver, run):
        if not run_solver(statement.program, solver, options) or statement.precision.value is None:
            continue
        run.iterations += statement.program.solver_stats.num_iters or 0
        precision = diagonal_sums(statement.precision.value, form.channels)
        low_rank = 0 * precision
        if statement.low_rank is not None:
            low_rank = diagonal_sums(_semidefinite(statement.low_rank.value), form.channels)
        measure(run, block_multiplier(statement.split), precision, low_rank)
        if run.status:
            break


def _sums(matrix: Expression, channels: int) -> list[Expression]:
    spans = [slice(first, first + channels) for first in range(0, matrix.shape[0], channels)]
    return [
        sum(matrix[later, earlier] for later, earlier in zip(spans[lag:], spans, strict=False))
        for lag in range(len(spans))
    ]


def _semidefinite(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return from_eigenpairs(np.maximum(values, 0), vectors)


def _check_memory(size: int, solver: str) -> None:
    # An interior-point solver factors one dense block for each of the two cones.
    needed = 5000 * size**2 + (70 * (size * (size + 1) // 2) ** 2 if solver != "SCS" else 0)
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"matrices of size m(n+1) = {size} are too large for CVXPY with {solver}: about "
            f"{in_gigabytes(needed)} of memory, and the limit is {MEMORY_LIMIT / 1e9:.3g} GB. Use "
            "method 'admm', the default"
        )
