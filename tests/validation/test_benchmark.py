import json
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from slgm_cvx import save
from tests.support import small_problem
from validation.__main__ import main
from validation.benchmark import measure
from validation.benchmark.suites import speedups_over_scs


@contextmanager
def in_this_process(*_, **__):
    """A worker that ignores warnings as the real one does. Real ones would add most of a minute."""
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as pool:
        yield pool


def test_every_suite_runs_and_every_contender_is_judged(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "ProcessPoolExecutor", in_this_process)
    save(small_problem(0), tmp_path / "small.npz")
    assert main(["benchmark", "--quick", "--problems", str(tmp_path), "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "benchmark.json").read_text())
    rivals = {row["contender"]: row for row in results["rivals"]}
    assert rivals["ADMM"]["gap / m"] <= 1e-5
    assert rivals["SCS primal"]["gap / m"] < 1e-3
    assert not rivals["paper"]["reached"]  # the printed dual has a gap here
    assert {row["contender"]: row.get("reached") for row in results["static"]}["GGLasso"]
    assert results["fit"][0]["× GraphicalLassoCV"] > 0
    assert all(results[suite] for suite in ("path", "threads", "growth", "reading"))
    assert (tmp_path / "gap-against-time.png").read_bytes().startswith(b"\x89PNG")


def test_a_measurement_has_a_process_of_its_own():
    assert measure.isolated(os.getpid) != os.getpid()


def test_the_faster_scs_model_is_the_baseline():
    ratios = {"ADMM": 1, "SCS primal": 30, "SCS dual": 20, "paper": 5}
    rows = [
        {"instance": "a", "contender": name, "seconds": 1, "× ADMM": r}
        for name, r in ratios.items()
    ]
    assert speedups_over_scs(rows) == {"a": 20}
