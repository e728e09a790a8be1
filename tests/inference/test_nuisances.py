"""What must not pass for a difference between graphs: own dynamics, and subjects' covariates."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from slgm_cvx import changes, differences, read_series
from slgm_cvx.cli.known import subject_table
from slgm_cvx.cli.main import main
from tests.support import linked_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")


def remembering(memory, rows, seed):
    return lfilter([1], [1, -memory], linked_table(rows, seed, memory=0), axis=0)


def test_another_autocorrelation_is_no_other_graph():
    first, second = (
        [remembering(a, 600, n + seed) for n in range(8)] for a, seed in ((0.4, 0), (0.7, 8))
    )
    assert differences(first, second).p_value > 0.05
    assert changes(np.vstack([*first[:3], *second[:3]])).p_value > 0.05


def test_a_window_far_from_the_shared_model_has_its_own_strength():
    series = np.random.default_rng(0).standard_normal((4000, 3))
    truth = np.repeat([0.5, 0.5, 0.93, 0], 1000)
    series[:, 1] = truth * series[:, 0] + np.sqrt(1 - truth**2) * series[:, 1]
    strengths = changes(series, window=1000).strengths["0 -- 1"]
    np.testing.assert_allclose(strengths, truth[::1000], atol=0.06)


def aged(ages, extra, seed):
    """The link of a and f grows with age, and that of b and c is `extra`."""
    tables = [linked_table(300, seed + n) for n in range(len(ages))]
    return [
        table.assign(f=table["f"] + age / 80 * table["a"], c=table["c"] + extra * table["b"])
        for table, age in zip(tables, ages, strict=True)
    ]


AGES = np.r_[np.linspace(0, 50, 14), np.linspace(25, 75, 14)]


def differing(result):
    return {
        "".join(pair) for pair in result.edges.query("differs")[["source", "target"]].to_numpy()
    }


def test_a_difference_that_age_explains_is_none_and_another_remains():
    young, old = aged(AGES[:14], 0, 0), aged(AGES[14:], 0.3, 50)
    assert {"af", "bc"} <= differing(differences(young, old))
    table = pd.DataFrame({"age": AGES, "sex": np.resize(["f", "m"], 28)})
    result = differences(young, old, adjust=table, names=("young", "old"))
    assert ("af" in differing(result), "bc" in differing(result)) == (False, True)
    row = result.edges.set_index(["source", "target"]).loc["a", "f"]
    assert row["young"] == pytest.approx(row["old"], abs=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"adjust": AGES[:5]}, "a row for each of the 14 . 14 subjects"),
        ({"adjust": np.repeat([0, 1], 14)}, "repeat each other or the group"),
        ({"adjust": {"age": np.where(AGES > 70, np.nan, AGES)}}, "no value of 'age' in row 26"),
        ({"adjust": AGES, "paired": True}, "adjusted by their pairing"),
        ({"names": ("a", "a")}, "names must differ"),
        ({"names": "ab"}, "names must be two texts"),
    ],
)
def test_bad_covariates_and_names_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        differences([linked_table(50)] * 14, [linked_table(50)] * 14, **options)


@pytest.mark.slow
def test_the_command_finds_each_subjects_row_by_its_name(tmp_path, capsys):
    files = [str(tmp_path / f"s{n}.csv") for n in range(28)]
    for file, table in zip(files, aged(AGES, 0, 0), strict=True):
        table.to_csv(file, index=False)
    people = pd.DataFrame({"id": [f"s{n}" for n in range(28)], "age": AGES, "note": "x"})
    people.sample(frac=1, random_state=0).to_csv(
        tmp_path / "people.csv", sep=";", decimal=",", index=False
    )
    command = ["diff", *files[:14], "--against", *files[14:], "--json", "--names", "young", "=old"]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["p_value"] < 0.05
    assert (
        main([*command, "--adjust", str(tmp_path / "people.csv"), "--out", str(tmp_path / "out")])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["p_value"] > 0.05
    assert (tmp_path / "out/differences.csv").read_text().startswith("source,target,young,'=old,")


@pytest.mark.parametrize("by_path", [True, False], ids=["by their paths", "by their order"])
def test_subjects_whose_files_have_the_same_names_get_their_own_rows(tmp_path, by_path):
    files = [str(tmp_path / group / f"{n}.csv") for group in ("ill", "well") for n in (1, 2)]
    for file in map(Path, files):
        file.parent.mkdir(exist_ok=True)
        linked_table(50).to_csv(file, index=False)
    people = pd.DataFrame({"id": files if by_path else [1, 2, 3, 4], "age": [20, 30, 40, 50]})
    people[:: -1 if by_path else 1].to_csv(tmp_path / "t", index=False)
    sides = [read_series(files[:2]), read_series(files[2:])]
    table = subject_table(Namespace(adjust=str(tmp_path / "t"), adjust_for=["age"]), sides)
    assert table.to_dict("list") == {"age": [20, 30, 40, 50]}
