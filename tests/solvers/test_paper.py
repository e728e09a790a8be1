import numpy as np
import pytest

from slgm_cvx import ConvergenceWarning, PaperSettings, Problem, solve
from slgm_cvx.core.circulant import FrequencyGrid
from slgm_cvx.models import PrintedDualModel
from tests.support import SMALL, assert_certificate_holds, fmri_problem, small_problem

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.ConvergenceWarning")


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(SMALL)))
@pytest.mark.parametrize(("solver", "accuracy"), [(None, 1e-3), ("SCS", 1e-5), ("CLARABEL", 1e-5)])
def test_the_printed_optimum_is_reached_and_its_gap_is_shown(index, solver, accuracy):
    problem, known = small_problem(index), SMALL[index]
    solution = PrintedDualModel(problem).solve(solver) if solver else solve(problem, "paper")
    assert solution.printed_objective == pytest.approx(known["printed_dual_optimum"], abs=accuracy)
    assert_certificate_holds(solution)
    shortfall = known["optimum"] - known["printed_dual_optimum"]
    assert solution.gap >= shortfall - 2e-6
    assert solution.status == ("inaccurate" if shortfall else "optimal")
    assert ("printed dual" in solution.message) == bool(shortfall)


def test_where_the_duals_agree_the_recovered_graph_is_the_true_one():
    assert solve(small_problem(5), "paper").edges == solve(small_problem(5)).edges


def test_it_warns_of_its_gap_and_stops_no_sooner_than_rho_max():
    settings = PaperSettings(growth=1.05, initial_step=1, max_step=100)
    with pytest.warns(ConvergenceWarning, match="printed dual"):
        solution = solve(small_problem(0), "paper", settings=settings)
    assert np.log(100) / np.log(1.05) <= solution.iterations < 1000


def test_it_starts_from_an_indefinite_sample_symbol():
    problem = fmri_problem(5)
    assert np.linalg.eigvalsh(FrequencyGrid(2, 16).symbol(problem.lags)).min() < -0.1
    solution = solve(problem, "paper", max_iter=300)
    assert_certificate_holds(solution)
    assert "printed dual" in solution.message
    assert solution.printed_objective > solution.history[0].dual_objective > -np.inf


def test_the_sparse_only_model_has_no_gap():
    assert solve(small_problem(2, rank_penalty=np.inf), "paper").status == "optimal"


def test_an_unbounded_problem_is_recognised():
    problem = Problem([np.eye(2), -0.8 * np.eye(2)], 3, sparse_penalty=0.1, rank_penalty=1)
    assert solve(problem, "paper").status == "unbounded"


@pytest.mark.parametrize("bad", [{"growth": 1}, {"max_step": -1}, {"initial_step": 1e9}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PaperSettings(**bad)
