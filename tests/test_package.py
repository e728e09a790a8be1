import subprocess
import sys

import pytest

from slgm_cvx.datasets import load_example
from tests.support import DATA


def loaded_by(statement):
    code = f"import sys; {statement}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_importing_and_solving_load_nothing_heavy():
    statement = (
        "from slgm_cvx import Problem, solve; "
        "solve(Problem([[[1, 0.5], [0.5, 1]]], sparse_penalty=0.1, rank_penalty=1))"
    )
    assert not loaded_by(statement) & {"cvxpy", "scipy", "pandas", "tqdm", "sklearn"}


def test_the_examples():
    assert load_example("fmri").shape == (250, 31)
    assert load_example("macrodata", raw=True).shape == (203, 14)
    prepared = load_example("macrodata")
    assert prepared.shape == (202, 10)
    assert prepared["realgdp"][0] == pytest.approx(0.024942, abs=1e-6)
    with pytest.raises(ValueError, match="fmri and macrodata"):
        load_example("eeg")


def test_auditing_loads_no_solver():
    sample = str(DATA / "solution-v1.npz")
    modules = loaded_by(f"from slgm_cvx import audit, load; assert audit(load({sample!r}))")
    assert not [name for name in modules if name.startswith("slgm_cvx.solvers")]
    assert not modules & {"slgm_cvx.core.circulant", "slgm_cvx.core.penalty"}
