"""However a command ends, its files are whole and its exit code is its verdict."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from slgm_cvx import Problem, sample_lags, save
from slgm_cvx.io.atomic import RESULT_FILES, write_all
from tests.support import linked_table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pipes and signals")
COMMAND = [sys.executable, "-m", "slgm_cvx"]
TABLE = linked_table(300)


def with_closed_pipes(*arguments):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        return subprocess.run([*COMMAND, *arguments], stdout=pipe, stderr=pipe).returncode


@pytest.mark.slow
def test_with_a_closed_pipe_the_results_are_written(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv")  # its index gives a note
    assert with_closed_pipes("fit", tmp_path / "table.csv", "--out", tmp_path / "out") == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(RESULT_FILES)


def test_the_exit_code_is_the_verdict_wherever_the_output_goes(tmp_path):
    wrong = tmp_path / "wrong.npz"
    np.savez(
        wrong, lags=np.eye(2)[None], period=1, sparse_penalty=1, rank_penalty=1, S=2 * np.eye(2)
    )
    assert with_closed_pipes("verify", wrong) == 1
    closed = subprocess.run(
        ["sh", "-c", '"$@" >&-', "sh", *COMMAND, "verify", wrong], capture_output=True
    )
    assert (closed.returncode, closed.stderr) == (1, b"")


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_rename_leaves_the_old_files(tmp_path, monkeypatch, failing):
    write_all(tmp_path, {"a": b"old", "b": b"old"}, False)
    calls, working = iter(range(100)), Path.replace

    def replace(path, target):
        if next(calls) == failing:
            raise PermissionError(13, "Permission denied")
        return working(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(PermissionError):
        write_all(tmp_path, {"a": b"new", "b": b"new", "c": b"new"}, True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"old",
        "b": b"old",
    }


def test_a_request_to_terminate_waits_for_all_files(tmp_path):
    code = (
        "import os, sys, pathlib; from slgm_cvx.io.atomic import write_all; "
        "os.fsync = lambda _: os.kill(os.getpid(), 15); "
        "write_all(pathlib.Path(sys.argv[1]), {'a': b'1', 'b': b'2'}, False)"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -signal.SIGTERM
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


@pytest.mark.slow
def test_ctrl_c_ends_scs_and_leaves_standard_output_clean(tmp_path):
    save(
        Problem(sample_lags(TABLE.cumsum(), 2), sparse_penalty=9, rank_penalty=9),
        tmp_path / "p.npz",
    )
    code = (
        "import scs, signal, sys; from slgm_cvx.cli.main import main; solve = scs.SCS.solve; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "scs.SCS.solve = lambda *a, **k: print('started', file=sys.__stderr__) or solve(*a, **k); "
        "sys.exit(main(['solve', sys.argv[1], '--method=cvxpy-primal', '--tol=1e-12', '--json']))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "p.npz"], **pipes) as process:
        try:
            assert process.stderr.readline() == b"started\n"
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=30)[0], process.returncode) == (b"", 130)
        finally:
            process.kill()


def test_what_scs_prints_does_not_spoil_the_json(tmp_path):
    save(
        Problem(sample_lags(TABLE, 1), 4, sparse_penalty=0.1, rank_penalty=0.1), tmp_path / "p.npz"
    )
    flags = ["--method", "cvxpy-dual", "--max-iter", "2", "--json"]
    ended = subprocess.run([*COMMAND, "solve", tmp_path / "p.npz", *flags], capture_output=True)
    assert json.loads(ended.stdout)["status"] != "optimal"
