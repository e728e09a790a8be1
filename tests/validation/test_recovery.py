import json

import numpy as np
import pandas as pd

from slgm_cvx.simulate import random_model
from validation.__main__ import main
from validation.recovery.suites import f1_score


def test_f1_by_hand():
    assert f1_score(np.array([1, 1, 1, 0], bool), np.array([1, 0, 0, 1], bool)) == 0.4
    assert f1_score(np.zeros(3, bool), np.zeros(3, bool)) == 1


def test_the_quick_experiment_scores_every_method(tmp_path, capsys):
    truth = random_model(4, 1, n_edges=2, n_latent=0, seed=0)
    for name in ("linked", "plain"):
        pd.DataFrame(truth.sample(900, 0)).add_prefix("c").to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    links = pd.DataFrame([(f"c{p}", f"c{q}") for p, q in truth.edges])
    links.to_csv(tmp_path / "linked.edges.csv", index=False)
    flags = [
        "--quick",
        "--seeds",
        "1",
        "--jobs",
        "1",
        "--data",
        str(tmp_path),
        "--out",
        str(tmp_path),
    ]
    assert main(["recovery", *flags]) == 0
    assert "reweighted" in capsys.readouterr().out
    known, prediction = (
        json.loads((tmp_path / f"recovery-{name}.json").read_text())["rows"][0]
        for name in ("known", "prediction")
    )
    assert known["default"] == 1
    assert 0 < prediction["VAR"] < prediction["default"] + 0.05
