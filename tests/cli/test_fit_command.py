import io
import json
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from slgm_cvx.cli.main import main
from slgm_cvx.simulate import random_model

MODEL = random_model(5, 1, n_edges=2, n_latent=0, seed=0)
TABLE = pd.DataFrame(MODEL.sample(400, 0), columns=["a", "b", "c", "d", "é"]).round(5)


@pytest.fixture
def fit(tmp_path, capsys):
    def run(content=None, *flags):
        path = tmp_path / "series.csv"
        content = TABLE.to_csv(index=False) if content is None else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return main(["fit", str(path), *flags]), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_the_example_is_fitted_by_a_fresh_process():
    command = [sys.executable, "-m", "slgm_cvx", "fit", "--example", "fmri"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert re.search("LPrec +-- RPrec", done.stdout)
    assert "Hidden drivers:" in done.stdout
    assert "Certificate: optimal" in done.stdout
    assert "|" not in done.stderr


@pytest.mark.parametrize("method", ["admm", "cvxpy-primal", "cvxpy-dual"])
def test_json_is_one_object_with_the_true_edges_first(fit, method):
    code, out, err = fit(None, "--json", "--method", method, "--order", "1", "--period", "6")
    result = json.loads(out)
    assert (code, err) == (0, "")
    assert result["channels"] == list(TABLE)
    assert (result["status"], result["n_latent"], result["period"]) == ("optimal", 0, 6)
    assert result["gap"] <= 5e-5
    strongest = {(edge["source"], edge["target"]) for edge in result["edges"][:2]}
    assert strongest == {tuple(TABLE.columns[list(pair)]) for pair in MODEL.edges}


def test_penalties_can_be_given(fit):
    result = json.loads(fit(None, "--json", "--sparse-penalty", "0", "--rank-penalty", "inf")[1])
    assert (len(result["edges"]), result["rank_penalty"]) == (10, None)


def test_an_uncertified_result_says_so_everywhere(fit):
    code, out, err = fit(None, "--max-iter", "1", "--sparse-penalty", "0.05")
    assert code == 1
    assert "NOT CERTIFIED (iteration_limit)" in out
    assert "Not certified" in err


def test_an_unbounded_problem_has_no_graph(fit):
    flags = ["--json", "--sparse-penalty", "0", "--order", "0"]
    code, out, err = fit(TABLE[:4].to_csv(index=False), *flags)
    result = json.loads(out)
    assert (code, result["status"], result["gap"], result["edges"]) == (1, "unbounded", None, [])
    assert "no more samples than channels" in err


def test_a_terminal_gets_a_progress_bar(fit, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    fit()
    assert "drivers" in terminal.getvalue()


def test_a_messy_file_gives_the_same_result_and_one_line_for_each_guess(fit):
    expected = json.loads(fit(None, "--json")[1])
    dated = TABLE.set_index(pd.date_range("2020", periods=400, name="day"))[::-1]
    content = "Gauges\n\n" + dated.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y")
    code, out, err = fit(content.encode("cp1252"), "--json")
    result = json.loads(out)
    assert (code, result["objective"]) == (0, pytest.approx(expected["objective"], abs=1e-9))
    assert err.splitlines() == [f"slgm: note: {note}" for note in result["notes"]]
    assert len(result["notes"]) == 5


def test_the_options_that_it_suggests_can_be_pasted(fit):
    table = TABLE.assign(total=TABLE["a"] + TABLE["c"], again=TABLE["b"])
    _, out, err = fit(table.to_csv(index=False), "--json")
    assert [step["step"] for step in json.loads(out)["steps"]] == ["copies"]
    flags = shlex.split(" ".join(re.findall(r"--\w+[= ][^\s)]+", err)))
    _, _, err = fit(table.to_csv(index=False), *flags)
    assert ("'b', 'again' are linearly dependent" in err, "total" in err) == (True, False)


def test_standard_input_and_files_around_options_are_trials(tmp_path, monkeypatch, capsys):
    TABLE[:150].to_csv(path := tmp_path / "first.csv", index=False)
    piped = io.BytesIO(TABLE[150:].to_csv(index=False).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert main(["fit", "-", "--json", str(path)]) == 0
    assert json.loads(capsys.readouterr().out)["n_samples"] == 400


def test_columns_can_be_excluded(fit):
    content = TABLE.assign(label="rest").to_csv(index=False)
    out = fit(content, "--json", "--exclude", "label", "--exclude", "a")[1]
    assert json.loads(out)["channels"] == ["b", "c", "d", "é"]


ROWS = "1,5\n3,2\n2,7\n8,1\n4,4\n"


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "empty"),
        (f"a,b\n{ROWS}", ["--exclude", "a"], "at least two channels"),
        ("a,b\n", [], "too few samples"),
        ("a,b\n1,2\n", [], "too few samples"),
        (f"a,b\n{ROWS}1,oops\n", [], "column 'b' has 'oops', which is not a number, on line 7"),
        (f"a,b\n{ROWS}inf,1\n", [], "column 'a' has an infinite value on line 7"),
        (f"a,b\n{ROWS}1,2,3\n", [], "line 7"),
        (f"a,b,c,d\n{ROWS}", [], "line 2 has 2 fields, but the header has 4"),
        ("a,b\n1,0.1\n2,0.1\n4,0.1\n", [], "channel 'b' is constant"),
        ("a\n1\n3\n2\n", [], "at least two channels"),
        (f"a,b\n{ROWS}", ["--order", "9"], "too few samples"),
        (f"a,b\n{ROWS}", ["--order", "-1"], "order must be"),
        (f"a,b\n{ROWS}", ["--exclude", "z"], "no column 'z'"),
        (None, ["--order", "3", "--period", "6"], "at least 7"),
        (None, ["--sparse-penalty", "-1"], "zero or more"),
        (None, ["--order", "5000"], "limit on order is 1000"),
        (None, ["--period", "999999999"], "2 channels would need about 32 GB"),
        (None, ["--example", "fmri"], "not both"),
        (None, ["--tol", "nan"], "tol must be"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(fit, content, flags, message):
    code, out, err = fit(content, *flags)
    assert (code, out) == (2, "")
    assert message in err
    assert err.count("\n") == 1


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


@pytest.mark.slow
def test_a_request_beyond_the_limits_is_refused_before_the_estimator_loads(tmp_path):
    wide = pd.DataFrame(MODEL.sample(1200, 0).reshape(6, 1000)).add_prefix("c")
    wide.to_csv(path := tmp_path / "wide.csv", index=False)
    arguments = ["fit", str(path), "--order", "100"]
    code = f"import sys; from slgm_cvx.cli.main import main; main({arguments}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "1000 channels at order 100 and period 400 would need about 211 GB" in done.stderr
    assert "sklearn" not in done.stdout.split()
