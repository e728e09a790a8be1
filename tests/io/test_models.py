import json
import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from slgm_cvx import LatentGraphicalModel, audit, load, save
from slgm_cvx.simulate import random_model
from tests.support import DATA

SERIES = random_model(6, 1, n_edges=2, n_latent=1, seed=2).sample(1500, 0)
FRAME = pd.DataFrame(SERIES, columns=["a", "b", "=c", "d", "é", "f"])


@pytest.mark.parametrize(
    ("data", "parameters"),
    [
        (SERIES, {"sparse_penalty": np.where(np.eye(6)[::-1], 0, np.inf), "rank_penalty": np.inf}),
        (FRAME.assign(b=FRAME["b"].cumsum()), {"difference": ["b"], "season": np.int64(3)}),
        ([FRAME[:700], FRAME[700:]], {"n_bootstrap": 2, "sampling_rate": 8.0, "detrend": True}),
    ],
)
def test_a_model_comes_back_whole(tmp_path, data, parameters):
    model = LatentGraphicalModel(max_order=1, **parameters).fit(data)
    save(model, tmp_path / "model")
    loaded = load(tmp_path / "model")
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    for name in dir(model):
        if name in ("edges_", "candidates_", "near_ties_", "steps_", "effects_"):
            pd.testing.assert_frame_equal(getattr(loaded, name), getattr(model, name))
        elif name[-1] == "_" != name[0] and name not in ("solution_", "refit_"):
            np.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    for field in fields(model.refit_):
        np.testing.assert_equal(
            getattr(loaded.refit_, field.name), getattr(model.refit_, field.name)
        )
    np.testing.assert_array_equal(loaded.forecast(4), model.forecast(4))
    assert loaded.score(data) == model.score(data)
    assert audit(loaded.solution_)


def test_the_sample_of_version_2_opens():
    model = load(DATA / "model-v2.npz")
    assert (model.channels_, model.n_latent_, model.fdr) == (list(FRAME), 1, 0.05)
    np.testing.assert_array_equal(model.adjacency_, model.edge_qvalues_ <= 0.05)
    assert model.score(FRAME) == pytest.approx(-8.3981853)
    assert model.refit_.shrinkage.any()


def test_the_sample_of_version_1_opens():
    model = load(DATA / "model-v1.npz")
    assert (model.edge_qvalues_, model.fdr, "q_value" in model.edges_) == (None, None, False)
    assert (model.channels_, model.n_latent_, model.order_) == (list(FRAME), 1, 1)
    assert model.score(FRAME) == pytest.approx(-8.3980290)
    assert model.edge_frequency_.shape == (6, 6)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model/scale", lambda a: a[1:], "damaged: scale is float64 of shape"),
        ("model/sparse", lambda a: -a, "not positive definite"),
        ("model/filters", None, "lacks 'filters'"),
        ("header", lambda a: json.dumps(json.loads(str(a)) | {"version": 99}), "upgrade slgm-cvx"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(tmp_path, name, change, message):
    arrays = dict(np.load(DATA / "model-v1.npz"))
    old = arrays.pop(name)
    np.savez(tmp_path / "bad.npz", **arrays, **({name: change(old)} if change else {}))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "bad.npz")


def test_a_saved_model_holds_neither_the_rows_nor_the_subjects(tmp_path):
    sizes = []
    for rows in (200, 500):
        trials = [FRAME[start : start + rows] + 5 * bool(start) for start in (0, 500, 1000)]
        model = LatentGraphicalModel(order=1, n_latent=1, whiten=False, period=32)
        save(model.fit(trials, groups=["Ada", "Ben", "Ben"]), tmp_path / "model.npz")
        arrays = dict(np.load(tmp_path / "model.npz"))
        assert not [name for name, a in arrays.items() if re.search("Ada|Ben", str(a.tolist()))]
        of_the_search = ("header", "history", "residuals", "model/tie_", "model/candidates")
        sizes.append(
            {name: a.size for name, a in arrays.items() if not name.startswith(of_the_search)}
        )
    assert sizes[0] == sizes[1]


def test_the_sample_of_version_8_opens():
    model = load(DATA / "model-v8.npz")
    assert list(model.steps_["step"]) == ["counters", "codes", "growth", "cycles"]
    assert model.channels_ == list("abcdef")
    np.testing.assert_allclose(model.forecast(2)[:, 0], [480.11219, 486.602582])


def test_the_sample_of_version_7_opens():
    model = load(DATA / "model-v7.npz")
    assert (model.band_[1], model.covariance_[2, 3]) == pytest.approx((0.2535318, 0.4385644))


def test_the_sample_of_version_4_opens():
    model = load(DATA / "model-v4.npz")
    (tie,) = model.near_ties_.to_dict("records")
    assert (model.n_latent_, tie["n_latent"], len(tie["gained"])) == (1, 0, 3)
    assert model.rank_penalty_ == pytest.approx(0.5104869)
    assert model.solution_.problem.rank_penalty.shape == (2, 12, 12)
    assert audit(model.solution_)
