import io
import json
import re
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
    assert "order 1 |" in terminal.getvalue()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (TABLE.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"), ""),
        (TABLE.to_csv(index=False, sep="\t").encode("utf-16"), ""),
        ("\n" + TABLE.to_csv(index=False, sep=";") + "\n\n", ""),
        (TABLE.to_csv(index=False).replace(",", " , "), ""),
        (TABLE.to_csv(), "'column 1' counts time steps"),
        (TABLE.set_index(pd.date_range("2020", periods=400, name="day")).to_csv(), "holds dates"),
        (TABLE.to_csv(index=False, header=False), "read as data"),
        (TABLE.set_axis(range(5), axis=1).to_csv(index=False), "read as their names"),
        (TABLE.set_index(pd.date_range("2020", periods=400)).to_csv(header=False), "read as data"),
        (TABLE.assign(t=(1.7e9 + TABLE.index / 256).round(3)).to_csv(index=False), "'t' counts"),
        (TABLE.add_suffix(", mV").to_csv(index=False, sep="\t"), ""),
        (TABLE.to_csv(index=False) + ",,,,\n" * 2, "last 2 lines have no values"),
    ],
    ids=lambda value: value if len(value) < 40 else "file",
)
def test_other_spellings_give_the_same_result(fit, content, note):
    expected = json.loads(fit(None, "--json")[1])
    _, out, err = fit(content, "--json")
    assert json.loads(out)["objective"] == pytest.approx(expected["objective"], abs=1e-9)
    assert note in err if note else not err


def test_columns_can_be_excluded(fit):
    content = TABLE.assign(label="rest").to_csv(index=False)
    out = fit(content, "--json", "--exclude", "label", "--exclude", "a")[1]
    assert json.loads(out)["channels"] == ["b", "c", "d", "é"]


ROWS = "1,5\n3,2\n2,7\n8,1\n4,4\n"


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "empty"),
        (f"0.5,NaN\n{ROWS}", [], "missing value on line 1"),
        (f"a,b\n\n{ROWS}", [], "line 2 is blank"),
        (f"a,b\n{ROWS}", ["--exclude", "a"], "the other columns are excluded"),
        (
            "t,a\n" + "".join(f"2020-01-0{day},1\n" for day in (1, 2, 4, 3, 5)),
            [],
            "out of order on line 5",
        ),
        ("a,b\n", [], "too few samples"),
        ("a,b\n1,2\n", [], "too few samples"),
        (f"a,b\n{ROWS}1,oops\n", [], "column 'b' has 'oops', which is not a number, on line 7"),
        (f"a,b\n,2\n{ROWS}", [], "column 'a' has a missing value on line 2"),
        (f"a,b\n{ROWS}\n{ROWS}", [], "missing value on line 7"),
        (f"a,b\n{ROWS}1\n", [], "column 'b' has a missing value on line 7"),
        (f"a,b\n{ROWS}inf,1\n", [], "column 'a' has an infinite value on line 7"),
        (f"a,b\n{ROWS}1,2,3\n", [], "line 7"),
        (f"a,b,c\n{ROWS}", [], "line 2 has 2 fields, but the header has 3"),
        (f"a,a\n{ROWS}", [], "more than one column is named 'a'"),
        ("a,b\n1,0.1\n2,0.1\n4,0.1\n", [], "channel 'b' is constant"),
        ("a\n1\n3\n2\n", [], "at least two channels"),
        (b"PK\x03\x04\0\0", [], "not a text file"),
        (b"a,\xe9\n1,2\n", [], "line 1 is not UTF-8"),
        (f"a,b\n{ROWS}", ["--order", "9"], "too few samples"),
        (f"a,b\n{ROWS}", ["--order", "-1"], "order must be"),
        (f"a,b\n{ROWS}", ["--exclude", "z"], "no column 'z'"),
        (None, ["--order", "3", "--period", "6"], "at least 7"),
        (None, ["--sparse-penalty", "-1"], "zero or more"),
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
