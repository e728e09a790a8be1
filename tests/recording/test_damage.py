"""Damaged recordings: what is found, named and mended, and what is left alone."""

import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx import DataWarning, LatentGraphicalModel, load, report, save
from slgm_cvx.cli.main import main
from tests.support import DATA, LINKED, edge_names, linked_table
from validation.recovery.troubles import is_touched

pytestmark = pytest.mark.filterwarnings("ignore::slgm_cvx.DataWarning")

TABLE = linked_table(900)
RNG = np.random.default_rng(0)
LEVELS = np.repeat([[0, 0, 0, 0, 0, 0], [3, -2, 4, 1, -3, 2], [-2, 3, 0, 4, 1, -3]], 300, axis=0)


def changed(rows, columns, values, table=TABLE):
    table = table.copy()
    table.loc[rows, columns] = values
    return table


DAMAGED = {
    "glitch": (changed(120, "d", 900), "1 value .*'d' in row 120;"),
    "two glitches in a row": (changed([7, 8], "a", -200), "'a' in row 7, 'a' in row 8;"),
    "frozen": (changed(slice(101, 160), list(TABLE), TABLE.loc[100].tolist()), "rows 101 to 160,"),
    "zeros": (changed([5, 6, 400], list(TABLE), 0, TABLE + 20), "0 in rows 5 to 6, row 400,"),
    "stuck": (changed(slice(300, 380), "c", 0.5), "'c' held one value in rows 301 to 380,"),
    "joined": (TABLE + LEVELS, "jumps at row 300, row 600,"),
}


def assert_right(model):
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)


@pytest.mark.parametrize("kind", DAMAGED)
def test_damage_is_named_and_mended_unless_that_is_turned_off(kind):
    table, words = DAMAGED[kind]
    with pytest.warns(DataWarning, match=words):
        model = LatentGraphicalModel().fit(table)
    assert_right(model)
    assert (len(model.warnings_), model.n_samples_, model.missing_share_.max()) == (1, 900, 0)
    np.testing.assert_allclose(model.strengths(table).iloc[0], model.edges_["strength"], atol=0.02)
    assert "correct=" not in str(LatentGraphicalModel(correct=False, order=0).fit(table).warnings_)


def test_rows_are_named_as_the_user_counts_them():
    trials = [TABLE[:10] * np.nan, changed(700, "b", 500, TABLE + LEVELS)]
    text = " ".join(LatentGraphicalModel(order=0).fit(trials).warnings_)
    assert "jumps at row 300 of trial 1, row 600 of trial 1," in text
    assert "'b' in row 700 of trial 1;" in text


def test_a_mended_fit_depends_on_neither_the_order_nor_the_units_of_the_channels():
    table = TABLE + 25 * (RNG.random(TABLE.shape) < 0.005)
    first = LatentGraphicalModel().fit(table)
    second = LatentGraphicalModel().fit((table * [1, -30, 2, 1e-3, -1, 5]).iloc[:, ::-1])
    assert "far from the rows around" in first.warnings_[0]
    np.testing.assert_allclose(second.edge_qvalues_[::-1, ::-1], first.edge_qvalues_, atol=1e-5)


AMOUNTS = np.exp(np.c_[TABLE, RNG.standard_normal((900, 6))] / 2)
ADVISED = {
    "normal_scores": (np.exp(TABLE.to_numpy()), True),
    "shares": (100 * AMOUNTS / AMOUNTS.sum(axis=1, keepdims=True), True),
    "season": (TABLE.to_numpy() + np.resize([2, 1, 0, 0, 0.5, -1, -2.5], 900)[:, None], 7),
}


@pytest.mark.slow
@pytest.mark.parametrize("parameter", ADVISED)
def test_a_remedy_that_changes_the_numbers_is_named_and_works(parameter, tmp_path):
    series, value = ADVISED[parameter]
    warnings = LatentGraphicalModel(order=0, n_latent=0).fit(series).warnings_
    assert (parameter, value) in [one for text in warnings for one in DataWarning(text).remedies]
    model = LatentGraphicalModel(**{parameter: value}).fit(series)
    assert (edge_names(model), model.n_latent_, model.warnings_) == ({"01", "23", "34"}, 0, [])
    drawn = model.simulate(5000, 0)
    for level in (0.1, 0.5, 0.9):
        shares = (series < np.quantile(drawn, level, axis=0)).mean(axis=0)
        np.testing.assert_allclose(shares, level, atol=0.06)
    save(model, tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").forecast(3), model.forecast(3))


def test_shares_must_be_positive():
    with pytest.raises(ValueError, match="no logarithm for log-ratios in row 0"):
        LatentGraphicalModel(shares=True).fit(TABLE)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "channels"), [(1, 16), (2, 32)])
def test_components_that_were_projected_out_are_no_drivers(count, channels, tmp_path):
    rng = np.random.default_rng(count)
    series = np.c_[linked_table(2500), rng.standard_normal((2500, channels - 6))]
    basis = np.linalg.qr(rng.standard_normal((channels, count)))[0]
    model = LatentGraphicalModel().fit(series - series @ basis @ basis.T)
    assert (edge_names(model), model.n_latent_) == ({"01", "23", "34"}, 0)
    assert f"lack {count} direction" in model.warnings_[0]
    save(model, tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model").simulate(5, 0) @ basis, 0, atol=0.01)


def test_a_total_beside_its_parts_is_no_projection():
    model = LatentGraphicalModel(order=0, n_latent=0).fit(TABLE.assign(total=TABLE.sum(axis=1)))
    assert "linearly dependent" in model.warnings_[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda noise: noise.cumsum(axis=0),
        lambda noise: lfilter([1], [1, -0.97], noise + noise[:, :1], axis=0),
        lambda noise: noise + np.linspace(0, 8, len(noise))[:, None],
        lambda noise: lfilter([1], [1, 0.9], noise, axis=0),
        lambda noise: np.round(noise).clip(-2, 2),
        lambda noise: 1.0 * (noise + noise[:, :1] > 2),
        lambda noise: np.repeat(noise[:300], 3, axis=0),
    ],
    ids=["walks", "slow", "trends", "alternating", "ratings", "events", "held"],
)
def test_odd_but_sound_recordings_are_not_mended(make):
    for seed in range(4):
        series = make(np.random.default_rng(seed).standard_normal((900, 6)))
        warnings = LatentGraphicalModel(order=0, n_latent=0).fit(series).warnings_
        assert not [text for text in warnings if "as missing" in text or "jumps at" in text]


def test_a_clean_recording_is_not_touched_and_a_damaged_one_is():
    assert not any(is_touched(linked_table(600, seed).to_numpy()) for seed in range(10))
    assert is_touched(DAMAGED["glitch"][0].to_numpy())


def test_the_plot_shows_what_was_masked_split_and_transformed():
    table = changed(120, "d", 900, TABLE + LEVELS)
    ax = report.plot_recording(LatentGraphicalModel(normal_scores=["f"]).fit(table))
    masked, split = ax.collections
    (box,) = masked.get_paths()
    assert box.contains_point((120, 3))
    assert [line[0, 0] for line in split.get_segments()] == [299.5, 599.5]
    assert [label.get_text() for label in ax.get_yticklabels()][4:] == ["e", "f (normal scores)"]


def test_the_command_names_the_flag_and_takes_it(tmp_path, capsys):
    np.exp(TABLE).to_csv(tmp_path / "skewed.csv", index=False)
    assert main(["fit", str(tmp_path / "skewed.csv"), "--order", "0", "--latent", "0"]) == 0
    assert "(--normal-scores)" in capsys.readouterr().err
    assert main(["fit", str(tmp_path / "skewed.csv"), "--normal-scores"]) == 0
    assert "Edges: 3 of" in capsys.readouterr().out


def test_the_sample_of_version_6_opens():
    model = load(DATA / "model-v6.npz")
    assert (model.normal_scores, edge_names(model)) == (["f"], LINKED)
    assert len(report.plot_recording(model).collections) == 2
    assert (
        "without a picture"
        in report.plot_recording(load(DATA / "model-v4.npz")).texts[0].get_text()
    )
