"""What the mathematics says of permuting, rescaling and reversing time, and a file's round trip."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slgm_cvx import load, save, solve, verify
from slgm_cvx.crosscheck.families import FAMILIES, draw_solvable

quick = settings(max_examples=15, derandomize=True, database=None, deadline=None)
problems = st.builds(
    lambda seed, index: draw_solvable(seed, index, list(FAMILIES))[1],
    st.integers(0, 1000),
    st.integers(0, len(FAMILIES) - 1),
)


def assert_maps_to(solution, changed, transform, shift=0):
    """The optimum moves by `shift`, and `transform` takes the answer to an answer."""
    other = solve(changed, tol=1e-6)
    allowed = 2e-6 * changed.n_channels
    assert other.objective == pytest.approx(solution.objective + shift, abs=allowed, rel=0)
    blocks = transform(solution.sparse), transform(solution.low_rank)
    assert verify(changed, *blocks, reference=other)


@pytest.mark.slow
@quick
@given(problems, st.data())
def test_permuting_channels_permutes_the_answer(problem, data):
    order = data.draw(st.permutations(range(problem.n_channels)))

    def permuted(matrices):
        if np.ndim(matrices) == 1:
            return matrices[order]
        return matrices[..., order, :][..., order] if np.ndim(matrices) else matrices

    names = ("lags", "sparse_penalty", "rank_penalty")
    changed = replace(problem, **{name: permuted(getattr(problem, name)) for name in names})
    assert_maps_to(solve(problem, tol=1e-6), changed, permuted)


@pytest.mark.slow
@quick
@given(problems, st.floats(-20, 20))
def test_a_change_of_units_divides_the_answer(problem, power):
    unit = 10**power
    changed = replace(
        problem,
        lags=unit * problem.lags,
        sparse_penalty=unit * problem.sparse_penalty,
        rank_penalty=unit * problem.rank_penalty,
    )
    shift = problem.n_channels * np.log(unit)
    assert_maps_to(solve(problem, tol=1e-6), changed, lambda blocks: blocks / unit, shift)


@pytest.mark.slow
@quick
@given(problems)
def test_reversing_time_transposes_the_answer(problem):
    changed = replace(problem, lags=problem.lags.mT)
    assert_maps_to(solve(problem, tol=1e-6), changed, lambda blocks: blocks.mT)


@quick
@given(problems, st.sampled_from(["solution.npz", "solution.mat"]))
def test_saving_then_loading_changes_nothing(problem, name):
    solution = solve(problem)
    with tempfile.TemporaryDirectory() as folder:
        save(solution, Path(folder, name))
        loaded = load(Path(folder, name))
    for one, other in ((solution, loaded), (problem, loaded.problem)):
        for field, value in vars(one).items():
            if field not in ("problem", "factor"):
                np.testing.assert_array_equal(getattr(other, field), value, err_msg=field)
