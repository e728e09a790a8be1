import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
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
    assert load_example("euro", raw=True).shape == (512, 17)
    assert load_example("euro")["USD"][0] == pytest.approx(np.log(1.0746 / 1.0898))
    assert load_example("fmri").shape == (250, 31)
    assert load_example("macrodata", raw=True).shape == (203, 14)
    prepared = load_example("macrodata")
    assert prepared.shape == (202, 10)
    assert prepared["realgdp"][0] == pytest.approx(0.024942, abs=1e-6)
    with pytest.raises(ValueError, match="euro, fmri, macrodata"):
        load_example("eeg")


def test_auditing_loads_no_solver():
    sample = str(DATA / "solution-v1.npz")
    modules = loaded_by(f"from slgm_cvx import audit, load; assert audit(load({sample!r}))")
    assert not [name for name in modules if name.startswith("slgm_cvx.solvers")]
    assert not modules & {"slgm_cvx.core.circulant", "slgm_cvx.core.scaling"}


@pytest.mark.parametrize("command", ["--help", "verify", "solve"])
def test_the_quick_commands_load_nothing_heavy(command):
    arguments = [command, str(DATA / "solution-v1.npz")]
    statement = (
        "import contextlib; from slgm_cvx.cli.main import main\n"
        f"with contextlib.suppress(SystemExit): assert main({arguments!r}) == 0\npass"
    )
    assert not loaded_by(statement) & {"cvxpy", "matplotlib", "networkx", "pandas", "sklearn"}


@pytest.mark.parametrize(
    ("module", "planted"),
    [
        ("cli/main.py", ""),
        ("checks/audit.py", "import slgm_cvx.crosscheck.paths"),
        ("solvers/admm/metric.py", "import slgm_cvx.solvers.newton"),
        ("unlisted.py", "pass"),
    ],
)
def test_the_import_contract_holds_and_a_wrong_import_breaks_it(tmp_path, module, planted):
    package = Path(slgm_cvx.__file__).parent
    shutil.copytree(package, tmp_path / "slgm_cvx", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(package.parent / "pyproject.toml", tmp_path)
    with (tmp_path / "slgm_cvx" / module).open("a") as file:
        file.write(planted)
    command = [shutil.which("lint-imports", path=Path(sys.executable).parent), "--no-cache"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert f"{int(bool(planted))} broken" in result.stdout
    assert result.returncode == bool(planted)


def test_the_citation_has_the_version():
    citation = (DATA.parents[1] / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {slgm_cvx.__version__}\n" in citation


def test_only_the_command_names_a_flag():
    package = Path(slgm_cvx.__file__).parent
    flagged = re.compile(r"(?<![\w-])--[a-z]{3}")
    naming = [path for path in package.rglob("*.py") if flagged.search(path.read_text("utf-8"))]
    assert {path.parent.name for path in naming} == {"cli"}
