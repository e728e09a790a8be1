"""`python -m validation extensions`: random extended models, whose bounds must hold."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from slgm_cvx import Problem, sample_lags
from slgm_cvx.core.messages import table
from slgm_cvx.core.penalty import NORMS
from slgm_cvx.models import JointModel, PrimalModel
from slgm_cvx.simulate import random_model
from slgm_cvx.solvers.conic.atoms import value_of
from validation.seeded import add_seeded_options, seeded_results

# The optimum itself is known to about a tenth of this.
_ALLOWANCE = 1e-6
_MOST_DRAWS = 10
_RESULTS = ("certified", "bounded", "refused", "not solved", "false bound")

_Atom = Callable[[Any, Generator], Any]


def _axis(rng: Generator) -> dict[str, Any]:
    return {"axis": [None, 0, 1][rng.integers(3)], "keepdims": bool(rng.integers(2))}


def _square(x: Any) -> Any:
    side = min(x.shape)
    return x[:side, :side]


def _definite(x: Any) -> Any:
    """A symmetric matrix that is well inside the cone near the optimum."""
    return (_square(x) + _square(x).T) / 2 + 4 * np.eye(min(x.shape))


def _flat(x: Any) -> Any:
    return cp.vec(x, order="F")


def _as_matrix(x: Any) -> Any:
    return x if x.ndim == 2 else cp.reshape(x, (1, x.size), order="C")


#: Each takes a matrix.
AFFINE: dict[str, _Atom] = {
    "transpose": lambda x, rng: x.T,
    "fancy index": lambda x, rng: x[rng.integers(x.shape[0], size=2), :],
    "upper_tri": lambda x, rng: cp.upper_tri(_square(x)),
    "diag": lambda x, rng: cp.diag(_square(x), int(rng.integers(-1, 2))),
    "diag of a vector": lambda x, rng: cp.diag(x[0]),
    "trace": lambda x, rng: cp.trace(_square(x)),
    "sum": lambda x, rng: cp.sum(x, **_axis(rng)),
    "mean": lambda x, rng: cp.mean(x, **_axis(rng)),
    "cumsum": lambda x, rng: cp.cumsum(x, int(rng.integers(2))),
    "diff": lambda x, rng: cp.diff(x, axis=int(rng.integers(2))),
    "reshape": lambda x, rng: cp.reshape(x, x.shape[::-1], order=str(rng.choice(["C", "F"]))),
    "hstack": lambda x, rng: cp.hstack([x, -x[:, :1]]),
    "vstack": lambda x, rng: cp.vstack([x, x[:1] / 2]),
    "matmul": lambda x, rng: rng.standard_normal((2, x.shape[0])) @ x,
    "kron": lambda x, rng: cp.kron(rng.standard_normal((2, 1)), x),
    "convolve": lambda x, rng: cp.convolve(rng.standard_normal(2), x[0]),
    "outer": lambda x, rng: cp.outer(rng.standard_normal(2), x[0]),
    "multiply": lambda x, rng: cp.multiply(x[:1], rng.standard_normal(x.shape)),
    "divide": lambda x, rng: x / rng.uniform(0.5, 2, x.shape[1]),
    "broadcast sum": lambda x, rng: x[:, :1] - x[:1] + rng.uniform(-0.1, 0.1),
}
#: Each takes a matrix, and is convex in it.
CONVEX: dict[str, _Atom] = {
    "affine": lambda x, rng: x / 4,
    "abs": lambda x, rng: cp.abs(x),
    "square": lambda x, rng: cp.square(x),
    "power": lambda x, rng: cp.power(x + rng.choice([0, 1]), rng.choice([1.5, 3, 4])),
    "pos": lambda x, rng: cp.pos(x),
    "neg": lambda x, rng: cp.neg(x),
    "scalene": lambda x, rng: cp.scalene(x, 1, 2),
    "exp": lambda x, rng: cp.exp(x),
    "xexp": lambda x, rng: cp.xexp(cp.abs(x)),
    "huber": lambda x, rng: cp.huber(x, rng.uniform(0.05, 1)),
    "logistic": lambda x, rng: cp.logistic(x),
    "log": lambda x, rng: -cp.log(x + 1),
    "log1p": lambda x, rng: -cp.log1p(x),
    "sqrt": lambda x, rng: -cp.sqrt(x + 1),
    "inv_pos": lambda x, rng: cp.inv_pos(x + 1),
    "entr": lambda x, rng: -cp.entr(x + 1),
    "kl_div": lambda x, rng: cp.kl_div(x + 1, x[::-1] + 2),
    "rel_entr": lambda x, rng: cp.rel_entr(x + 1, np.ones(x.shape)),
    "maximum": lambda x, rng: cp.maximum(x, -x[:1] / 2, 0.05),
    "broadcast maximum": lambda x, rng: cp.maximum(cp.abs(x[:1]), np.zeros((2, x.shape[1]))),
    "minimum": lambda x, rng: -cp.minimum(x[:, :1], np.zeros((x.shape[0], 2))),
    "max": lambda x, rng: cp.max(cp.abs(x), **_axis(rng)),
    "min": lambda x, rng: -cp.min(x, **_axis(rng)),
    "cummax": lambda x, rng: cp.cummax(x, int(rng.integers(2))),
    "ptp": lambda x, rng: cp.ptp(x, **_axis(rng)),
    "norm1": lambda x, rng: cp.norm1(x, **_axis(rng)),
    "norm_inf": lambda x, rng: cp.norm_inf(x, **_axis(rng)),
    "norm2": lambda x, rng: cp.pnorm(x, 2, **_axis(rng)),
    "pnorm": lambda x, rng: cp.pnorm(x, rng.choice([1.5, 3])),
    "mixed_norm": lambda x, rng: cp.mixed_norm(x, 2, 1),
    "sum_squares": lambda x, rng: cp.sum_squares(x, **_axis(rng)),
    "quad_over_lin": lambda x, rng: cp.quad_over_lin(x, x[0, 0] + 2),
    "quad_form": lambda x, rng: cp.quad_form(x[0], np.eye(x.shape[1]) + 0.3),
    "var": lambda x, rng: cp.var(x),
    "log_sum_exp": lambda x, rng: cp.log_sum_exp(cp.abs(x), **_axis(rng)),
    "sum_largest": lambda x, rng: cp.sum_largest(cp.abs(x), min(2, x.size)),
    "sum_smallest": lambda x, rng: -cp.sum_smallest(x, min(2, x.size)),
    "dotsort": lambda x, rng: cp.dotsort(_flat(x), rng.uniform(0, 1, x.size)),
    "geo_mean": lambda x, rng: -cp.geo_mean(_flat(x)[:3] + 1),
    "harmonic_mean": lambda x, rng: -cp.harmonic_mean(_flat(x) + 1),
    "tv": lambda x, rng: cp.tv(cp.hstack([_flat(x), np.zeros(1)])),
    "nuclear norm": lambda x, rng: cp.normNuc(x),
    "sigma_max": lambda x, rng: cp.sigma_max(x),
    "lambda_max": lambda x, rng: cp.lambda_max(_definite(x)),
    "lambda_min": lambda x, rng: -cp.lambda_min(_definite(x)),
    "lambda_sum_largest": lambda x, rng: cp.lambda_sum_largest(_definite(x), 1),
    "log_det": lambda x, rng: -cp.log_det(_definite(x)),
    "tr_inv": lambda x, rng: cp.tr_inv(_definite(x)),
    "matrix_frac": lambda x, rng: cp.matrix_frac(np.ones(min(x.shape)), _definite(x)),
}


@dataclass(frozen=True)
class Trial:
    """`result` is that at the converged point, unless a bound is false at any point."""

    atom: str
    affine: str
    result: str
    detail: str = ""
    joint: bool = False


def add_parser(campaigns: Any) -> None:
    parser = campaigns.add_parser("extensions", help="certify random extensions of the primal")
    parser.set_defaults(run=run)
    add_seeded_options(parser, 2000)


def run(options: argparse.Namespace) -> int:
    trials = seeded_results(trial, options)
    for index, one in enumerate(trials):
        if one.result in _RESULTS[2:]:
            print(f"instance {index} ({one.atom} of {one.affine}): {one.result}: {one.detail}")
    counts = Counter((name, one.result) for one in trials for name in (one.atom, "all"))
    counts.update(("joint", one.result) for one in trials if one.joint)
    names = [*CONVEX, "joint", "all"]
    rows = [[name, *(counts[name, result] for result in _RESULTS)] for name in names]
    print(table(["atom", *_RESULTS], rows))
    return int(counts["all", "false bound"] > 0 or counts["all", "certified"] < len(trials) / 2)


def trial(seed: int, index: int) -> Trial:
    """One extension that CVXPY can solve. The convex atoms take turns."""
    rng, atom = np.random.default_rng([seed, index]), list(CONVEX)[index % len(CONVEX)]
    for _ in range(_MOST_DRAWS):
        if (found := _attempt(rng, atom)).result != "not solved":
            break
    return found


def _attempt(rng: Generator, atom: str) -> Trial:
    affine = str(rng.choice(list(AFFINE)))
    weight, order = cp.Parameter(nonneg=True, value=0.2), int(rng.integers(2))
    problems = [_problem(rng, order) for _ in range(rng.choice([1, 1, 2]))]
    model = JointModel(problems) if problems[1:] else PrimalModel(problems[0])
    members = model.models if isinstance(model, JointModel) else [model]
    sides = ["sparse"] + ["low_rank"] * all(one.rank_penalty < np.inf for one in problems)
    side, lag = rng.choice(sides), rng.integers(order + 1)
    # In a joint model, the term is a function of both problems' blocks.
    block: Any = sum(
        getattr(one, side)[lag] * size for one, size in zip(members, (1, -0.5), strict=False)
    )
    part = block[rng.integers(2) :, : rng.integers(2, 4)]
    with warnings.catch_warnings(action="ignore"):
        term = CONVEX[atom](_as_matrix(AFFINE[affine](part, rng)), rng)
        if rng.random() < 0.7:
            program = model.extended(penalty=weight * cp.sum(term))
        else:
            # The bound is a little above the term's value at a feasible point.
            for member in members:
                for variable in member.program.variables():
                    variable.value = np.zeros(variable.shape)
                for variable in member.sparse[0].variables():
                    variable.value = np.eye(3)
            program = model.extended([term <= np.nan_to_num(value_of(term)) + weight / 4])
        return Trial(atom, affine, *_judged(model, program, weight), joint=len(problems) > 1)


def _problem(rng: Generator, order: int) -> Problem:
    series = random_model(3, order, n_edges=2, n_latent=1, seed=rng).sample(200, rng)
    return Problem(
        sample_lags(series / series.std(axis=0) * rng.uniform(0.7, 1.4, 3), order),
        6,
        sparse_penalty=rng.choice([0, 0.1, 0.3]),
        rank_penalty=rng.choice([0.1, 0.3, np.inf]),
        sparse_norm=str(rng.choice(list(NORMS))),
    )


def _judged(
    model: PrimalModel | JointModel, program: cp.Problem, weight: cp.Parameter
) -> tuple[str, str]:
    """Certify at the optimum, at an early iterate, and at the optimum for another weight."""
    results: list[tuple[str, str]] = []
    wanted = weight.value
    for share, accuracy in ((1, 1e-9), (1, 3e-2), (0.5, 1e-6)):
        weight.value = share * wanted
        try:
            program.solve("SCS", eps=accuracy, max_iters=5000, warm_start=False)
        except Exception as error:  # CVXPY fails in many ways on some atoms' shapes
            return "not solved", repr(error)
        if not results:
            optimum = program.solution.opt_val
            if program.status != "optimal":
                return "not solved", program.status
        weight.value = wanted
        try:
            bounds = model.certify(program=program)
        except ValueError as error:
            if "certif" not in str(error):
                raise
            results.append(("refused", str(error)))
            continue
        if not bounds.dual_objective - _ALLOWANCE <= optimum <= bounds.objective + _ALLOWANCE:
            return "false bound", f"the optimum is {optimum:.8g}, but {bounds}"
        results.append(("certified" if bounds.status == "optimal" else "bounded", ""))
    return results[0]
