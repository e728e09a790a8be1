import cvxpy as cp
import numpy as np
import pytest
import scs

from slgm_cvx import Problem, solve
from slgm_cvx.crosscheck.families import draw
from slgm_cvx.models import DualModel, PrimalModel
from tests.support import SMALL, assert_certificate_holds, dense_objective, small_problem


@pytest.mark.parametrize("kind", [PrimalModel, DualModel])
def test_the_program_has_the_problems_value_in_the_datas_units(kind):
    scales = np.linspace(0.5, 4, 6)
    problem = small_problem(3, lags=small_problem(3).lags * np.outer(scales, scales))
    value = kind(problem).program.solve("SCS", eps=1e-8)
    assert value == pytest.approx(solve(problem, tol=1e-7).objective, abs=1e-5)


@pytest.mark.parametrize("kind", [PrimalModel, DualModel])
def test_penalties_are_parameters(kind):
    model = kind(small_problem(3, sparse_penalty=1, rank_penalty=1))
    assert model.program.is_dpp()
    model.solve("CLARABEL")
    model.sparse_penalty.value, model.rank_penalty.value = 0.25, 0.4
    solution = model.solve("CLARABEL")
    assert solution.objective == pytest.approx(SMALL[3]["optimum"], abs=1e-5)
    assert solution.problem.sparse_penalty == 0.25
    assert_certificate_holds(solution)


def test_a_users_constraint_acts_like_an_infinite_penalty():
    problem = small_problem(3, lags=4 * small_problem(3).lags)
    p, q = solve(problem).edges[0]
    penalty = np.full((6, 6), problem.sparse_penalty)
    penalty[p, q] = penalty[q, p] = np.inf
    expected = solve(small_problem(3, lags=problem.lags, sparse_penalty=penalty), tol=1e-7)

    model = PrimalModel(problem)
    zeros = [block[i, j] == 0 for block in model.sparse for i, j in ((p, q), (q, p))]
    assert model.extended(zeros).solve("CLARABEL") == pytest.approx(expected.objective, abs=1e-5)
    sparse, low_rank = (
        np.array([b.value for b in part]) for part in (model.sparse, model.low_rank)
    )
    assert dense_objective(problem, sparse, low_rank) == pytest.approx(expected.objective, abs=1e-5)
    assert model.certify().status == "inaccurate"
    assert model.solve("CLARABEL").objective < expected.objective - 1e-3


def test_a_users_penalty_acts_like_a_higher_rank_penalty():
    model = PrimalModel(small_problem(3, rank_penalty=0.1))
    value = model.extended(penalty=0.3 * cp.trace(model.low_rank[0])).solve("SCS", eps=1e-8)
    assert value == pytest.approx(SMALL[3]["optimum"], abs=1e-5)


def test_a_heavy_penalty_on_the_deviation_gives_the_unpenalised_fit():
    model = DualModel(small_problem(3))
    penalty = 100 * sum(cp.sum(cp.abs(block)) for block in model.deviation)
    expected = solve(small_problem(3, sparse_penalty=0, rank_penalty=np.inf), tol=1e-7).objective
    assert model.extended(penalty=penalty).solve("CLARABEL") == pytest.approx(expected, abs=1e-5)


def test_certify_needs_a_solve():
    with pytest.raises(ValueError, match="no values"):
        PrimalModel(small_problem(0)).certify()


def test_a_solver_that_claims_too_much_is_not_believed(monkeypatch):
    careful = scs.solve

    def careless(*data, **options):
        return careful(*data, **options | {"eps_abs": 1e-2, "eps_rel": 1e-2})

    monkeypatch.setattr(scs, "solve", careless)
    model = PrimalModel(small_problem(2))
    with pytest.warns(UserWarning, match="SCS could do no better"):
        solution = model.solve()
    assert (model.program.status, solution.status) == ("optimal", "inaccurate")
    assert_certificate_holds(solution)


@pytest.mark.parametrize("method", ["cvxpy-primal", "cvxpy-dual"])
@pytest.mark.parametrize(("solver", "channels", "order"), [("SCS", 80, 24), ("CLARABEL", 31, 2)])
def test_sizes_that_would_exhaust_memory_are_refused(method, solver, channels, order):
    lags = np.zeros((order + 1, channels, channels))
    lags[0] = np.eye(channels)
    with pytest.raises(ValueError, match=r"GB of memory.*ADMM"):
        solve(Problem(lags, sparse_penalty=1, rank_penalty=1), method, solver=solver)


@pytest.mark.parametrize("kind", [PrimalModel, DualModel])
def test_a_weak_edge_near_a_unit_root_is_not_taken_for_noise(kind):
    _, problem = draw(0, 109)
    assert kind(problem).solve("CLARABEL", 5e-7).edges == solve(problem, tol=1e-10).edges
