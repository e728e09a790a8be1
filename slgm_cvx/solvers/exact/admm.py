"""The splitting at its best: over-relaxed, accelerated, and with ρ balanced as it goes."""

import numpy as np

from slgm_cvx.core.arrays import Array
from slgm_cvx.core.autoregression import levinson, precision_blocks
from slgm_cvx.core.lags import diagonal_sums
from slgm_cvx.core.workers import Workers
from slgm_cvx.solvers.exact.certificate import measure, primal_point
from slgm_cvx.solvers.exact.splitting import Splitting
from slgm_cvx.solvers.newton.problems import exact_dual_path, suits
from slgm_cvx.solvers.shared.anderson import Anderson
from slgm_cvx.solvers.shared.run import Run

_RELAXATION = 1.6
_MEMORY = 10
# Each stage ends with a certificate, which costs about two iterations.
_STAGE = 10
# The step in Z is solved to this share of the last residual, since it is cheap beside an eigh.
_INNER_ACCURACY = 0.1
_INNER_STEPS = 20


def solve_by_admm(run: Run, start: Array) -> None:
    form = run.form
    if suits(form, (len(start) * form.channels) ** 2):
        for deviation, low_rank in exact_dual_path(run, start):
            try:
                precision = precision_blocks(levinson(form.lags + deviation))
            except np.linalg.LinAlgError:
                break
            measure(run, deviation, precision, low_rank)
            if not run.status:  # zeros in a pair with a tiny penalty can cost more than they save
                sparse = (precision + low_rank) * form.allowed
                run.keep(primal_point(form, sparse, low_rank, run.tol))
        if run.is_undecidable:
            return
    splitting = Splitting(run.form, start)
    if run.form.has_low_rank:
        _iterate(run, splitting)
    while not run.status:
        # Without L there is no cone, and the step in Z is the whole problem.
        splitting.descend(None, 0, _INNER_STEPS)
        run.iterations += 1
        measure(run, splitting.point.deviation, splitting.point.precision, 0 * start)


def _iterate(run: Run, splitting: Splitting) -> None:
    state, rho = splitting.cone, 3 / len(run.form.lags)
    anderson, enough = Anderson(state.size, _MEMORY, Workers(1)), 0.0
    while not run.status:
        excess = splitting.excess(state)
        splitting.descend(state + 2 * excess, rho, _INNER_STEPS, enough)
        residual = splitting.cone - state - excess
        enough = _INNER_ACCURACY * rho * float(np.linalg.norm(residual))
        run.iterations += 1
        if run.iterations % _STAGE == 0 or run.status:
            point, low_rank = splitting.point, rho * diagonal_sums(excess, run.form.channels)
            measure(run, point.deviation, point.precision, low_rank)
            if not 0.5 < (factor := _balance(run, splitting, rho * excess)) < 2:
                state, rho = state + excess * (1 - 1 / factor), rho * factor
                anderson.reset()
                continue
        following, _ = anderson.advance(state.ravel(), _RELAXATION * residual.ravel())
        state = following.reshape(state.shape)


def _balance(run: Run, splitting: Splitting, multiplier: Array) -> float:
    """The factor on ρ that evens out the two bounds' distances from the Lagrangian."""
    if not (run.primal and run.dual and multiplier.any()):
        return 1
    middle = splitting.point.entropy + run.form.channels + np.vdot(multiplier, splitting.cone)
    above, below = abs(run.primal.objective - middle), abs(middle - run.dual.objective)
    return float(np.clip(np.sqrt((below + 1e-15) / (above + 1e-15)), 0.2, 5))
