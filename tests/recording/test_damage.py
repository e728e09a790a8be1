"""Damaged recordings: what is found, named and mended, and what is left alone."""

import numpy as np
import pytest
from scipy.signal import lfilter

from slgm_cvx import DataWarning, LatentGraphicalModel, load, report, save
from slgm_cvx.cli.main import main
from slgm_cvx.recording.unmeasured import missing_codes
from slgm_cvx.report.recording import scales_text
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


def slower(kind):
    """Channel f, measured at every fifth row."""
    measured = TABLE["f"].where(TABLE.index % 5 == 0)
    return TABLE.assign(f=measured.ffill() if kind == "held" else measured.interpolate())[:896]


DAMAGED = {
    "glitch": ("outliers", changed(120, "d", 900), "'d' in row 120, so 1 value"),
    "two glitches": ("outliers", changed([7, 8], "a", -200), "'a' in row 7, 'a' in row 8,"),
    "frozen": (
        "outages",
        changed(slice(101, 160), list(TABLE), TABLE.loc[100].tolist()),
        "rows 101 to 160,",
    ),
    "zeros": ("outages", changed([5, 6, 400], list(TABLE), 0), "rows 5 to 6, row 400,"),
    "far zeros": ("codes", changed([5, 6, 400], list(TABLE), 0, TABLE + 20), "5 to 6, row 400"),
    "code": ("codes", changed(slice(40, 70), ["a", "e"], -999), "-999 in channels 'a', 'e'"),
    "stuck": ("held", changed(slice(300, 380), "c", 0.5), r"held in channel 'c' .rows 301 to 380"),
    "held": ("held", slower("held"), "held in channel 'f'"),
    "interpolated": (
        "interpolated",
        slower("interpolated").round(4),
        "interpolated in channel 'f'",
    ),
    "ends": ("ends", TABLE.add(np.r_[90, 40, 12, np.zeros(897)], axis=0), "in rows 0 to 2,"),
    "joined": ("jumps", TABLE + LEVELS, "jumps at row 300, row 600,"),
}


def assert_right(model):
    assert (edge_names(model), model.n_latent_) == (LINKED, 0)


@pytest.mark.parametrize("kind", DAMAGED)
def test_damage_is_named_and_mended_unless_that_is_turned_off(kind):
    step, table, words = DAMAGED[kind]
    with pytest.warns(DataWarning, match=words):
        model = LatentGraphicalModel().fit(table)
    assert_right(model)
    assert (len(model.warnings_), model.n_samples_, model.missing_share_.max()) == (
        1,
        len(table),
        0,
    )
    np.testing.assert_allclose(model.strengths(table).iloc[0], model.edges_["strength"], atol=0.02)
    assert list(model.steps_["step"]) == [step]
    assert LatentGraphicalModel(correct=False, order=0, n_latent=0).fit(table).steps_.empty
    without = LatentGraphicalModel(disable=[step], order=0, n_latent=0).fit(table)
    assert step not in list(without.steps_["step"])


@pytest.mark.parametrize("code", [-200, -99.99, 9999, 1e30])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_code_in_an_array_gives_the_fit_of_a_missing_value(code, kind):
    coded, gappy = (changed([3, 17, 40], "b", one).to_numpy(kind) for one in (code, np.nan))
    found, declared = (LatentGraphicalModel(order=1, n_latent=0).fit(y) for y in (coded, gappy))
    np.testing.assert_allclose(found.edge_qvalues_, declared.edge_qvalues_)


@pytest.mark.parametrize("code", [-9, 99, -99, -999])
def test_a_code_on_a_rating_scale_is_missing(code):
    ratings = np.round(TABLE + 4).clip(1, 7)
    ratings.iloc[::30, 1] = code
    with pytest.warns(DataWarning, match=f"{code} in channel 'b'"):
        assert_right(LatentGraphicalModel().fit(ratings))


@pytest.mark.parametrize("codes", [[-999, -998], [-9, -8, -7], [97, 98, 99], [-9, 98, 99]])
@pytest.mark.parametrize("is_scale", [False, True])
def test_neighbouring_codes_are_all_missing(codes, is_scale):
    values = np.round(TABLE["b"] + 4).clip(1, 7) if is_scale else TABLE["b"] + 4
    assert missing_codes(np.r_[values, np.repeat(codes, 10)]) == codes


@pytest.mark.parametrize("levels", [range(94, 100), range(-10, -4), [88, 89, 98, 99, 100]])
def test_levels_that_include_a_nine_are_no_codes(levels):
    assert missing_codes(np.tile(np.array(levels, float), 50)) == []


def test_new_data_are_cleaned_as_the_fitted_data_were():
    model = LatentGraphicalModel().fit(DAMAGED["code"][1])
    new = linked_table(200, seed=1)
    damaged = changed(199, "a", -999, changed(50, "d", 900, new))
    gappy = changed(199, "a", np.nan, changed(50, "d", np.nan, new))
    assert model.score(damaged) == pytest.approx(model.score(gappy))
    np.testing.assert_allclose(model.forecast(3, damaged), model.forecast(3, gappy))


def test_a_counter_and_a_copy_are_left_out_and_new_data_may_keep_them():
    table = TABLE.assign(row=np.arange(900), cents=-100 * TABLE["b"] + 3)
    model = LatentGraphicalModel().fit(table)
    assert_right(model)
    assert model.steps_[["step", "channels"]].to_numpy().tolist() == [
        ["counters", ["row"]],
        ["copies", ["cents"]],
    ]
    assert model.score(table) == pytest.approx(LatentGraphicalModel().fit(TABLE).score(TABLE))


def test_separate_collinear_groups_are_named_separately():
    table = TABLE.assign(g=TABLE["a"] + TABLE["b"], h=TABLE["e"] - 2 * TABLE["f"])
    first, second = LatentGraphicalModel(order=0, n_latent=0).fit(table).warnings_[:2]
    assert "'a', 'b', 'g' are linearly" in first
    assert "'e', 'f', 'h' are linearly" in second


@pytest.mark.parametrize(("rows", "is_short"), [(20, True), (40, True), (300, False)])
def test_a_recording_too_short_for_a_graph_says_so(rows, is_short):
    assert ("too short" in str(LatentGraphicalModel().fit(TABLE[:rows]).warnings_)) == is_short


def test_rows_are_named_as_the_user_counts_them():
    trials = [TABLE[:10] * np.nan, changed(700, "b", 500, TABLE + LEVELS)]
    text = " ".join(LatentGraphicalModel(order=0).fit(trials).warnings_)
    assert "jumps at row 300 of trial 1, row 600 of trial 1," in text
    assert "'b' in row 700 of trial 1," in text


def test_a_mended_fit_depends_on_neither_the_order_nor_the_units_of_the_channels():
    table = TABLE + 25 * (RNG.random(TABLE.shape) < 0.005)
    first = LatentGraphicalModel().fit(table)
    second = LatentGraphicalModel().fit((table * [1, -30, 2, 1e-3, -1, 5]).iloc[:, ::-1])
    assert "far from the rows around" in first.warnings_[0]
    np.testing.assert_allclose(second.edge_qvalues_[::-1, ::-1], first.edge_qvalues_, atol=1e-5)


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
        lambda noise: np.vectorize(lambda x: float(f"{x:.2g}"))(np.exp(noise.cumsum(axis=0) / 9)),
        lambda noise: np.diff(np.round(3 * noise), axis=0) / 7.3,
    ],
    ids=["walks", "slow", "trends", "alternating", "ratings", "events", "two digits", "lattice"],
)
def test_odd_but_sound_recordings_are_not_mended(make):
    for seed in range(4):
        series = make(np.random.default_rng(seed).standard_normal((900, 6)))
        warnings = LatentGraphicalModel(order=0, n_latent=0).fit(series).warnings_
        assert not [text for text in warnings if "as missing" in text or "jumps at" in text]


def test_a_wild_spell_is_no_jump_in_level():
    for seed in range(6):
        noise = np.random.default_rng(seed).standard_normal((900, 12))
        series = noise * np.where(np.arange(900) // 30 == 14, 6, 1)[:, None]
        model = LatentGraphicalModel(order=0, n_latent=0).fit(series)
        assert "jumps" not in list(model.steps_["step"])


def test_a_clean_recording_is_not_touched_and_a_damaged_one_is():
    assert not any(is_touched(linked_table(600, seed).to_numpy()) for seed in range(10))
    assert is_touched(DAMAGED["glitch"][1].to_numpy())


def test_the_plot_shows_what_was_masked_split_and_transformed():
    table = changed(120, "d", 900, TABLE + LEVELS)
    ax = report.plot_recording(model := LatentGraphicalModel(normal_scores=["f"]).fit(table))
    masked, split = ax.collections
    (box,) = masked.get_paths()
    assert box.contains_point((120, 3))
    assert [line[0, 0] for line in split.get_segments()] == [299.5, 599.5]
    assert scales_text(model) == "normal scores of f"


def test_the_command_names_the_flag_and_takes_it(tmp_path, capsys):
    np.exp(TABLE).to_csv(tmp_path / "skewed.csv", index=False)
    assert main(["fit", str(tmp_path / "skewed.csv"), "--order", "0", "--latent", "0"]) == 0
    assert "--disable skew turns this off" in capsys.readouterr().err
    assert main(["fit", str(tmp_path / "skewed.csv"), "--order", "0", "--disable", "skew"]) == 0
    assert "normal scores" not in capsys.readouterr().err


def test_the_sample_of_version_6_opens():
    model = load(DATA / "model-v6.npz")
    assert (model.normal_scores, edge_names(model)) == (["f"], LINKED)
    assert len(report.plot_recording(model).collections) == 2
    assert (
        "without a picture"
        in report.plot_recording(load(DATA / "model-v4.npz")).texts[0].get_text()
    )
