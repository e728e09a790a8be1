import json

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import changes
from slgm_cvx.cli.main import main
from tests.support import driven_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")


def joined(*stretches):
    tables = [driven_table(rows, n, **change) for n, (rows, change) in enumerate(stretches)]
    return pd.concat(tables, ignore_index=True)


APPEARING = joined((1300, {"link": 0}), (900, {}))


@pytest.mark.slow
def test_an_edge_that_appears_is_found_with_its_time_and_strengths():
    result = changes(APPEARING, window=200, alpha=0.01)
    (edge,) = result.edges.to_dict("records")
    assert (edge["source"], edge["target"], [edge["time"]]) == ("a", "b", result.times.tolist())
    assert result.p_value < 0.01
    assert edge["time"] == pytest.approx(1300, abs=60)
    assert [edge["before"], edge["after"]] == pytest.approx([0, 0.447], abs=0.08)
    course = result.strengths["a -- b"]
    assert course.index.tolist() == list(range(0, 2200, 200))
    assert course.loc[:1000].mean() < 0.15
    assert course.loc[1400:].mean() == pytest.approx(0.447, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("middle", [{"link": 0}, {"link": -0.5}])
def test_an_edge_that_leaves_and_returns_changes_twice(middle):
    result = changes(joined((1000, {}), (1000, middle), (1000, {})), alpha=0.01)
    assert result.times.tolist() == pytest.approx([1000, 2000], abs=100)
    assert set(result.edges["source"] + result.edges["target"]) == {"ab"}


def test_a_level_a_variance_and_a_drivers_strength_are_no_change_of_the_graph():
    series = joined((1500, {}), (1500, {"driver": 2.5}))
    series.loc[800:, "a"] *= 4
    series.loc[2100:, "c"] += 3
    result = changes(series)
    assert result.p_value > 0.05
    assert (len(result.times), len(result.edges)) == (0, 0)
    assert list(result.edges) == ["time", "source", "target", "before", "after", "q_value"]
    assert len(result.strengths) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "parameters"),
    [
        ([APPEARING[:500], APPEARING[500:700] * np.nan, APPEARING[700:]], {}),
        (APPEARING.cumsum(), {"difference": True}),
        (APPEARING, {"band": (0, 0.25)}),
    ],
    ids=["an empty trial", "differences", "a band"],
)
def test_times_are_the_users_rows(series, parameters):
    assert changes(series, alpha=0.01, **parameters).times.tolist() == pytest.approx(
        [1300], abs=110
    )


@pytest.mark.slow
def test_the_workers_do_not_matter():
    one, two = (changes(APPEARING, n_jobs=jobs) for jobs in (1, 2))
    assert one.p_value == two.p_value
    pd.testing.assert_frame_equal(one.edges, two.edges)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (80, {}, r"needs 8 blocks of .* Give at least \d+ more rows"),
        (600, {"window": 5}, r"window must be from \d+ to 600 rows"),
        (600, {"alpha": 0}, "alpha must be above 0"),
        (600, {"block_length": 2}, "block_length must exceed"),
    ],
)
def test_what_cannot_be_tested_is_an_error(rows, options, message):
    with pytest.raises(ValueError, match=message):
        changes(APPEARING[:rows], **options)


@pytest.mark.slow
def test_the_command_writes_the_tables_and_the_report(tmp_path, capsys):
    APPEARING.to_csv(file := tmp_path / "series.csv", index=False)
    assert main(["changes", str(file), "--window", "550", "--out", str(tmp_path), "--json"]) == 0
    record, strengths = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "strengths.csv")
    assert record["times"] == pd.read_csv(tmp_path / "changes.csv")["time"].unique().tolist() != []
    pd.testing.assert_frame_equal(strengths, pd.DataFrame(record["strengths"]))
    assert strengths["row"].tolist() == [0, 550, 1100, 1650]
    assert f"at <b>row {record['times'][0]} (" in (tmp_path / "report.html").read_text("utf-8")
