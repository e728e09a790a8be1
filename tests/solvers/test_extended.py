from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from slgm_cvx import Problem, solve
from slgm_cvx.models import DualModel, PrimalModel
from slgm_cvx.solvers.conic import custom_certificate as certification
from slgm_cvx.testing import instances
from validation.extensions import CONVEX, trial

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
    before = model.sparse[0].value.copy()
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
        (model.extended([], cp.sum(cp.cummax(before)) / 99), "no gradient for cummax"),
        (model.extended([cp.abs(now[0, 1] + 1j * before[0, 1]) <= 0.01]), "complex numbers"),
        (model.extended([], cp.abs(cp.Parameter(complex=True, value=1j))), "complex numbers"),
        (model.extended([], cp.lambda_max(before)), "lambda_max is not always symmetric"),
        (model.extended([], cp.transforms.indicator([now[0, 1] == 0])), "an indicator"),
        (model.extended([now[0, 0] <= -1]), "the program is infeasible"),
    ):
        program.solve("CLARABEL")
        with pytest.raises(ValueError, match=reason):
            model.certify(program=program)


def broadcast_maximum():
    lags, weight = np.eye(4)[None], cp.Parameter(nonneg=True, value=0.1)
    lags[0, 0, 1] = lags[0, 1, 0] = 0.6
    model = PrimalModel(Problem(lags, sparse_penalty=0, rank_penalty=np.inf))
    broadcast = cp.maximum(cp.abs(model.sparse[0][:1, 1:]), np.zeros((2, 3)))
    return model, model.extended(penalty=weight * cp.sum(broadcast)), weight


def test_a_broadcast_maximum_gets_true_bounds_at_stale_and_fresh_values():
    model, program, weight = broadcast_maximum()
    program.solve("SCS", eps=1e-9)
    weight.value, optimum = 0.2, 4 + np.log(1 - 0.4**2)
    stale = model.certify(program=program)
    assert stale.dual_objective - 1e-12 <= optimum < stale.objective
    assert stale.status == "inaccurate"
    assert "left over from other values of the parameters" in stale.message
    program.solve("SCS", eps=1e-9)
    fresh = model.certify(program=program)
    assert (fresh.status, fresh.edges) == ("optimal", [(0, 1)])
    assert fresh.dual_objective == pytest.approx(optimum, abs=1e-6)
    assert "left over" not in fresh.message


def test_a_wrong_gradient_is_refused_by_name(monkeypatch):
    model, program, _ = broadcast_maximum()
    program.solve("SCS", eps=1e-9)
    right = cp.maximum._grad
    monkeypatch.setattr(cp.maximum, "_grad", lambda *a: [1.001 * one for one in right(*a)])
    with pytest.raises(ValueError, match="gradient of abs or maximum is wrong"):
        model.certify(program=program)


def test_what_is_added_to_the_models_own_attributes_is_an_extension():
    model = PrimalModel(PLAIN)
    model.objective += -0.003 * cp.trace(model.sparse[0])
    model.constraints += [model.sparse[0][0, 1] == 0.1]
    program = cp.Problem(cp.Minimize(model.objective), model.constraints)
    optimum = program.solve("SCS", eps=1e-9)
    certificate = model.certify(program=program)
    assert certificate.status == "optimal"
    assert certificate.dual_objective == pytest.approx(optimum, abs=1e-5)


def test_sparse_constants_and_small_entries_under_a_logarithm_are_certified():
    model, identity = PrimalModel(PLAIN), sparse.eye(PLAIN.n_channels)
    now, weights = model.sparse[0], cp.Parameter(identity.shape, diag=True, value=identity)
    p, q = np.argwhere(np.triu(~solve(PLAIN).adjacency, 1))[0]
    for program in (
        model.extended([], cp.quad_form(now[0], identity.tocsc()) + cp.trace(weights @ now)),
        model.extended([cp.log(now[p, q]) >= np.log(0.005)]),
    ):
        program.solve("SCS", eps=1e-9)
        assert model.certify(program=program).status == "optimal"


def test_values_that_are_left_over_are_noticed():
    model, limit = PrimalModel(PLAIN), cp.Parameter(value=0.1)
    program = model.extended([model.sparse[0][0, 1] >= limit])
    by_hand = cp.Problem(cp.Minimize(model.objective), model.constraints)
    program.solve("SCS", eps=1e-8)
    assert "another program" in model.certify(program=by_hand).message
    limit.value = 0.3
    assert "other values of the parameters" in model.certify(program=program).message
    by_hand.solve("SCS", eps=1e-8)
    assert "another program" in model.certify(program=program).message
    assert "left over" not in model.certify(program=by_hand).message
    model.sparse_penalty.value = 2 * PLAIN.sparse_penalty
    assert "other values of the parameters" in model.certify(program=by_hand).message
    model.solve()
    model.rank_penalty.value = 2 * PLAIN.rank_penalty
    assert "other values of the parameters" in model.certify().message


def test_edges_are_those_of_the_plain_problem_less_what_a_constraint_removes():
    model, plain = PrimalModel(PLAIN), solve(PLAIN, tol=1e-9)
    model.program.solve("CLARABEL")
    assert model.certify(program=model.program).edges == plain.edges
    (p, q), penalties = plain.edges[0], np.full(PLAIN.lags[0].shape, PLAIN.sparse_penalty)
    penalties[p, q] = penalties[q, p] = np.inf
    program = model.extended([s[i, j] == 0 for s in model.sparse for i, j in ((p, q), (q, p))])
    program.solve("SCS", eps=1e-8)
    certificate = model.certify(program=program)
    assert certificate.edges == solve(replace(PLAIN, sparse_penalty=penalties), tol=1e-9).edges
    assert certificate.adjacency.sum() == 2 * len(certificate.edges)


def test_atoms_whose_gradient_cvxpy_gets_wrong_or_lacks_are_certified():
    model = PrimalModel(PLAIN)
    now, before = model.sparse[:2]
    for program in (
        model.extended([cp.upper_tri(now) <= 0]),
        model.extended([cp.sum_squares(before, axis=0) <= 0.01]),
        model.extended([], 0.1 * cp.norm_inf(before)),
    ):
        optimum = program.solve("SCS", eps=1e-9)
        certificate = model.certify(program=program)
        assert certificate.status == "optimal"
        assert certificate.objective == pytest.approx(optimum, abs=1e-5)


def test_a_point_outside_an_atoms_domain_gives_no_upper_bound_below_the_optimum():
    model = PrimalModel(PLAIN)
    program = model.extended([], 0.01 * cp.inv_pos(model.sparse[0][0, 1] - 0.05))
    optimum = program.solve("SCS", eps=1e-9)
    model.extended([model.sparse[0][0, 1] == 0.04]).solve("SCS")
    certificate = model.certify(program=program)
    assert certificate.dual_objective <= optimum <= certificate.objective


def test_bounds_that_cross_are_no_small_gap(monkeypatch):
    model, program = extended(PLAIN, "none")
    program.solve("SCS", eps=1e-9)
    upper = certification.upper_bound
    monkeypatch.setattr(
        certification, "upper_bound", lambda *a: (upper(*a)[0] - 1e-5, upper(*a)[1])
    )
    with pytest.raises(ValueError, match=r"lower bound is .* above its upper"):
        model.certify(program=program)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(CONVEX)), ids=list(CONVEX))
def test_a_random_extension_with_each_atom_gets_no_false_bound(index):
    found = trial(1, index)
    if found.result == "refused":
        assert f"gradient for {found.atom}" in found.detail
    else:
        assert found.result in ("certified", "bounded"), found
