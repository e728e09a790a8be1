import re
import subprocess
import sys
from pathlib import Path

import pytest

import slgm_cvx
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


@pytest.mark.parametrize("command", ["--help", "verify", "solve"])
def test_the_quick_commands_load_nothing_heavy(command):
    arguments = [command, str(DATA / "solution-v1.npz")]
    statement = (
        "import contextlib; from slgm_cvx.cli.main import main\n"
        f"with contextlib.suppress(SystemExit): assert main({arguments!r}) == 0\npass"
    )
    assert not loaded_by(statement) & {"cvxpy", "matplotlib", "networkx", "pandas", "sklearn"}


LAYERS = ["core", "solvers", "estimation", "io", "report", "cli"]


@pytest.mark.parametrize("level", range(len(LAYERS)))
def test_a_layer_imports_none_above_it(level):
    above, layer = set(LAYERS[level + 1 :]), LAYERS[level]
    for path in (Path(slgm_cvx.__file__).parent / layer).rglob("*.py"):
        assert not set(re.findall(r"from slgm_cvx\.(\w+)", path.read_text("utf-8"))) & above, path
