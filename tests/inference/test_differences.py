import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import butter, sosfiltfilt

from slgm_cvx import differences, read_series
from slgm_cvx.cli.main import main
from slgm_cvx.inference.resampling import InferenceSettings, Pairs, Resampler
from slgm_cvx.inference.sides import TwoSides
from slgm_cvx.selection.progress import Pool
from tests.support import driven_table

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")


def group(seed, size=8, rows=400, **changes):
    return [driven_table(rows, 100 * seed + n, **changes) for n in range(size)]


def differing(result):
    edges = result.edges[result.edges["differs"]]
    return {"".join(sorted(pair)) for pair in edges[["source", "target"]].to_numpy()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [{"link": 0}, {"link": -0.5}, {"delay": 2}], ids=["absent", "sign", "delay"]
)
def test_the_one_edge_that_differs_is_found(change):
    result = differences(group(0), group(1, **change), fdr=0.01)
    assert differing(result) == {"ab"}
    assert result.p_value < 0.01 < result.driver_p_value
    # The coherence of b = 0.5 a + noise is 0.5 / √1.25.
    expected = [0.447, 0.447 * (change != {"link": 0})]
    assert result.edges.loc[0, ["first", "second"]].tolist() == pytest.approx(expected, abs=0.06)


def test_opposite_links_are_found_at_a_lag_that_the_shared_fit_lacks():
    sides = [np.random.default_rng(seed).standard_normal((6, 300, 3)) for seed in (0, 1)]
    for side, sign in zip(sides, (1, -1), strict=True):
        side[:, 3:, 1] += sign * 0.4 * side[:, :-3, 0]
    result = differences(*sides)
    assert result.model.order_ < 3
    assert result.edges.query("differs")[["source", "target"]].to_numpy().tolist() == [[0, 1]]
    assert np.isnan(result.driver_p_value)


def test_a_stronger_driver_other_units_and_longer_recordings_change_no_edge():
    second = [table * np.linspace(0.5, 3, 10) + 7 for table in group(1, rows=1200, driver=3)]
    result = differences(group(0, rows=200), second)
    assert not differing(result)
    assert result.driver_p_value < 0.01 < result.p_value
    assert result.driver_snr[0] < result.driver_snr[1]
    np.testing.assert_allclose(result.edges["first"], result.edges["second"], atol=0.1)


@pytest.mark.slow
def test_pairing_finds_what_the_subjects_spread_hides():
    links = np.linspace(0.1, 0.9, 10)
    sides = [
        [
            driven_table(1500, 10 * side + n, link=link + 0.2 * side, driver=0)
            for n, link in enumerate(links)
        ]
        for side in (0, 1)
    ]
    assert differing(differences(*sides, paired=True)) == {"ab"}
    assert not differing(differences(*sides))


@pytest.mark.slow
def test_single_recordings_are_compared_in_blocks():
    first = driven_table(2000, 0)
    assert differing(differences(first, driven_table(1000, 1, link=0), fdr=0.01)) == {"ab"}
    assert not differing(differences(first, driven_table(1000, 1, driver=2)))


@pytest.mark.slow
def test_one_recording_may_lie_as_far_from_a_group_as_its_subjects_do():
    others = [driven_table(1500, n, link=link) for n, link in enumerate(np.linspace(0.2, 0.8, 12))]
    assert not differing(differences(driven_table(4000, 20, link=0.8), others))
    assert differing(differences(others, driven_table(4000, 20, link=-0.8))) == {"ab"}


def referenced(table):
    return table.sub(table.mean(axis=1), axis=0)


def with_gaps(table):
    return table.mask(
        np.random.default_rng(int(1e6 * abs(table.iat[0, 0]))).random(table.shape) < 0.05
    )


def low_passed(table):
    return table.apply(lambda column: sosfiltfilt(butter(8, 0.6, output="sos"), column))


def in_trials(table):
    return [table[start : start + 50] for start in range(0, len(table), 50)]


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [referenced, with_gaps, low_passed, in_trials])
def test_what_the_fit_corrects_is_corrected_here_too(trouble):
    sides = [list(map(trouble, one)) for one in (group(0, rows=600), group(1, rows=600, link=0))]
    assert differing(differences(*sides, fdr=0.01)) == {"ab"}


@pytest.mark.slow
def test_neither_workers_nor_the_order_of_columns_matter():
    first, second = group(0, 5, 300), group(1, 5, 300, link=0.3)
    result = differences(first, second)
    parallel = differences(first, [table.iloc[:, ::-1] for table in second], n_jobs=2)
    pd.testing.assert_frame_equal(parallel.edges, result.edges)
    reordered = differences([table.iloc[:, ::-1] for table in first], second)
    assert reordered.p_value == pytest.approx(result.p_value, abs=0.005)
    np.testing.assert_allclose(
        np.sort(reordered.edges["first"]), np.sort(result.edges["first"]), atol=1e-3
    )


def test_the_level_holds_when_the_smaller_group_is_the_noisier():
    rng, rows = np.random.default_rng(0), np.repeat([100, 1600], [6, 20])
    tests = Resampler(0.1, rng, Pool(), InferenceSettings(resamples_per_level=25))
    draws = rng.standard_normal((400, 26, 10, 3)) / np.sqrt(rows)[:, None, None]
    p_values = np.array([TwoSides(Pairs(one, rows), 6).verdict(tests).p_value for one in draws])
    assert 0.055 < np.mean(p_values < 0.1) < 0.145


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ((3, 9), {}, "needs at least 4, and there are 3 and 9"),
        ((5, 5), {"fdr": 0.001}, "needs at least 7"),
        ((5, 5), {"paired": True}, "needs at least 6"),
        ((6, 7), {"paired": True}, "the same subjects"),
        ((0, 4), {}, "first has no recording"),
        ((4, 4), {"fdr": 5}, "fdr must be above 0"),
        ((1, 1), {}, r"needs 4 blocks of .* Give at least \d+ more rows"),
    ],
)
def test_too_little_is_an_error_that_says_how_much_is_needed(sizes, options, message):
    with pytest.raises(ValueError, match=message):
        differences(*(group(n, size, 40) for n, size in enumerate(sizes)), **options)


def test_a_subject_that_cannot_be_used_is_named():
    with pytest.raises(ValueError, match="subject 4 of second"):
        differences(group(0, 4), [*group(1, 4), driven_table(3, 0)])
    with pytest.raises(ValueError, match="not all recordings of both sides have 'j'"):
        differences(group(0, 4), [table.drop(columns="j") for table in group(1, 4)])


@pytest.mark.slow
def test_the_command_takes_files_or_stacked_subjects(tmp_path, capsys):
    files = [str(tmp_path / f"{n}.csv") for n in range(6)]
    for file, table in zip(files, group(0, 6), strict=True):
        table.to_csv(file, index=False)
    stacked = pd.concat(dict(enumerate(group(1, 6, link=0))), names=["subject"]).droplevel(1)
    stacked.to_csv(against := tmp_path / "stacked.csv")
    command = ["diff", *files, "--against", str(against), "--fdr", "0.01", "--out", str(tmp_path)]
    assert main([*command, "--json"]) == 0
    record, table = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "differences.csv")
    expected = differences(
        read_series(files, quiet=True), read_series(against, quiet=True), fdr=0.01
    )
    pd.testing.assert_frame_equal(table, expected.edges, check_dtype=False)
    assert (record["p_value"], differing(expected)) == (expected.p_value, {"ab"})
    assert "The graphs <b>differ</b>" in (tmp_path / "report.html").read_text("utf-8")
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
