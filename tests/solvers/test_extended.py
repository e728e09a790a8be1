import cvxpy as cp
import numpy as np
import pytest

from slgm_cvx import Problem, solve
from slgm_cvx.models import DualModel, PrimalModel
from slgm_cvx.solvers.conic import extended as certification
from slgm_cvx.testing import instances

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

FAMILIES = ["even-period", "order-0", "sparse-only", "zero-penalties", "fmri-slice"]
PROBLEMS = dict(instances(5, 3, FAMILIES))
PLAIN = PROBLEMS["000-even-period"]
EXTENSIONS = {
    "three kinds": lambda s, low: (
        [s[0][0, 2] == 0.1, cp.trace(low[0]) <= 0.05, s[-1][1, 2] >= 0.05],
        0.3 * cp.sum_squares(s[-1]),
    ),
    "none": lambda s, low: ([], 0),
    "whole blocks": lambda s, low: ([low[-1] == 0, s[-1] <= 0.8], 0),
    "linear": lambda s, low: ([], 0.05 * s[-1][0, 2] - 0.01 * cp.trace(low[0]) + 3),
    "a ball": lambda s, low: ([cp.norm(s[-1] - np.eye(s[0].shape[0]) / 5, "fro") <= 0.2], 0),
    "kinks": lambda s, low: ([], 0.05 * cp.sum(cp.abs(s[-1]))),
}


def extended(problem, name):
    model = PrimalModel(problem)
    return model, model.extended(*EXTENSIONS[name](model.sparse, model.low_rank))


@pytest.mark.parametrize(
    ("problem", "name"),
    [(problem, "three kinds") for problem in PROBLEMS]
    + [("000-even-period", name) for name in list(EXTENSIONS)[1:]],
)
def test_an_extension_is_certified(problem, name):
    model, program = extended(PROBLEMS[problem], name)
    optimum = program.solve("SCS", eps=1e-9)
    before = model.sparse[0].value
    certificate = model.certify(program=program)
    assert certificate.status == "optimal", certificate.message
    assert certificate.gap <= 1e-5 * PROBLEMS[problem].n_channels
    assert certificate.dual_objective - 1e-7 <= optimum <= certificate.objective + 1e-7
    np.testing.assert_array_equal(model.sparse[0].value, before)


@pytest.mark.parametrize("name", EXTENSIONS)
def test_cut_short_the_gap_is_larger_and_the_bounds_still_hold(name):
    model, program = extended(PLAIN, name)
    optimum = program.solve("SCS", eps=1e-9)
    gaps = []
    for iterations in (10, 25, 40):
        program.solve("SCS", max_iters=iterations, warm_start=False)
        certificate = model.certify(program=program)
        assert certificate.dual_objective - 1e-7 <= optimum <= certificate.objective + 1e-7
        gaps.append(certificate.gap)
    assert 1e-4 < min(gaps) < np.inf
    assert certificate.status == "inaccurate"


def test_the_certified_point_meets_the_constraints():
    model, program = extended(PLAIN, "three kinds")
    program.solve("SCS", eps=1e-3)
    certificate = model.certify(program=program)
    assert certificate.sparse[0, 0, 2] == pytest.approx(0.1, abs=1e-9)
    assert np.trace(certificate.low_rank[0]) <= 0.05 + 1e-9
    assert certificate.objective > solve(PLAIN).objective + 1e-3


def test_a_program_built_by_hand_is_understood():
    model = PrimalModel(PLAIN)
    objective = cp.sum_squares(model.sparse[1]) + model.objective
    program = cp.Problem(cp.Minimize(objective), [model.sparse[0][0, 1] == 0, *model.constraints])
    program.solve("CLARABEL")
    assert model.certify(program=program).status == "optimal"


def test_what_cannot_be_certified_is_refused_with_the_reason():
    model, dual = PrimalModel(PLAIN), DualModel(PLAIN)
    bound = cp.Variable()
    for owner, program, reason in (
        (model, model.extended([model.sparse[0][0, 0] <= bound], bound), "variables of its own"),
        (model, model.extended([model.sparse[0] >> 0]), "PSD constraint"),
        (model, cp.Problem(cp.Minimize(2 * model.objective), model.constraints), "plus a penalty"),
        (model, cp.Problem(cp.Minimize(model.objective), model.constraints[:-1]), "lacks some"),
        (dual, dual.program, "only those of PrimalModel"),
    ):
        with pytest.raises(ValueError, match=f"cannot be certified: .*{reason}"):
            owner.certify(program=program)
    with pytest.raises(ValueError, match="solve"):
        model.certify(program=model.extended([model.sparse[0][0, 1] == 0]))


def test_what_cvxpy_cannot_differentiate_is_refused_by_name():
    model = PrimalModel(PLAIN)
    now, before = model.sparse[0], model.sparse[1]
    for program, reason in (
        (model.extended([], 0.1 * cp.norm_inf(before)), "no gradient for norm_inf"),
        (model.extended([cp.abs(now[0, 1] + 1j * before[0, 1]) <= 0.01]), "complex numbers"),
        (model.extended([now[0, 0] <= -1]), "the program is infeasible"),
    ):
        program.solve("CLARABEL")
        with pytest.raises(ValueError, match=reason):
            model.certify(program=program)


def test_a_wrong_gradient_beside_a_kink_gives_no_false_bound():
    lags, weight = np.eye(4)[None], cp.Parameter(nonneg=True, value=0.1)
    lags[0, 0, 1] = lags[0, 1, 0] = 0.6
    model = PrimalModel(Problem(lags, sparse_penalty=0, rank_penalty=np.inf))
    broadcast = cp.maximum(cp.abs(model.sparse[0][:1, 1:]), np.zeros((2, 3)))
    program = model.extended(penalty=weight * cp.sum(broadcast))
    program.solve("SCS", eps=1e-9)
    weight.value = 0.2
    assert lower_bound_or_refusal(model, program) <= 3.82565


def lower_bound_or_refusal(model, program):
    try:
        return model.certify(program=program).dual_objective
    except ValueError as error:
        if "cannot be certified" not in str(error):
            raise
        return -np.inf


def test_bounds_that_cross_are_no_small_gap(monkeypatch):
    model, program = extended(PLAIN, "none")
    program.solve("SCS", eps=1e-9)
    upper = certification.upper_bound
    monkeypatch.setattr(
        certification, "upper_bound", lambda *a: (upper(*a)[0] - 1e-5, upper(*a)[1])
    )
    with pytest.raises(ValueError, match=r"lower bound is .* above its upper"):
        model.certify(program=program)


ATOMS = [
    cp.abs,
    cp.square,
    cp.pos,
    cp.exp,
    cp.huber,
    cp.logistic,
    lambda x: cp.maximum(x, -x / 2),
    lambda x: cp.maximum(cp.abs(x[:1]), np.zeros((2, x.shape[1]))),
    lambda x: -cp.minimum(x[:, :1], np.zeros((x.shape[0], 2))),
    lambda x: cp.norm(x, 2, axis=0),
    lambda x: cp.max(cp.abs(x), axis=1),
    lambda x: cp.log_sum_exp(cp.abs(x), axis=0),
    lambda x: cp.sum_largest(cp.abs(x), 2),
    cp.sum_squares,
    cp.norm1,
]


@pytest.mark.filterwarnings("ignore:The problem includes expressions")
def test_random_extensions_get_no_lower_bound_above_their_optimum():
    rng, bounded = np.random.default_rng(0), 0
    problem = Problem(PLAIN.lags[:2, :4, :4], 6, sparse_penalty=0.05, rank_penalty=0.2)
    for atom in ATOMS:
        model, weight = PrimalModel(problem), cp.Parameter(nonneg=True, value=0.2)
        block = (model.sparse + model.low_rank)[rng.integers(3)]
        part = block[rng.integers(2) : rng.integers(2, 5), rng.integers(3) :]
        program = model.extended(penalty=weight * cp.sum(atom(part)))
        optimum = program.solve("SCS", eps=1e-8)
        bounds = [lower_bound_or_refusal(model, program)]
        # These values are neither converged nor those of the present weight.
        weight.value = 0.1
        program.solve("SCS", eps=1e-2, warm_start=False)
        weight.value = 0.2
        bounds.append(lower_bound_or_refusal(model, program))
        assert max(bounds) <= optimum + 1e-6
        bounded += bounds[0] > optimum - 1e-3
    assert bounded >= 10
