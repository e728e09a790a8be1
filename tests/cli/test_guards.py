"""Small inputs that would take huge resources, names that would control a terminal, and kills."""

import json
import os
import subprocess
import sys

import openpyxl
import pytest

from slgm_cvx.cli.main import main
from slgm_cvx.io import atomic
from tests.support import linked_table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs resource limits and links")
TABLE = linked_table(200).round(3)
OLD, NEW = {"a": b"old", "b": b"old", "gone": b"old"}, {"a": b"new", "b": b"new", "c": b"new"}


def stray_workbook(path):
    book = openpyxl.Workbook()
    for row in [list(TABLE), *TABLE.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD1048576"] = 1
    book.save(path)


def own_keys(path):
    path.write_text("\n".join(json.dumps({"t": n, f"key{n}": n}) for n in range(40_000)))


def table(path):
    TABLE.to_csv(path, index=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "arguments", "cause"),
    [
        (stray_workbook, "fit FILE", "column XFD and row 1048576"),
        (own_keys, "fit FILE", "share next to none of their 40001 keys"),
        (table, "fit FILE --bootstrap 1000000000", "--bootstrap asks for 1,000,000,000 resamples"),
        (table, "diff FILE --against FILE --fdr 1e-9", "a false discovery rate of 1e-09 asks"),
        (table, "changes FILE --alpha 1e-9", "a level of 1e-09 asks"),
    ],
)
def test_a_huge_request_is_refused_under_caps_on_memory_and_time(tmp_path, write, arguments, cause):
    write(tmp_path / "FILE")
    capped = ["sh", "-c", 'ulimit -v 2500000; ulimit -t 30; exec "$@"', "sh", sys.executable]
    done = subprocess.run(
        [*capped, "-m", "slgm_cvx", *arguments.split()],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


@pytest.mark.slow
def test_control_characters_in_names_reach_no_terminal(tmp_path, capsys):
    name = "x\x1b[2J\x9b31m\r\n\u202ey"
    TABLE.rename(columns={"a": "a\x1b[2J\x9b"}).assign(note="x").to_csv(path := tmp_path / name)
    assert main(["fit", str(path), str(path), "--out", f"{path} out"]) == 0
    assert main(["fit", f"{path} absent"]) == 2
    printed = "".join(capsys.readouterr())
    assert printed.count(r"x\x1b[2J\x9b31m\r\n\u202ey") > 3
    assert printed.replace("\n", "").isprintable()


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_kill_at_any_rename_leaves_one_whole_set_of_results(tmp_path):
    seen = []
    for fatal in range(9):
        atomic.write_all(folder := tmp_path / str(fatal), OLD, overwrite=False)
        if not (child := os.fork()):
            calls, working = iter(range(99)), os.replace
            os.replace = lambda *paths: os._exit(9) if next(calls) == fatal else working(*paths)  # noqa: B023
            try:
                atomic.write_all(folder, NEW | {"gone": None}, overwrite=True)
            finally:
                os._exit(0)
        seen.append((os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), visible(folder)))
        atomic.write_all(folder, {"d": b"later"}, overwrite=False)
        assert visible(folder) == seen[-1][1] | {"d": b"later"}
        assert all(path.is_file() and not path.is_symlink() for path in folder.iterdir())
    assert seen == [(9, OLD)] * 5 + [(9, NEW)] * 3 + [(0, NEW)]


def test_a_second_writer_is_refused_while_the_first_is_at_work(tmp_path, monkeypatch):
    def interrupting(_):
        with pytest.raises(OSError, match="another process is writing"):
            atomic.write_all(tmp_path, OLD, overwrite=True)

    monkeypatch.setattr(os, "fsync", interrupting)
    atomic.write_all(tmp_path, NEW, overwrite=False)
    assert (visible(tmp_path), len(list(tmp_path.iterdir()))) == (NEW, 3)


def test_results_are_written_where_there_are_no_links(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "symlink", refuse)
    atomic.write_all(tmp_path, OLD, overwrite=False)
    atomic.write_all(tmp_path, NEW | {"gone": None}, overwrite=True)
    assert (visible(tmp_path), len(list(tmp_path.iterdir()))) == (NEW, 3)
