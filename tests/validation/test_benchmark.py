import json
import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

import slgm_cvx
from slgm_cvx import save
from tests.support import small_problem
from validation.__main__ import main
from validation.benchmark import measure, release
from validation.benchmark.suites import speedups_over_scs

pytestmark = pytest.mark.slow


@contextmanager
def in_this_process(*_, **__):
    """A worker that ignores warnings as the real one does. Real ones would add most of a minute."""
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as pool:
        yield pool


def test_every_suite_runs_and_every_contender_is_judged(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "ProcessPoolExecutor", in_this_process)
    save(small_problem(0), tmp_path / "small.npz")
    monkeypatch.setattr(measure, "_REPEATS", 1)
    flags = ["--quick", "--turns", "1", "--problems", str(tmp_path), "--out", str(tmp_path)]
    assert main(["benchmark", *flags]) == 0
    results = json.loads((tmp_path / "benchmark.json").read_text())
    rivals = {row["contender"]: row for row in results["rivals"]}
    assert rivals["ADMM"]["gap / m"] <= 1e-5
    assert rivals["SCS primal"]["gap / m"] < 1e-3
    assert not rivals["paper"]["reached"]  # the printed dual has a gap here
    assert {row["contender"]: row.get("reached") for row in results["static"]}["GGLasso"]
    assert results["fit"][0]["× GraphicalLassoCV"] > 0
    assert all(
        results[suite] for suite in ("width", "norms", "path", "threads", "growth", "reading")
    )
    assert (tmp_path / "gap-against-time.png").read_bytes().startswith(b"\x89PNG")


def test_contenders_take_turns_and_each_keeps_its_fastest():
    times = iter([3, 9, 1, 8, 2, 7])
    runs = dict.fromkeys("ab", lambda: next(times))
    assert measure.in_turns(runs, 3, float) == {"a": 1, "b": 7}


def test_another_version_of_the_package_is_timed_in_its_own_code(tmp_path):
    shutil.copytree(Path(slgm_cvx.__file__).parent, tmp_path / "slgm_cvx")
    assert release.timed_in(tmp_path, small_problem(0))["reached"]
    source = tmp_path / "slgm_cvx" / "solvers" / "dispatch.py"
    source.write_text(source.read_text().replace("10_000", "2"))
    assert not release.timed_in(tmp_path, small_problem(0))["reached"]
    with pytest.raises(ValueError, match="git has no package"), release.checked_out("no-commit"):
        pass


def test_a_measurement_has_a_process_of_its_own():
    assert measure.isolated(os.getpid) != os.getpid()


def test_the_faster_scs_model_is_the_baseline():
    ratios = {"ADMM": 1, "SCS primal": 30, "SCS dual": 20, "paper": 5}
    rows = [
        {"instance": "a", "contender": name, "seconds": 1, "× ADMM": r}
        for name, r in ratios.items()
    ]
    assert speedups_over_scs(rows) == {"a": 20}
