import json
import pickle
from io import StringIO

import numpy as np
import pytest

import slgm_cvx
from slgm_cvx import DataWarning, LatentGraphicalModel, load, read_series, save
from slgm_cvx.cli.main import main
from slgm_cvx.cli.shared import with_flags
from slgm_cvx.core.messages import Message, Remedy
from tests.support import linked_table


@pytest.mark.parametrize(
    ("remedy", "flag"),
    [
        (Remedy("exclude", ["a b", "c`d"]), "--exclude 'a b,c`d'"),
        (Remedy("missing", "-200"), "--missing=-200"),
        (Remedy("log_returns", True), "--log-returns"),
        (Remedy("correct", False), "--no-correct"),
        (Remedy("n_latent", 0), "--latent 0"),
        (Remedy("date_format"), "--date-format"),
    ],
)
def test_a_remedy_stays_with_its_message_and_is_worded_as_a_flag(remedy, flag):
    warning = pickle.loads(pickle.dumps(DataWarning("file.csv: ", Message("give ", remedy))))
    assert warning.remedies == [remedy]
    assert with_flags(Message.of(warning)) == f"file.csv: give {flag}"


def test_a_name_that_looks_like_a_remedy_stays_a_name(tmp_path, capsys):
    table = linked_table().assign(**{"`order=3`": 1.0})
    table.to_csv(file := tmp_path / "series.csv", index=False)
    assert main(["fit", str(file), "--order", "0"]) == 0
    assert "constant are left out: '`order=3`'" in capsys.readouterr().err


def test_a_remedy_can_be_passed_back():
    table = linked_table()
    table["g"] = table["c"] + table["f"]
    with pytest.warns(DataWarning, match="linearly dependent") as caught:
        LatentGraphicalModel(order=0).fit(table)
    assert dict(caught[0].message.remedies) == {"exclude": ["g"]}
    with pytest.raises(ValueError, match="decimals or thousands") as error:
        read_series(StringIO("a;b\n1,234;987\n2,345;5\n12;3,456\n"))
    assert error.value.remedies == [("decimal", "."), ("decimal", ",")]


def test_a_saved_model_has_its_release_and_its_settings(tmp_path):
    save(LatentGraphicalModel(order=1).fit(linked_table()), tmp_path / "model.npz")
    save(load(tmp_path / "model.npz"), tmp_path / "again.npz")
    header = json.loads(str(np.load(tmp_path / "again.npz")["header"]))
    provenance = header["model"]["provenance"]
    assert header["release"] == provenance["release"] == slgm_cvx.__version__
    assert provenance["settings"]["selection"]["order"] == 1
    assert provenance["settings"]["preparation"]["student_freedom"] == 4
