import json

import numpy as np
import pandas as pd
import pytest

from slgm_cvx.cli.main import main
from tests.support import LINKED, linked_table

TABLE = linked_table(900)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("one.csv", index=False)


def edges(capsys, flags):
    assert main(["fit", *flags.split(), "--json"]) == 0
    return {
        edge["source"] + edge["target"] for edge in json.loads(capsys.readouterr().out)["edges"]
    }


def test_the_summary_shows_arrows_signs_and_seconds(capsys):
    assert main(["fit", "one.csv", "--sampling-rate", "4"]) == 0
    printed = capsys.readouterr().out
    assert "d -> e  - e follows by 2 steps (0.5 s)" in printed
    assert "c -- d  + simultaneous" in printed


@pytest.mark.slow
def test_pairs_are_required_and_forbidden_by_name_or_from_a_file(capsys):
    mask = np.zeros((6, 6), int)
    mask[0, 1] = 1
    np.savetxt("mask.txt", mask, "%d")
    pd.DataFrame(mask, list(TABLE), list(TABLE))[::-1].to_csv("named.csv")
    pd.DataFrame({"source": ["b"], "target": ["a"]}).to_csv("pairs.csv", index=False)
    for forbidden in ("a,b", "mask.txt", "named.csv", "pairs.csv"):
        assert edges(capsys, f"one.csv --require f,a --forbid {forbidden}") == {"af", "cd", "de"}
    assert main(["fit", "one.csv", "--require", "a"]) == 2


def test_covariates_come_from_the_table_or_from_a_second_file(capsys):
    outside = pd.DataFrame(
        {"motion": np.sin(np.arange(900) ** 1.3), "task": np.arange(900) // 20 % 2}
    )
    mixed = TABLE + outside.to_numpy() @ np.random.default_rng(0).normal(2, 1, (2, 6))
    mixed.to_csv("bold.csv", index=False)
    mixed.join(outside).to_csv("both.csv", index=False)
    outside.assign(change=outside["motion"].diff()).to_csv(
        "confounds.tsv", sep="\t", na_rep="n/a", index=False
    )
    for flags in (
        "both.csv --covariates motion,task",
        "bold.csv --covariates-file confounds.tsv",
        "bold.csv --covariates-file confounds.tsv --covariates motion,task",
    ):
        assert edges(capsys, flags) == LINKED
    outside[1:].to_csv("short.csv", index=False)
    assert main(["fit", "bold.csv", "--covariates-file", "short.csv"]) == 2
    assert "899 and the recording 900" in capsys.readouterr().err


@pytest.mark.slow
def test_several_recordings_get_their_strengths(tmp_path):
    linked_table(500, 1).to_csv("two.csv", index=False)
    TABLE.assign(who=np.arange(900) // 300).to_csv("stacked.csv", index=False)
    for flags, rows in (
        ("one.csv two.csv", ["one.csv", "two.csv"]),
        ("stacked.csv --trial who", [0, 1, 2]),
    ):
        assert main(["fit", *flags.split(), "--out", "out", "--overwrite"]) == 0
        table = pd.read_csv("out/strengths.csv", index_col="recording")
        assert (table.index.tolist(), set(table)) == (rows, {"a -- b", "c -- d", "d -- e"})
        assert "Strengths in each recording" in (tmp_path / "out/report.html").read_text("utf-8")
    assert main(["fit", "one.csv", "--out", "out", "--overwrite"]) == 0
    assert not (tmp_path / "out/strengths.csv").exists()


def test_a_band_is_given_in_hz(capsys):
    assert edges(capsys, "one.csv --band 5,30 --sampling-rate 100 --no-correct") == LINKED
